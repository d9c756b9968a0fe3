"""Training sets."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.stats import qmc


def sample(
    ranges: ArrayLike, count: int, *, seed: int = 0, log: bool = False
) -> NDArray[np.float64]:
    """``count`` parameters spread evenly over a box, as an array of shape (count, P).

    ``ranges`` holds a (low, high) pair for each of the P parameters. With ``log`` the points are
    even in the logarithm, which suits ranges of several decades. The points form a scrambled
    Halton sequence: the same on every rank for one ``seed``.
    """
    box = np.asarray(ranges, dtype=np.float64)
    if box.ndim != 2 or box.shape[1] != 2 or len(box) == 0:
        raise ValueError(f"ranges must be (low, high) pairs, such as [(0, 1)]; got {ranges!r}")
    low, high = box.T
    if not np.isfinite(box).all() or (low > high).any():
        raise ValueError(f"each range must be finite with low ≤ high; got {ranges!r}")
    if log and (low <= 0).any():
        raise ValueError(f"log=True needs positive ranges; got {ranges!r}")
    if not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"count must be a positive integer; got {count!r}")
    if seed is None:
        raise ValueError("seed must be an integer: with None each rank would draw other points")

    unit = qmc.Halton(len(box), seed=seed).random(count)
    points = low * (high / low) ** unit if log else low + (high - low) * unit
    return np.clip(points, low, high)
