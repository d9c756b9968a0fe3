"""Which of other jobs' solutions are worth taking, judged on their sketches by one rank.

A solution of this job's problem is known by one of two signs: it helps to make up a solution that
this job has found, or it lies near the span of the basis. One of another problem or numbering
shows neither, so its vectors are never read.
"""

from collections import Counter, deque
from collections.abc import Collection

import numpy as np
from scipy.linalg import qr

from rbpc._files.sketch import ROUNDING
from rbpc._petsc import Array, Scalar, square

# The distances here are shares of a solution's length.
_NEAR = 1e-3
"""Smooth solutions of two different problems agree only to a digit or two."""
_EXPLAINED = _NEAR / 10
"""Once a span holds one solution so well, most others of the problem are near it."""

# The distances of one problem's solutions from a span differ by less than this factor. Another
# job's are set beside the farthest of this job's last few.
_RECENT, _SPREAD = 3, 300
# A solution helps if it leaves at most this share of the squared error. At a lower rate, a
# hundred vectors would not gain five digits.
_HELPS = 0.8
# A search among so many offers takes about 1 ms. Among more, one in vain is repeated less often.
_OFFERS_FOR_A_SOLUTION = 128
# A miss shows that detail below the resolution may matter, and lets the basis grow by this share.
_SPARE = 0.25
# A file is taken whole if it holds a solution of this job's to so many times its resolution.
_NEARLY_A_HIT = 100

# What is known of each solution: its file, its row there, its resolution, and how it has fared.
_FACTS = np.dtype(
    [("file", object), ("row", int), ("resolution", float), ("helpful", bool), ("chosen", bool)]
)


class Offers:
    """The solutions in the pool's files, less their parts in the span of this job's basis."""

    def __init__(self, length: int) -> None:
        self._span: Array = np.empty((0, length), Scalar)  # Orthonormal rows.
        self._remainders: Array = np.empty((0, length), Scalar)
        self._facts: Array = np.zeros(0, _FACTS)
        self._own_distances = deque([1.0], _RECENT)
        self._solutions_to_pass = 0
        self._whole: dict[str, float] = {}
        """The files to take whole, each with the distance of its last solution from the rest."""

    def add(self, files: dict[str, tuple[Array, float]]) -> None:
        """Take in files, each by name with the sketches of its solutions and their resolution."""
        if not files:
            return
        new = np.vstack([sketches for sketches, _ in files.values()])
        self._remainders = np.vstack([self._remainders, _without(self._span, new)])
        facts = [
            (name, row, resolution, False, False)
            for name, (sketches, resolution) in files.items()
            for row in range(len(sketches))
        ]
        self._facts = np.concatenate([self._facts, np.array(facts, _FACTS)])

    def keep(self, names: Collection[str]) -> None:
        """Forget all other files."""
        self._whole = {name: finest for name, finest in self._whole.items() if name in names}
        kept = [name in names for name in self._facts["file"]]
        if not all(kept):
            self._remainders, self._facts = self._remainders[kept], self._facts[kept]

    def extend_span(self, sketches: Array) -> None:
        """Follow the basis, which has gained the vectors of these sketches."""
        known = len(self._span)
        for sketch in sketches:
            new = _without(self._span, _without(self._span, sketch))
            if (length := square(new) ** 0.5) > ROUNDING:
                self._span = np.vstack([self._span, new / length])
        if known < len(self._span):
            self._remainders = _without(self._span[known:], self._remainders)

    def explain(self, solution: Array, resolution: float) -> bool:
        """Note the offers that make up a solution of this job's; whether one file holds it already.

        Call it before the span is extended by that solution.
        """
        error, files = _without(self._span, solution), self._facts["file"]
        self._own_distances.append(square(error) ** 0.5)
        self._solutions_to_pass -= 1
        if square(error) <= _EXPLAINED**2 or len(files) == 0 or self._solutions_to_pass >= 0:
            return False
        helpers = self._helpers(error, resolution)
        self._facts["helpful"][helpers] = True
        if len(helpers) == 0:
            self._solutions_to_pass = len(files) // _OFFERS_FOR_A_SOLUTION
            if len(self._span):  # Only for a job's first is the largest file tried regardless.
                return False
        candidates = files[helpers] if len(helpers) else files
        largest = max(candidates, key=Counter(files).__getitem__)
        lacking, finest = _distances(self._remainders[files == largest], error)
        if lacking <= _NEARLY_A_HIT * resolution:
            self._whole[largest] = finest
        return bool(lacking <= resolution)

    def choose(self, room: int, has_missed: bool, resolution: float) -> dict[str, list[int]]:
        """The rows to take from each file: at most ``room``, and none that was chosen before.

        These are all that the span lacks at their resolution, or at ``resolution`` if that is
        coarser, the farthest first. Some finer ones follow, if a guess has just missed.
        """
        facts, remainders, finer = self._facts, self._remainders, 0
        levels = np.maximum(facts["resolution"], resolution)
        near = min(_NEAR, _SPREAD * max(self._own_distances))
        whole = np.array([name in self._whole for name in facts["file"]], bool)
        chosen: dict[str, list[int]] = {}
        for size in range(len(self._span), len(self._span) + room):
            lengths = _lengths(remainders)
            free = ~facts["chosen"] & (lengths > ROUNDING)
            certain = free & whole
            fitting = certain if certain.any() else free & (facts["helpful"] | (lengths <= near))
            if not fitting.any():
                break
            best = int((fitting * lengths / levels).argmax())
            finer += int(lengths[best] <= levels[best] and not certain[best])
            if finer > has_missed * _SPARE * (size + 1 - finer):
                break
            facts["chosen"][best] = True
            chosen.setdefault(facts["file"][best], []).append(int(facts["row"][best]))
            remainders = _without(remainders[best : best + 1] / lengths[best], remainders)
        return chosen

    def held(self) -> dict[str, float]:
        """The files of which the span holds every solution, each with its resolution."""
        names = self._files_with_all(_lengths(self._remainders) <= self._facts["resolution"])
        return {fact["file"]: fact["resolution"] for fact in self._facts if fact["file"] in names}

    def unlike(self) -> set[str]:
        """The files of which each solution is far farther from the span than the job's own are."""
        own = min([max(self._own_distances), *self._whole.values()])
        return self._files_with_all(_lengths(self._remainders) > 3 * max(_NEAR, own / _NEAR))

    def _helpers(self, error: Array, resolution: float) -> Array:
        """The indices of the offers that make up what the span lacks of a solution, if any do."""
        # A copy of the solution would explain it alone, and so tell nothing of the others.
        direction = error[None] / square(error) ** 0.5
        others = np.flatnonzero(_lengths(_without(direction, self._remainders)) > _NEAR)
        if not (helpers := _pursue(self._remainders[others], error)):
            return others[:0]
        # Solutions of a similar problem may help, but hold each other far better than this one.
        lacking, finest = _distances(self._remainders[others], error)
        return others[helpers] if lacking <= _SPREAD * max(finest, resolution) else others[:0]

    def _files_with_all(self, flags: Array) -> set[str]:
        return set(self._facts["file"]) - set(self._facts["file"][~flags])


def _pursue(rows: Array, error: Array) -> list[int]:
    """The rows that make up ``error``, by orthogonal matching pursuit; none if they fall short."""
    # Any smooth vector may gain a little by chance, so together they must gain a digit.
    helpers, goal = [], min(_NEAR**2, square(error) / 100)
    while len(rows) and square(error) > goal / 100:
        lengths = np.maximum(_lengths(rows), ROUNDING)
        gains = abs(rows @ error.conj()) / lengths
        best = int(gains.argmax())
        if not gains[best] ** 2 > (1 - _HELPS) * square(error):
            break
        helpers.append(best)
        direction = rows[best : best + 1] / lengths[best]
        error, rows = _without(direction, error), _without(direction, rows)
    return helpers if square(error) <= goal else []


def _distances(rows: Array, error: Array) -> tuple[float, float]:
    """How far ``error`` lies from the span of the rows, and the last of them from the rest."""
    span, triangle, _ = qr(rows.T, mode="economic", pivoting=True)
    novelties = abs(triangle.diagonal())
    count = int((novelties > ROUNDING).sum())  # Two files may hold the very same solution.
    return square(_without(span[:, :count].T, error)) ** 0.5, novelties[count - 1]


def _without(span: Array, rows: Array) -> Array:
    """The rows, less their parts along the orthonormal rows of ``span``."""
    return rows - np.dot(rows @ span.conj().T, span)


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows.conj()).real)
