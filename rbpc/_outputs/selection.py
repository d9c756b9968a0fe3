"""The greedy choice: which solutions and adjoints to learn next."""

import math
from typing import NamedTuple

import numpy as np

from rbpc._petsc import Array

# An output's error is a product, so half of the digits that it lacks are asked of each factor, and
# these more, lest the noise of a correction spoil other samples. No correction needs over 5.
_EXTRA_DIGITS, _MOST_DIGITS = 1.3, 5.0
# A value near zero has any excess. More than this says nothing further.
_LARGEST_SCORE = 1e12


class Pick(NamedTuple):
    """A correction to solve for. Problem 0 is the solution's, and the others are adjoint."""

    row: int
    problem: int
    digits: float


def choose(scores: Array, sketches: Array, count: int, adjoints_due: int) -> list[Pick]:
    """About ``count`` corrections whose errors are large and unlike each other; at least one.

    Args:
        scores: Samples × problems: the factor by which each is to blame for too large an error.
        sketches: Samples × problems × sums: the residuals.
        count: The most that are wanted.
        adjoints_due: How many of them should be adjoints, where those are no more to blame than
            the solutions.
    """
    scores = np.nan_to_num(scores, nan=_LARGEST_SCORE).clip(0, _LARGEST_SCORE)
    if scores[:, 1:].max() > scores[:, 0].max():
        adjoints_due = count - count // 3 * (scores[:, 0].max() > 1)
    adjoints = _pivots(scores[:, 1:], sketches[:, 1:], adjoints_due)
    chosen = _pivots(scores[:, :1], sketches[:, :1], count - len(adjoints))
    chosen += [(row, 1 + adjoint) for row, adjoint in adjoints]
    return [Pick(*pair, _digits(scores[pair])) for pair in chosen or [(0, 0)]]


def _pivots(scores: Array, sketches: Array, count: int) -> list[tuple[int, int]]:
    """By pivoted Gram-Schmidt on the residuals, each as long as the root of its score."""
    vectors = sketches.reshape(scores.size, -1)
    vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    # A sample with no reduced solution may point anywhere.
    vectors = np.where(np.isfinite(vectors), vectors, vectors.shape[1] ** -0.5)
    vectors *= np.sqrt(scores.reshape(-1, 1))
    pivots: list[tuple[int, int]] = []
    while len(pivots) < count:
        left = np.einsum("ms,ms->m", vectors.conj(), vectors).real
        if not left[best := int(left.argmax())] > 1:
            break
        pivots.append(divmod(best, scores.shape[1]))
        vectors -= np.outer(vectors @ vectors[best].conj(), vectors[best] / left[best])
    return pivots


def _digits(score: float) -> float:
    return min(math.log10(max(score, 1.0)) / 2 + _EXTRA_DIGITS, _MOST_DIGITS)
