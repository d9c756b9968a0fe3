"""One call of `evaluate`: estimate, learn where that pays, solve the rest in full, and audit."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from tqdm import tqdm

from rbpc._outputs.batch import FULL, UNSEEN, Batch
from rbpc._outputs.calibration import Coverage
from rbpc._outputs.evaluation import Evaluation, Request
from rbpc._outputs.family import Family
from rbpc._outputs.learner import Learner
from rbpc._outputs.samples import Samples, Tabulate
from rbpc._outputs.terms import Outputs
from rbpc._petsc import Array
from rbpc._petsc.progress import progress

# The numbers that a batch may hold, about 16 MiB of them, and the fewest samples in one.
_BATCH_NUMBERS, _LEAST_BATCH = 2**21, 512
# A round tries so many new samples, and so many of the worst of the last round again.
_TRIAL, _AGAIN = 128, 64
# All samples are tried once at most this share of a trial fails. The rest then need more vectors.
_FAILING = 0.15
# The steps by which a basis is cut down, for samples that do not need all of it, and the
# samples that pay for the search.
_SHRINKING, _WORTH_SHRINKING = 0.9, 16 * _TRIAL
# A basis that has grown by this factor is audited anew.
_REGROWN = 1.1
# Calls of few samples, as an optimiser makes, are audited once in so many samples.
_BETWEEN_AUDITS = 64
# The seconds before a progress bar shows.
_DELAY = 1.0
# Of the tolerance. Estimates are calibrated near it, so a far smaller one cannot be relied on.
_LEAST_ERROR = 0.01


class Study:
    """Evaluates outputs of one family, and keeps what it learns. Its methods are collective."""

    _learner: Learner

    def __init__(self, family: Family) -> None:
        self._family, self._comm = family, family.comm
        self._started, self._audited_size = False, 0
        self._unaudited, self._audited = _BETWEEN_AUDITS, Coverage()
        self._generator = np.random.default_rng(0)

    def evaluate(
        self, mus: Array, outputs: Outputs, tabulate: Tabulate, request: Request
    ) -> Evaluation:
        """The outputs at each row of ``mus``, whose coefficients ``tabulate`` gives."""
        result = Evaluation._empty(mus.shape, outputs.count, request.gradient)
        length = _batch_length(self._family, outputs, mus.shape[1], request)
        # Each batch is spread over the whole list, so that the first sees all of a sorted one.
        stride = -(-len(mus) // length)
        waiting, asked = list(range(stride)), len(mus)
        done: list[int] = []
        self._unaudited += len(mus)
        bar = progress(self._comm, "evaluate", total=len(mus), unit="sample", delay=_DELAY)
        with bar, np.errstate(all="ignore"):
            while waiting:
                numbers = np.arange(first := waiting.pop(0), len(mus), stride)
                samples = Samples.of(self._comm, numbers, mus, tabulate)
                batch = self._batch(samples, outputs, request, asked)
                if not self._serve(batch, partial(_show, bar, bar.n)):
                    # The earlier batches were accepted by an estimate that has proved too low.
                    waiting, done, bar.n = waiting + done, [], len(numbers)
                self._collect(batch, tabulate, result)
                done, asked = [*done, first], 0
        return result

    def _batch(self, samples: Samples, outputs: Outputs, request: Request, asked: int) -> Batch:
        if not self._started:
            self._learner, self._started = Learner(self._family, outputs, samples), True
        elif asked and self._learner.use(outputs):
            self._unaudited, self._audited_size, self._audited = _BETWEEN_AUDITS, 0, Coverage()
        self._learner.allowance.ask(asked)
        self._learner.calibration.note_samples(self._comm.agree(self._learner.features(samples)))
        return Batch(samples, request, self._learner.model, self._learner.calibration)

    def _serve(self, batch: Batch, report: Callable[[int], object]) -> bool:
        """Bring every sample within the tolerance; whether every audit agreed with its estimate."""
        learner, worst, held = self._learner, np.empty(0, int), True
        while True:
            learner.prepare(batch)
            failing = batch.failing()
            report(passed := len(batch.sizes) - len(failing))
            if len(failing) == 0:
                agreed = self._audit(batch)
                held &= agreed
                # Even an audit that agrees may have raised the constants.
                if agreed and len(batch.failing()) == 0:
                    return held
                continue
            worst = self._try(batch, failing, worst[:_AGAIN])
            lost = batch.at_rounding(worst) & batch.trusted | (learner.room == 0)
            for count, row in enumerate(worst[lost], 1):
                learner.settle(batch, row, check=not batch.trusted)
                report(passed + count)
            if len(worst := worst[~lost]):
                learner.enrich(batch, worst)

    def _try(self, batch: Batch, failing: Array, again: Array) -> Array:
        """Estimate some of the failing samples, or all if most will pass; those that still fail."""
        learner, size = self._learner, self._learner.size
        stale = failing[batch.sizes[failing] != size]
        trial, rest = np.split(self._generator.permutation(stale), [_TRIAL])
        batch.estimate(np.union1d(trial, np.intersect1d(again, stale)), size)
        if len(trial) == _TRIAL:
            typical = np.median(batch.excess(trial).max(axis=1))
            learner.allowance.note(size, self._comm.agree(typical))
        rest = rest[batch.sizes[rest] != size]
        if len(rest) and (learner.room == 0 or _mostly_passes(batch, trial)):
            many = (batch.sizes[rest] == UNSEEN).sum() > _WORTH_SHRINKING
            batch.estimate(rest, self._least_size(batch, trial) if many else size)
        return batch.failing(np.flatnonzero(batch.sizes == size))

    def _least_size(self, batch: Batch, trial: Array) -> int:
        """The fewest of the leading vectors on which most of a trial passes."""
        size = self._learner.size
        while size > 1:
            batch.estimate(trial, smaller := int(_SHRINKING * size))
            if not _mostly_passes(batch, trial):
                break
            size = smaller
        return size

    def _audit(self, batch: Batch) -> bool:
        """Solve some samples that have passed in full; whether their estimates held."""
        for row in self._to_audit(batch):
            self._unaudited = 0
            if not self._learner.audit(batch, row):
                self._unaudited, self._audited_size = _BETWEEN_AUDITS, 0
                return False
        return True

    def _to_audit(self, batch: Batch) -> Iterator[int]:
        """Those nearest the tolerance, random ones, and then any that are unlike all of these."""
        rows = np.flatnonzero(batch.sizes != FULL)
        count = self._audits_due(len(rows))
        nearest = rows[np.argsort(-batch.excess(rows).max(axis=1))] if count > 1 else rows
        random = self._generator.choice(rows, (count + 1) // 2, replace=False)
        yield from self._comm.agree(np.union1d(nearest[: count // 2], random))
        features = np.hstack([self._learner.features(batch.samples), batch.samples.phi])
        # In a call of one sample, its own corrections have been a check.
        corrected = (batch.tries > 0) & (len(rows) == 1)
        while True:
            checked = (batch.sizes == FULL) | corrected
            self._audited.add(features[checked])
            rows = np.flatnonzero(~checked)
            if (row := self._comm.agree(self._audited.most_unlike(features[rows]))) is None:
                return
            yield rows[row]

    def _audits_due(self, samples: int) -> int:
        """For so many that have passed. After the basis has grown, earlier audits do not count."""
        count = min(int(self._unaudited >= _BETWEEN_AUDITS), samples)
        if samples > 1 and self._learner.size > _REGROWN * self._audited_size:
            count, self._audited_size = math.ceil(math.log10(samples)), self._learner.size
            if count > 1:
                self._audited = Coverage()
        return count

    def _collect(self, batch: Batch, tabulate: Tabulate, result: Evaluation) -> None:
        numbers, reduced = batch.samples.numbers, int((batch.sizes != FULL).sum())
        result.values[numbers] = batch.values
        least = _LEAST_ERROR * batch.request.allowed(result.values[numbers])
        errors = np.maximum(batch.errors(np.arange(len(numbers))), least)
        result.errors[numbers] = self._comm.agree(errors)
        if result.gradients is not None:
            with self._comm.together():
                gradients = batch.gradients(batch.samples.slopes(tabulate))
            result.gradients[numbers] = self._comm.agree(gradients)
        self._learner.allowance.serve(reduced)
        self._family.count(reduced, self._learner.size)


def _show(bar: tqdm, earlier: int, passed: int) -> None:
    bar.update(earlier + passed - bar.n)


def _mostly_passes(batch: Batch, trial: Array) -> bool:
    return len(batch.failing(trial)) <= _FAILING * len(trial)


def _batch_length(family: Family, outputs: Outputs, parameters: int, request: Request) -> int:
    coefficients = len(family.matrices) + len(family.loads) + len(outputs.owners)
    numbers = parameters + coefficients + 8 * len(outputs.owners)
    numbers += request.gradient * coefficients * (parameters + len(outputs.adjoints))
    return max(_BATCH_NUMBERS // numbers, _LEAST_BATCH)
