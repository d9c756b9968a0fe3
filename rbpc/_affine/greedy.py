"""Bases from snapshots: the paper's adaptive greedy (Algorithm 4), and its multi-fidelity form."""

import sys
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular

from rbpc._affine.journal import Journal
from rbpc._affine.misses import Misses
from rbpc._affine.settings import Settings
from rbpc._affine.system import AffineSystem, Point, require_system
from rbpc._basis.basis import Basis
from rbpc._petsc import Array, Scalar
from rbpc._petsc.options import Options
from rbpc._petsc.progress import progress

_FROM_SCRATCH = "it builds a basis from nothing; give that option to the Solver alone"
_IGNORED = {"load": _FROM_SCRATCH, "pool": _FROM_SCRATCH, "learn": "it always learns"}


def greedy(
    system: AffineSystem,
    training: ArrayLike,
    *,
    rtol: float = 1e-8,
    max_size: int = 100,
    indicator: str = "residual",
    options: Mapping[str, Any] | None = None,
    options_prefix: str = "",
) -> Basis:
    """Build a basis by adding, again and again, the solution that it serves worst. Collective.

    The first snapshot is that of the first training parameter. Each of the others is solved from
    the reduced solution on the basis so far.

    Args:
        system: The problem.
        training: The parameters to choose from, one in each row, as `sample` gives them.
        rtol: Stop when the reduced solution meets this tolerance, as `Solver` does, at all of them.
        max_size: Stop at this many vectors.
        indicator: What "worst" means. ``"residual"``: the largest true residual. ``"l1"``: the
            paper's choice, the largest L1 norm of the coefficients on the raw snapshots.
        options: As for `Solver`. ``pc_rb_load``, ``pc_rb_pool`` and ``pc_rb_learn`` do not apply.
        options_prefix: The prefix of those options in PETSc's database.

    Returns:
        The basis. Its ``stop_reason`` is ``"rtol"``, ``"max_size"``, or ``"stagnation"`` if the
        snapshots ceased to add anything.
    """
    if indicator not in ("residual", "l1"):
        raise ValueError(f"indicator must be 'residual' or 'l1'; got {indicator!r}")
    settings = Settings.read(Options(max_size=max_size), options, options_prefix, rtol)
    with closing(_Snapshots(system, training, "greedy", settings)) as s:
        basis = s.basis
        with progress(system._comm, "greedy", unit="vectors") as bar:
            index, reason = s.first(), None
            while reason is None:
                bar.update(s.add(index))
                index, residual = system._comm.agree(_worst(s, indicator, rtol))
                bar.set_postfix_str(f"residual {residual:.1e}")
                if residual <= rtol:
                    reason = "rtol"
                elif len(basis) == settings.options.max_size:
                    reason = "max_size"
                elif s.solved[index]:
                    reason = "stagnation"
    basis.stop_reason = reason
    return basis


def from_samples(
    system: AffineSystem,
    samples: ArrayLike,
    *,
    rtol: float = 1e-8,
    options: Mapping[str, Any] | None = None,
    options_prefix: str = "",
) -> Basis:
    """The basis of the solutions at ``samples``, for solves to ``rtol``. Collective.

    Run `greedy` on a coarse mesh, and give its basis's samples to the system of the fine one.
    A sample whose solution adds nothing is left out. The options are those of `greedy`.
    """
    settings = Settings.read(Options(), options, options_prefix, rtol)
    with closing(_Snapshots(system, samples, "from_samples", settings)) as s:
        settings.warn_of(system._comm, "from_samples", {"max_size": "it keeps every sample"})
        for index in progress(system._comm, "snapshots", range(len(s.mus))):
            s.add(index)
    return s.basis


class _Snapshots:
    """A set of parameters, and a basis of the solutions at some of them."""

    def __init__(
        self, system: AffineSystem, parameters: ArrayLike, name: str, settings: Settings
    ) -> None:
        require_system(system)
        settings.warn_of(system._comm, name, _IGNORED)
        settings = settings.with_options(learn=True, max_size=sys.maxsize, load=None, pool=None)
        self._journal = Journal(system._comm, settings, name)
        self._solver = Misses(system, Basis(), settings)
        self.basis, self.model = self._solver.basis, self._solver.model
        self.mus, self.theta, self.phi = system._evaluate(parameters)
        if len(self.mus) == 0:
            raise ValueError(f"the {'training' if name == 'greedy' else 'sample'} set is empty")
        self.solved = np.zeros(len(self.mus), bool)
        self.coordinates = np.empty((0, 0), Scalar)
        """The snapshots in the orthonormal basis, as the columns of a triangular matrix."""
        self._system, self._rtol = system, settings.rtol
        self._x = system.vectors[0].duplicate()
        self.model.update(certify=True)

    def first(self) -> int:
        """The first parameter whose solution is not zero."""
        for index, phi in enumerate(self.phi):
            if self._system._rhs(phi, self._x).norm() > 0:
                return index
        return 0

    def add(self, index: int) -> bool:
        """Solve at one of the parameters; whether that made the basis grow."""
        size, one = len(self.basis), slice(index, index + 1)
        (a,), (estimate,) = self.model.fit(self.theta[one], self.phi[one], self._rtol)
        only_weighted_fails = estimate.plain <= self._rtol < estimate.weighted
        with self._x as local:
            self.model.block.combine(a, out=local)
        point = Point(
            self.mus[index],
            self.theta[index],
            self.phi[index],
            a,
            only_weighted_fails,
            only_weighted_fails,
        )
        residual, entry = self._solver.solve(point, self._x, snapshot=True)
        self._journal.record(self.basis, entry, residual)
        self.solved[index] = True
        self.model.update(certify=True)
        if len(self.basis) == size:
            return False
        self.coordinates = np.pad(self.coordinates, (0, 1))
        self.coordinates[:, -1] = self.model.block.dots(self._x.array_r)
        return True

    def close(self) -> None:
        self.basis._end_training()
        self._journal.files.flush()
        self._solver.destroy()
        self._x.destroy()


def _worst(s: _Snapshots, indicator: str, rtol: float) -> tuple[int, float]:
    """The parameter to add next, and its residual; below ``rtol`` only if all of them are."""
    a, estimates = s.model.fit(s.theta, s.phi, rtol)
    plain, rounding, weighted = np.array(estimates).T
    # Where the units blur the plain residual, the weighted one must speak for it.
    plain[(rounding > rtol) & (weighted <= rtol)] = 0
    # The weighted bound is cautious, and a full-size solve has had the last word.
    residuals: Array = np.maximum(plain, np.where((weighted <= rtol) | s.solved, 0.0, weighted))
    if indicator == "l1" and a.size:
        # On the orthonormal basis, as the paper prints it, one parameter would win every time.
        lengths = np.abs(solve_triangular(s.coordinates, a.T)).sum(axis=0)
        lengths[s.solved] = -1
        lengths[residuals <= rtol] = -1
        if lengths.max() >= 0:
            return int(lengths.argmax()), float(residuals.max())
    return int(residuals.argmax()), float(residuals.max())
