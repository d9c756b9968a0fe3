"""The two options, the same for every sequence, against the best stock solver for each."""

from collections.abc import Callable
from dataclasses import dataclass, field

from benchmarks.peers import CG, GMRES, RBIPC, STOCK, Options, tightened
from benchmarks.problems import sequences
from benchmarks.problems.streams import Distributed
from benchmarks.race import Rules, race
from benchmarks.results import Race
from benchmarks.solvers import krylovs


@dataclass(frozen=True)
class Entry:
    """A sequence, and the stock solvers that come near the best on it, on one rank or on two."""

    title: str
    systems: Callable[[int, int], sequences.Systems]
    solves: int
    cells: int
    peers: tuple[str, ...]
    method: Options = field(default_factory=CG.copy)
    rules: Rules = field(default_factory=Rules)

    def __call__(self, tiny: bool) -> Race:
        solves, cells = (6, 10) if tiny else (self.solves, self.cells)
        stream = Distributed(self.systems(solves, cells))
        method = self.method | {"ksp_rtol": self.rules.rtol}
        ours = krylovs(stream, method, {"rbpc": RBIPC})
        stock = {name: tightened(STOCK[name], self.rules.rtol) for name in self.peers}
        peers = krylovs(stream, method, stock)
        return race(self.title, solves, stream.advance, ours, peers, self.rules)


_SMOOTH = "Eisenstat", "SOR", "ILU", "GAMG", "kept GAMG"
_COLD = "Eisenstat from zero", "SOR from zero", "kept GAMG from zero"
_FACTORS = "Cholesky", "MUMPS"
# Where the systems grow easier or harder, the first few say little of the rest.
_LONG = Rules(patience=12)

RACES = {
    "heat": Entry("Heat: time steps", sequences.heat, 300, 40, _SMOOTH, rules=_LONG),
    "pressure": Entry(
        "Pressure: singular", sequences.pressure, 300, 40, ("kept GAMG, Fischer",), rules=_LONG
    ),
    "graded": Entry("Graded: not affine", sequences.graded, 300, 40, _SMOOTH),
    "monte_carlo": Entry("Monte Carlo: 12 modes", sequences.monte_carlo, 150, 40, _SMOOTH),
    "plate": Entry("Plate: 2-D, high contrast", sequences.plate, 300, 320, ("GAMG", "MUMPS")),
    "beam": Entry("Beam: elasticity", sequences.beam, 200, 64, ("kept Cholesky", "kept MUMPS")),
    "convection": Entry(
        "Convection", sequences.convection, 300, 40, ("SOR", "ILU", "BiCGStab, ILU"), GMRES
    ),
    "acoustic": Entry("Acoustic: indefinite", sequences.acoustic, 200, 200, ("MUMPS",), GMRES),
    "newton": Entry("Newton's method", sequences.newton, 150, 40, _COLD, rules=_LONG),
    "markov": Entry(
        "Markov chain", sequences.markov, 200, 32, ("ILU", "BiCGStab, ILU", "kept GAMG"), GMRES
    ),
    "topology": Entry("Topology optimisation", sequences.topology, 80, 140, _FACTORS, rules=_LONG),
}
