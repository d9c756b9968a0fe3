"""What a basis keeps when it must shrink: the leading directions of recent solutions."""

from collections import deque

import numpy as np
from scipy.linalg import lstsq, solve_triangular

from rbpc._basis.block import Block
from rbpc._petsc import Array, Scalar

_REMEMBERED = 512
# A sequence drifts if most of its last few solutions lay this near to the one before.
_RECENT, _NEAR = 16, 0.05


class History:
    """The coefficients of recent solutions in a block, newest first.

    Sizes are measured by a triangular ``factor`` R, as ‖R·a‖, where one is known.
    """

    def __init__(self, block: Block) -> None:
        self._block, self._epoch = block, block.epoch
        self._solutions: deque[Array] = deque(maxlen=_REMEMBERED)

    def remember(self, coefficients: Array) -> None:
        """Note a solution. One that has just made the block grow joins the block's weights."""
        self._follow()
        self._solutions.appendleft(coefficients)
        if len(coefficients) > self._block.weights.size:
            self._block.weights.add(coefficients)

    def drifts(self, factor: Array | None) -> bool:
        """Whether each solution is near the last, so that old ones are of no use. Collective."""
        images = self._images(self._triangle(factor), _RECENT + 1)
        steps = np.linalg.norm(np.diff(images, axis=1), axis=0)
        return self._block.comm.agree(bool((steps < _NEAR).sum() > 0.8 * _RECENT))

    def compress(
        self, size: int, guess: Array, factor: Array | None, drifts: bool, orthonormal: bool
    ) -> Array:
        """Shrink the block to the POD of a guess and the solutions, the newer ones weighted more.

        Returns the guess's new coefficients. Collective.
        """
        # One matrix's images would misjudge the solutions of others that are far from it.
        triangle, guess = (
            self._triangle(factor if drifts else None),
            np.pad(guess, (0, len(self._block) - len(guess))),
        )
        self._follow()
        if len(self._solutions) < len(guess):  # The vectors came from a file or another job.
            self._solutions.extend(self._block.weights.solutions(len(guess))[::-1][: len(guess)])
        self._solutions.appendleft(guess)
        # However faint, an old solution outweighs the last digits of a new one, so some must go.
        images = self._images(triangle, _REMEMBERED // 4 if drifts else 2 * size + 2)
        fading = 1 - 1 / ((size / 2 if drifts else size) + 3)
        weighted = images * fading ** np.arange(images.shape[1])
        if drifts:  # A solution that is far from both its neighbours is no part of the drift.
            far = np.linalg.norm(np.diff(images, axis=1), axis=0) >= _NEAR
            weighted[:, 1:] *= ~(far & np.append(far[1:], True))
        modes = np.linalg.svd(weighted, full_matrices=len(images) > images.shape[1])[0][:, :size]
        rotation = solve_triangular(triangle, modes)
        if orthonormal:
            rotation = np.linalg.qr(rotation)[0]
        rotation = self._block.comm.agree(rotation / np.linalg.norm(rotation, axis=0))
        self._block.rotate(rotation, orthonormal)
        images[:, 0] = triangle @ guess
        kept = lstsq(triangle @ rotation, images)[0].T if size else np.zeros((1, 0), Scalar)
        self._solutions, self._epoch = deque(kept[1:], _REMEMBERED), self._block.epoch
        return kept[0]

    def _follow(self) -> None:
        if self._epoch != self._block.epoch:
            self._solutions.clear()
            self._epoch = self._block.epoch

    def _triangle(self, factor: Array | None) -> Array:
        size = len(self._block)
        fits = factor is not None and len(factor) == size and np.isfinite(factor).all()
        return np.triu(factor) if fits and factor is not None else np.eye(size)

    def _images(self, triangle: Array, count: int) -> Array:
        """Those of the last solutions, as unit columns."""
        self._follow()
        recent = list(self._solutions)[:count]
        solutions = np.zeros((len(triangle), max(len(recent), 1)), Scalar)
        for age, coefficients in enumerate(recent):
            solutions[: len(coefficients), age] = coefficients
        images = np.nan_to_num(triangle @ solutions, posinf=0, neginf=0)
        return images / np.maximum(np.linalg.norm(images, axis=0), 1e-300)
