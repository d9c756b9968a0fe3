"""The default smoother against PETSc's default PC, on awkward matrices with nothing to learn."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from scipy.sparse import csr_matrix

from benchmarks.peers import CG, GMRES, RBIPC
from benchmarks.problems import awkward
from benchmarks.problems.streams import Distributed
from benchmarks.race import Rules, race
from benchmarks.results import Race
from benchmarks.solvers import krylovs


@dataclass(frozen=True)
class Entry:
    """A matrix, which may change a little with each solve."""

    title: str
    matrix: Callable[[int], csr_matrix]
    changes: bool = False
    definite: bool = True

    def __call__(self, tiny: bool) -> Race:
        solves, size = (3, 400) if tiny else (20, 24000)
        stream = Distributed(awkward.unrelated(self.matrix(size), solves, self.changes))
        method, default = (CG, "icc") if self.definite else (GMRES, "ilu")
        ours = krylovs(stream, method, {"rbpc": RBIPC})
        peers = krylovs(stream, method, {default.upper(): {"pc_type": default}})
        title = self.title + ", changing" * self.changes
        return race(title, solves, stream.advance, ours, peers, Rules(patience=3))


RACES = {
    "mass": Entry("Mass matrix, 3-D", partial(awkward.mass, dim=3)),
    "mass_2d": Entry("Mass matrix, 2-D", partial(awkward.mass, dim=2), changes=True),
    "short_step": Entry("A short time step", partial(awkward.shifted, shift=10)),
    "line": Entry("1-D", lambda size: awkward.line(size, leak=1e-4), changes=True),
    "anisotropy": Entry("Anisotropy of 1e4, 2-D", lambda size: awkward.box(size, 1, 1e4)),
    "anisotropy_3d": Entry("Anisotropy of 1e3, 3-D", lambda n: awkward.box(n, 1e3, 1, 1), True),
    "strip": Entry("A thin strip", lambda size: awkward.box(size, 1, 1, length=50), changes=True),
    "rod": Entry("A thin rod", lambda size: awkward.box(size, 1, 1, 1, length=20)),
    "wire": Entry("A block with a wire", awkward.wire, changes=True),
    "parts": Entry("Separate parts", awkward.parts),
    "graded": Entry("A graded mesh", awkward.graded, changes=True),
    "shuffled": Entry("Random numbering", awkward.shuffled),
    "triangles": Entry("Random triangles", awkward.triangles, changes=True),
    "tree": Entry("A tree", awkward.tree),
    "expander": Entry("A random graph", awkward.expander),
    "hub": Entry("A dense row", awkward.hub, changes=True),
    "contrast": Entry("Rough contrast, 3-D", partial(awkward.contrast, dim=3)),
    "contrast_2d": Entry("Rough contrast, 2-D", partial(awkward.contrast, dim=2), changes=True),
    "elastic": Entry("Elasticity, 3-D", partial(awkward.elastic, dim=3, poisson=0.3), True),
    "rubber": Entry("Nearly incompressible, 2-D", partial(awkward.elastic, dim=2, poisson=0.49)),
    "multiplier": Entry("One multiplier", partial(awkward.constrained, mean=False), True, False),
    "mean": Entry("A fixed mean", partial(awkward.constrained, mean=True), definite=False),
    "convection": Entry("Strong convection, 3-D", partial(awkward.convection, dim=3), True, False),
    "convection_2d": Entry("The same, 2-D", partial(awkward.convection, dim=2), definite=False),
    "indefinite": Entry("Just indefinite", partial(awkward.shifted, shift=-0.04), definite=False),
}
