"""A batch of samples, and what is known of each so far."""

from functools import reduce
from typing import NamedTuple

import numpy as np

from rbpc._outputs.calibration import Calibration
from rbpc._outputs.evaluation import Request
from rbpc._outputs.model import Model, Solution
from rbpc._outputs.samples import Samples
from rbpc._petsc import Array, Scalar

UNSEEN, FULL = -1, -2
"""In place of the size of a basis: for a sample that has no value yet, or that of a full solve."""

# The samples whose reduced solutions are held at a time.
_PIECE = 256
# The relative residual of the sentinel at which no resonance is thought to be missing.
_SENTINEL_RESIDUAL = 2e-3
# On the largest ratio that two sizes of the basis have shown among many samples.
_NESTED_MARGIN = 2.0


class Estimates(NamedTuple):
    """For some samples, with a row for each."""

    terms: Array
    """The value of each term of the outputs, before it is weighted by ψ."""
    rounding: Array
    """For each output. After a full solve, all of its error."""
    products: Array
    """‖r_p‖·‖r_d‖ for each output."""
    displacement: Array
    """As in a `Solution`."""
    shortfall: Array
    """The squared factor by which a residual is too large for a gradient or for the sentinel."""
    sensitivities: Array
    """As from `Model.sensitivities`; without coefficients if no gradient is asked for."""


class Batch:
    """The samples' values and errors. Its methods are collective; all ranks hold all arrays.

    Attributes:
        sizes: For each sample, that of the basis which gave its value, or `UNSEEN` or `FULL`.
        tries: For each sample, the corrections that have been learned there.
        witnesses: The basis vectors on which its matrices have been tested for resonance.
    """

    def __init__(
        self, samples: Samples, request: Request, model: Model, calibration: Calibration
    ) -> None:
        self.samples, self.request = samples, request
        self._model, self._calibration = model, calibration
        self._comm, outputs, count = model.space.family.comm, model.outputs, len(samples)
        self.sizes, self.tries = np.full(count, UNSEEN), np.zeros(count, int)
        self.witnesses = 0
        self.values = np.zeros((count, outputs.count), Scalar)
        coefficients = request.gradient * (samples.theta.shape[1] + samples.phi.shape[1])
        self.known = Estimates(
            terms=np.zeros((count, len(outputs.owners)), Scalar),
            rounding=np.zeros((count, outputs.count)),
            products=np.zeros((count, outputs.count)),
            displacement=np.zeros(count),
            shortfall=np.zeros(count),
            sensitivities=np.zeros((count, len(outputs.adjoints), coefficients), Scalar),
        )

    @property
    def trusted(self) -> bool:
        """Whether the calibration rests on enough solves. Until then, no estimate passes."""
        return self._calibration.suffices(len(self.sizes))

    def estimate(self, rows: Array, size: int) -> None:
        """Solve these samples on the first ``size`` vectors. The ranks share the work."""
        comm = self._comm
        pieces = np.array_split(rows, comm.size * -(-len(rows) // (comm.size * _PIECE)) or 1)
        with comm.together():
            own = [(p, self._reduced(p, size)) for p in pieces[comm.rank :: comm.size] if len(p)]
        seen = rows[(self.sizes[rows] >= 0) & (self.sizes[rows] != size)]
        before = self.sizes[seen], self.values[seen], self.known.products[seen], self.rest(seen)
        for results in comm.gather(own):
            for piece, estimates in results:
                self.store(piece, size, estimates)
        self._compare(seen, size, *before)

    def store(self, rows: Array, size: int, estimates: Estimates) -> None:
        """Keep the estimates of these samples."""
        self.sizes[rows] = size
        self.values[rows] = self._model.outputs.total(self.samples.psi[rows] * estimates.terms)
        for whole, part in zip(self.known, estimates, strict=True):
            whole[rows] = part

    def errors(self, rows: Array) -> Array:
        """Of these samples' outputs, by the present calibration."""
        first = self._constants(rows, 0) * self.known.products.take(rows, 0)
        errors: Array = first + self.rest(rows)
        return errors

    def excess(self, rows: Array) -> Array:
        """Each error over what is allowed; infinite where there is no value."""
        errors = self.errors(rows)
        excess = np.where(errors == 0, 0, errors / self.request.allowed(self.values.take(rows, 0)))
        return np.where(np.isnan(excess) | (self.sizes[rows, None] == UNSEEN), np.inf, excess)

    def failing(self, rows: Array | None = None) -> Array:
        """Those of these samples, by default all, that are not good enough: the worst first."""
        rows = np.arange(len(self.sizes)) if rows is None else rows
        unseen, rows = rows[self.sizes[rows] == UNSEEN], rows[self.sizes[rows] >= 0]
        worst = reduce(np.maximum, self.excess(rows).T, self.known.shortfall[rows])
        failing = np.flatnonzero(~(worst <= 1) | (not self.trusted))
        return self._comm.agree(np.append(unseen, rows[failing[np.argsort(-worst[failing])]]))

    def at_rounding(self, rows: Array) -> Array:
        """For each of these samples, whether no basis can help it, since rounding is too large."""
        rounding = self.known.rounding.take(rows, 0)
        floor = np.maximum(self.errors(rows) / 2, self.request.allowed(self.values.take(rows, 0)))
        return np.asarray(self._comm.agree((rounding > floor).any(axis=1)))

    def shortfalls(self, rows: Array, solution: Solution) -> Array:
        """For each sample and problem, the squared factor by which the residual is too large."""
        outputs, shortfalls = self._model.outputs, solution.relative / _SENTINEL_RESIDUAL
        own = slice(1 + len(outputs.adjoints))
        shortfalls[:, own] = 0
        if self.request.gradient:
            samples = self.samples[rows]
            values = abs(outputs.total(samples.psi * solution.terms))[:, outputs.adjoints]
            # A misfit vanishes faster than its gradient, for which the change with the load stands.
            values = np.maximum(values, abs(self._model.responses(samples, solution)))
            norms = solution.energies
            needed = self.request.residuals(values, norms[:, :1] * norms[:, 1:])
            needed = norms * np.column_stack([needed.min(axis=1), needed])
            residuals = solution.residuals[:, own]
            shortfalls[:, own] = np.where(residuals == 0, 0, residuals / needed)
        return shortfalls**2

    def gradients(self, slopes: Array) -> Array:
        """Of all samples, from the derivatives of their θ, φ and ψ."""
        outputs, split = self._model.outputs, self.known.sensitivities.shape[2]
        through_x = outputs.change(self.known.sensitivities @ slopes[:, :split])
        gradients: Array = through_x + outputs.total(
            self.known.terms[..., None] * slopes[:, split:]
        )
        return gradients

    def _reduced(self, rows: Array, size: int) -> Estimates:
        model, samples = self._model, self.samples[rows]
        solution = model.solve(samples, size)
        sensitivities = self.known.sensitivities[rows]
        if self.request.gradient:
            sensitivities = model.sensitivities(samples, solution)
        return Estimates(
            solution.terms,
            solution.rounding,
            model.products(solution),
            solution.displacement,
            self.shortfalls(rows, solution).max(axis=1),
            sensitivities,
        )

    def _constants(self, rows: Array, order: int) -> Array:
        """For each of these samples, those of the first or the second order."""
        places, calibration = self.sizes[rows] - FULL, self._calibration
        table = np.zeros((places.max(initial=0) + 1, len(calibration.constants(0)[order])))
        for size in np.flatnonzero(np.bincount(places)[-FULL:]).tolist():
            table[size - FULL] = calibration.constants(size)[order]
        return table.take(places, axis=0)

    def rest(self, rows: Array) -> Array:
        """The errors of rounding and of the second order."""
        rest: Array = self.known.rounding.take(rows, 0)
        if (outputs := self._model.outputs).matrices:
            constants = outputs.total(abs(self.samples.psi[rows]) * self._constants(rows, 1))
            rest += constants * self.known.displacement[rows, None]
        return rest

    def _compare(
        self, rows: Array, size: int, sizes: Array, values: Array, products: Array, rest: Array
    ) -> None:
        """Calibrate on earlier values: two can differ by no more than the sum of their errors.

        This sees many more samples than full solves could, and so the tail of the ratios.
        """
        gaps = abs(self.values.take(rows, 0) - values) - rest - self.rest(rows)
        ratios = gaps / (products + self.known.products.take(rows, 0))
        ratios, smaller = np.where(np.isfinite(ratios), ratios, 0), np.minimum(sizes, size)
        found = {int(n): ratios[smaller == n].max(axis=0) for n in np.unique(smaller)}
        for known, largest in self._comm.agree(found).items():
            self._calibration.note(known, _NESTED_MARGIN * largest)
