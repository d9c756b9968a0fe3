"""What lasts from call to call, and the three ways in which full solves add to it."""

import numpy as np

from rbpc._outputs import full
from rbpc._outputs.allowance import Allowance
from rbpc._outputs.balanced import balanced
from rbpc._outputs.batch import FULL, UNSEEN, Batch
from rbpc._outputs.calibration import Calibration
from rbpc._outputs.family import Family
from rbpc._outputs.model import Model, Solution
from rbpc._outputs.samples import Samples, describe
from rbpc._outputs.selection import Pick, choose
from rbpc._outputs.sketch import Sketch
from rbpc._outputs.space import Space
from rbpc._outputs.terms import Outputs
from rbpc._petsc import Array, Scalar

# A round adds this share of the basis: one pass over the basis then serves many vectors.
_GROWTH = 1 / 8
# Candidates for each correction of a round.
_CANDIDATES = 4
# Adjoints for each solution, which serves all outputs where an adjoint serves one.
_ADJOINT_SHARE = 0.5
# An adjoint counts as exact if its relative residual is below this share of the solution's.
_EXACT = 1e-3
# A sample that still fails after so many corrections of its own is solved in full.
_MOST_TRIES = 4
# The basis vectors on which it is judged whether the family may resonate.
_WITNESSES = 16
# To learn from a solve that was needed anyway costs this share of a correction.
_PROJECTING = 0.25


class Learner:
    """A basis, the calibration of its errors, and its allowance. Its methods are collective.

    Args:
        family: The problem.
        outputs: The first that are asked for.
        samples: Some of the first, which set the scale of each row.
    """

    def __init__(self, family: Family, outputs: Outputs, samples: Samples) -> None:
        self._comm, rows = family.comm, family.sizes[1]
        sketch = Sketch(family, samples.theta)
        if not sketch.hermitian and (rescaled := balanced(family, samples[:1])) is not family:
            family, sketch = rescaled, Sketch(rescaled, samples.theta)
        self.model = Model(Space(family, sketch), outputs)
        self.calibration = Calibration(outputs.count, len(outputs.owners))
        self.allowance = Allowance(rows, rows * np.dtype(Scalar).itemsize / family.comm.size)
        self._adjoints_due, self._warned = 0.0, set[int]()

    @property
    def size(self) -> int:
        """That of the basis."""
        return len(self.model.space)

    @property
    def room(self) -> int:
        """The vectors that may be added now."""
        return self.allowance.room(self.size)

    def use(self, outputs: Outputs) -> bool:
        """Carry on with these outputs; whether they are new. The basis stays."""
        if new := self._comm.any(not outputs.equals(self.model.outputs)):
            self.model.use(outputs)
            self.calibration, self._warned = Calibration(outputs.count, len(outputs.owners)), set()
        return new

    def features(self, samples: Samples) -> Array:
        """What the constants of the estimate may vary with: θ, and the scale of each group."""
        return np.hstack([samples.theta, self.model.space.sketch.scales(samples.theta).T])

    def prepare(self, batch: Batch) -> None:
        """Bring the model up to the basis, and give it a sentinel if the batch needs one.

        A resonance that the loads hardly excite leaves small residuals, and yet a large error near
        its frequency. The sentinel is a random load, whose residual is large while any is missing.
        """
        model = self.model
        model.update()
        # Only the first vectors are looked at, so nothing new shows once there are enough.
        looked, batch.witnesses = batch.witnesses, min(self.size, _WITNESSES)
        if len(model.sentinel) or looked == batch.witnesses:
            return
        if self._comm.agree(model.may_resonate(batch.samples.theta, batch.witnesses)):
            model.sentinel = full.smooth_noise(model, batch.samples[[len(batch.sizes) // 2]])[None]
            model.update()
            batch.sizes[batch.sizes != FULL] = UNSEEN

    def enrich(self, batch: Batch, failing: Array) -> None:
        """Learn the corrections that these samples, the worst first, need most."""
        count = min(max(round(_GROWTH * self.size), 2), self.room)
        rows = failing[: _CANDIDATES * max(count, 8)]
        solution = self._solution(batch, rows)
        picks = self._choose(batch, rows, solution, count)
        np.add.at(batch.tries, rows[[pick.row for pick in picks]], 1)
        stubborn = {pick.row for pick in picks if batch.tries[rows[pick.row]] > _MOST_TRIES}
        picks = [pick for pick in picks if pick.row not in stubborn]
        vectors, unsolved = self._corrections(batch.samples[rows], solution, picks)
        self.allowance.spend(len(picks))
        for row in sorted(stubborn | unsolved):
            vectors += (more := self.settle(batch, rows[row], check=True))
            self.allowance.spend(_PROJECTING * len(more))
        self._learn(vectors[: max(count, self.room)])

    def audit(self, batch: Batch, row: int) -> bool:
        """Solve in full a sample that has passed; whether its errors were within the estimates."""
        rows = np.array([row])
        size, products = batch.sizes[row], batch.known.products[row].copy()
        values, errors, rest = batch.values[rows], batch.errors(rows), batch.rest(rows)
        vectors = self.settle(batch, row, check=True, adjoints=False)
        (gaps,) = abs(batch.values[rows] - values) - batch.errors(rows) - rest
        held, ratios = self._comm.agree((gaps <= (errors - rest)[0], gaps / products))
        # An error that no residual accounts for leaves no constant that would do.
        self.calibration.note(size, full.MARGIN * np.where(held & np.isinf(ratios), 0, ratios))
        if held.all():
            return True
        self._learn(vectors[: self.room])
        self.prepare(batch)
        return False

    def settle(self, batch: Batch, row: int, check: bool, adjoints: bool = True) -> list[Array]:
        """Solve a sample in full, and ``check`` the calibration on it; what could be learned.

        Without ``adjoints``, the sample keeps the gradient that it has.
        """
        rows = np.array([row])
        sample, solution = batch.samples[rows], self._solution(batch, rows)
        problems = 1 + (adjoints and batch.request.gradient) * len(self.model.outputs.adjoints)
        # A poor Galerkin solution of an indefinite problem is a worse start than none.
        useful = solution.relative[0, :problems, None] < (np.inf if check else 1)
        starts = full.guesses(self.model, useful * solution.coefficients[0, :problems])
        estimates, correction, steps = full.settle(self.model, sample, starts, batch.request)
        if not steps:
            estimates = estimates._replace(sensitivities=batch.known.sensitivities[rows])
        batch.store(rows, FULL, estimates)
        if check:
            self._calibrate(sample, solution, {0: correction})
        self._warn_of_rounding(batch, rows)
        return [correction.step, *steps]

    def _warn_of_rounding(self, batch: Batch, rows: Array) -> None:
        """Once for each output, if the full solve of this one sample has missed the tolerance."""
        missed = {*np.flatnonzero(batch.excess(rows) > 1)} - self._warned
        for output in self._comm.agree(sorted(missed)):
            self._warned.add(output)
            (row,), error = rows, batch.errors(rows)[0, output]
            sample = describe(batch.samples.numbers[row], batch.samples.mu[row])
            self._comm.warn(
                f"output {output} is {batch.values[row, output]:.1e} at {sample}, where rounding "
                f"leaves an error of {error:.1e}. Such samples are solved in full, and miss the "
                "tolerance; give an atol above that error."
            )

    def _solution(self, batch: Batch, rows: Array) -> Solution:
        return self._comm.agree(self.model.solve(batch.samples[rows], self.size))

    def _choose(self, batch: Batch, rows: Array, solution: Solution, count: int) -> list[Pick]:
        excess, scores = batch.excess(rows), batch.shortfalls(rows, solution)
        adjoints = self.model.outputs.adjoints
        blame = np.column_stack([excess.max(axis=1), excess[:, adjoints]])
        # An adjoint that is exact, as that of an energy, has nothing to add.
        primal, duals = np.split(solution.relative[:, : blame.shape[1]], [1], axis=1)
        blame[:, 1:][duals < _EXACT * primal] = 0
        scores[:, : blame.shape[1]] = np.maximum(scores[:, : blame.shape[1]], blame)
        scales = self.model.space.sketch.scales(batch.samples.theta[rows])
        sketches = solution.sketches / np.sqrt(scales).T[:, None, None]
        due = int((self._adjoints_due + _ADJOINT_SHARE * count) / (1 + _ADJOINT_SHARE))
        picks = choose(scores, sketches.reshape(*scores.shape, -1), count, min(due, count))
        picks = self._comm.agree(picks)
        change = sum(-1 if pick.problem else _ADJOINT_SHARE for pick in picks)
        self._adjoints_due = max(self._adjoints_due + change, 0.0)
        return picks

    def _corrections(
        self, samples: Samples, solution: Solution, picks: list[Pick]
    ) -> tuple[list[Array], set[int]]:
        """The vectors for these picks, and the rows at which none could be found."""
        model, vectors, unsolved, primal = self.model, [], set(), {}
        wanted = sorted({(pick.row, problem) for pick in picks for problem in (0, pick.problem)})
        coefficients = solution.coefficients[[w[0] for w in wanted], [w[1] for w in wanted]]
        guesses = dict(zip(wanted, full.guesses(model, coefficients), strict=True))
        for row, problem, digits in picks:
            sample, x, step = samples[[row]], guesses[row, 0], None
            if problem:
                z = guesses[row, problem]
                step = full.correct_adjoint(model, sample, x, z, problem - 1, digits)
            elif correction := full.correct(model, sample, x, digits):
                primal[row], step = correction, correction.step
            if step is None:
                unsolved.add(row)
            else:
                vectors.append(step)
        if primal:
            self._calibrate(samples, solution, primal)
        return vectors, unsolved

    def _calibrate(
        self, samples: Samples, solution: Solution, corrections: dict[int, full.Correction]
    ) -> None:
        for constants in full.ratios(self.model, samples, solution, corrections):
            self.calibration.note(self.size, *constants)
            self.calibration.note_solve(self.size)

    def _learn(self, vectors: list[Array]) -> None:
        if vectors:
            self.model.space.extend(np.array(vectors))
