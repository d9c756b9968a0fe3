"""One basis from several: the POD of the solutions that they were learned from."""

import math
from collections.abc import Iterable

import numpy as np
from scipy.linalg import qr, svd

from rbpc._basis.block import NOVELTY, Block
from rbpc._basis.weights import Weights
from rbpc._petsc import Array, Scalar

# The union of many bases is compressed on the way whenever it has doubled, beyond so many vectors.
_SMALL_UNION = 256
# Beyond the modes that hold the known solutions, a few more let most new ones pass too.
_SPARE = 1.25


def merged(blocks: Iterable[Block], max_size: int | None) -> Block | None:
    """The fewest vectors that hold each block's solutions to its resolution. Collective."""
    union, limit = None, _SMALL_UNION
    for index, block in enumerate(blocks):
        if len(block) == 0:
            continue
        union = union or _Union(block)
        union.add(_laid_out_like(union.block, block, index))
        if len(union.block) > limit:
            union.compress(max_size and 2 * max_size)
            limit = 2 * len(union.block) + _SMALL_UNION
    if union is None:
        return None
    union.compress(max_size)
    return union.block.copy()  # Without the room that the union took.


class _Union:
    """The span of several blocks, and in it their solutions with the resolution of each."""

    def __init__(self, like: Block) -> None:
        self.block = Block(like.comm, like.sizes)
        self._solutions: Array = np.empty((0, 0), Scalar)
        self._resolutions: Array = np.empty(0)
        self._sizes: list[int] = []

    def add(self, other: Block) -> None:
        found = [self.block.extend(row, NOVELTY) for row in other.rows]
        size = len(self.block)
        self._sizes.append(len(other))
        in_union = np.array([np.pad(row, (0, size - len(row))) for row in found])
        new = other.weights.solutions(len(other)) @ in_union
        old = np.pad(self._solutions, [(0, 0), (0, size - self._solutions.shape[1])])
        self._solutions = np.vstack([old, new])
        self._resolutions = np.append(self._resolutions, [other.weights.resolution] * len(new))

    def compress(self, max_size: int | None) -> None:
        """Keep the leading modes, and as many solutions: the most unlike."""
        rotation, chosen = self.block.comm.agree(self._leading(max_size))
        self.block.rotate(rotation, orthonormal=True)
        self._solutions = self._solutions[chosen] @ rotation.conj()
        self._resolutions = self._resolutions[chosen]
        self.block.weights = Weights.of(self._solutions, self._resolutions.min())

    def _leading(self, max_size: int | None) -> tuple[Array, Array]:
        modes, values, shares = svd(self._solutions.T / self._resolutions, full_matrices=False)
        coordinates = values[:, None] * shares
        # What each solution lacks without the modes from each on, in units of its resolution.
        lacking = np.cumsum(abs(coordinates[::-1]) ** 2, axis=0)
        needed = math.ceil(_SPARE * (lacking.max(axis=1) > 1).sum())
        # A hard problem needs finer detail than the resolution, as the size of its bases shows.
        least = max(*self._sizes, int(_SPARE * np.median(self._sizes)))
        size = min(max(needed, least), (values > NOVELTY * values[0]).sum())
        size = min(size, max_size or size)
        return modes[:, :size], qr(coordinates[:size], mode="r", pivoting=True)[1][:size]


def _laid_out_like(first: Block, block: Block, index: int) -> Block:
    if block.sizes[1] != first.sizes[1]:
        raise ValueError(
            f"basis {index} has vectors of length {block.sizes[1]}, but those before it of "
            f"{first.sizes[1]}; merge only bases of one mesh"
        )
    if not block.comm.same_ranks(first.comm):
        raise ValueError(
            f"basis {index} lives on other ranks than those before it; save it, and load it on "
            "their communicator"
        )
    return block if block.fits(first.comm, first.sizes) else block.redistributed(first.sizes)
