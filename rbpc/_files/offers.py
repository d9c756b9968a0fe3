"""Which of other jobs' solutions are worth taking, judged on their sketches by one rank.

A solution of this job's problem is known by one of two signs: it helps to make up a solution that
this job has found, or it lies near the span of the basis. One of another problem or numbering
shows neither, so its vectors are never read.
"""

from collections.abc import Collection

import numpy as np

from rbpc._petsc import Array, Scalar, square

NEAR = 3e-3
"""As a share of a solution's length. Smooth solutions of two problems agree to a digit or two."""

# Once a span holds one solution so well, most others of the problem are near it.
_EXPLAINED = NEAR / 30
# A solution helps if it leaves at most this share of the squared error. At a lower rate, a
# hundred vectors would not gain five digits.
_HELPS = 0.8
# Below this share of its length, what is left of a sketch is rounding error.
_ROUNDING = 1e-13


class Offers:
    """The solutions in the pool's files, less their parts in the span of this job's basis."""

    def __init__(self, length: int) -> None:
        self._span: Array = np.empty((0, length), Scalar)  # Orthonormal rows.
        self._remainders: Array = np.empty((0, length), Scalar)
        self._resolutions: Array = np.empty(0)
        self._places: list[tuple[str, int]] = []
        self._helpful: set[tuple[str, int]] = set()
        self._chosen: set[tuple[str, int]] = set()

    def add(self, files: dict[str, tuple[Array, float]]) -> None:
        """Take in files, each by name with the sketches of its solutions and their resolution."""
        if not files:
            return
        new = np.vstack([sketches for sketches, _ in files.values()])
        self._remainders = np.vstack([self._remainders, _without(self._span, new)])
        levels = [np.full(len(sketches), level) for sketches, level in files.values()]
        self._resolutions = np.concatenate([self._resolutions, *levels])
        self._places += [(name, i) for name, (rows, _) in files.items() for i in range(len(rows))]

    def keep(self, names: Collection[str]) -> None:
        """Forget all other files."""
        kept = [index for index, (name, _) in enumerate(self._places) if name in names]
        if len(kept) < len(self._places):
            self._remainders, self._resolutions = self._remainders[kept], self._resolutions[kept]
            self._places = [self._places[index] for index in kept]
            self._helpful &= set(self._places)
            self._chosen &= set(self._places)

    def extend_span(self, sketches: Array) -> None:
        """Follow the basis, which has gained the vectors of these sketches."""
        known = len(self._span)
        for sketch in sketches:
            new = _without(self._span, _without(self._span, sketch))
            if (length := square(new) ** 0.5) > _ROUNDING:
                self._span = np.vstack([self._span, new / length])
        if known < len(self._span):
            self._remainders = _without(self._span[known:], self._remainders)

    def explain(self, solution: Array) -> None:
        """Note the offers that make up a solution of this job's, by orthogonal matching pursuit.

        Call it before the span is extended by that solution.
        """
        error, helpers = _without(self._span, solution), []
        if square(error) <= _EXPLAINED**2:
            return
        # A copy of the solution would explain it alone, and so tell nothing of the others.
        direction = error[None] / square(error) ** 0.5
        others = np.flatnonzero(_lengths(_without(direction, self._remainders)) > NEAR / 2)
        remainders = self._remainders[others]
        while len(others) and square(error) > _EXPLAINED**2:
            lengths = np.maximum(_lengths(remainders), self._resolutions[others])
            gains = abs(remainders @ error.conj()) / lengths
            best = int(gains.argmax())
            if not gains[best] ** 2 > (1 - _HELPS) * square(error):
                break
            helpers.append(self._places[others[best]])
            direction = remainders[best : best + 1] / square(remainders[best]) ** 0.5
            error, remainders = _without(direction, error), _without(direction, remainders)
        if square(error) <= NEAR**2:
            self._helpful.update(helpers)

    def choose(self, room: int, spare: float, resolution: float) -> dict[str, list[int]]:
        """The solutions to take from each file: at most ``room``, the newest to the span first.

        These are all that the span lacks at their resolution, or at ``resolution`` if that is
        coarser. Finer ones follow, as a share ``spare`` of the basis. None is chosen twice.
        """
        remainders, levels = self._remainders, np.maximum(self._resolutions, resolution)
        helpful = np.array([place in self._helpful for place in self._places], bool)
        free = np.array([place not in self._chosen for place in self._places], bool)
        chosen: dict[str, list[int]] = {}
        finer = 0
        for size in range(len(self._span), len(self._span) + room):
            lengths = _lengths(remainders)
            fitting = free & (lengths > _ROUNDING) & (helpful | (lengths <= NEAR))
            if not fitting.any():
                break
            best = int((fitting * lengths / levels).argmax())
            finer += int(lengths[best] <= levels[best])
            if finer > spare * (size + 1 - finer):
                break
            free[best] = False
            self._chosen.add(place := self._places[best])
            chosen.setdefault(place[0], []).append(place[1])
            remainders = _without(remainders[best : best + 1] / lengths[best], remainders)
        return chosen

    def held(self) -> set[str]:
        """The files of which the span holds every solution, to that solution's resolution."""
        return self._files_with_all(_lengths(self._remainders) <= self._resolutions)

    def unlike(self) -> set[str]:
        """The files of which no solution comes anywhere near the span."""
        return self._files_with_all(_lengths(self._remainders) > 10 * NEAR)

    def _files_with_all(self, flags: Array) -> set[str]:
        others = {name for (name, _), flag in zip(self._places, flags, strict=True) if not flag}
        return {name for name, _ in self._places} - others


def _without(span: Array, rows: Array) -> Array:
    """The rows, less their parts along the orthonormal rows of ``span``."""
    return rows - np.dot(rows @ span.conj().T, span)


def _lengths(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows.conj()).real)
