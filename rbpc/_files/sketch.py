"""A few random sums that stand for a vector, and are the same in every job on any ranks."""

import numpy as np

from rbpc._basis import words
from rbpc._basis.block import Block
from rbpc._petsc import Array, Scalar

LENGTH = 509
"""The sums. It is prime, so that the rows of no grid line fall into one."""

MOST_VECTORS = 400
"""Distances from the span of so many vectors still show in a sketch, to a factor of about two."""

ROUNDING = 1e-13
"""Below this share of its length, what is left of a sketch is rounding error."""


class Sketcher:
    """Adds row i, with a random sign, to sum i mod `LENGTH`. That keeps lengths and angles."""

    def __init__(self, block: Block) -> None:
        """For vectors that are laid out like the block's. Collective."""
        comm, (rows, total) = block.comm, block.sizes
        self.length = min(LENGTH, total)
        self._comm, self._first = comm, sum(comm.gather(rows)[: comm.rank])
        hashes = words.hashes(np.zeros(rows, np.uint64), self._first)
        self._signs = 1 - 2 * (hashes >> np.uint64(63)).astype(np.int8)

    def __call__(self, vectors: Array) -> Array:
        """The sketch of each, from this rank's parts, one in each row. Collective."""
        before = self._first % self.length
        laps = -(-(before + len(self._signs)) // self.length)
        padded = np.zeros((laps, self.length), Scalar)
        sums = np.empty((len(vectors), self.length), Scalar)
        for vector, out in zip(vectors, sums, strict=True):
            np.multiply(vector, self._signs, out=padded.reshape(-1)[before:][: len(vector)])
            padded.sum(axis=0, out=out)
        return self._comm.sum(sums)
