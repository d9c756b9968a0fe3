"""Symbolic Cholesky factorisation. PETSc tells the size of a factor only after allocating it."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import depth_first_order, minimum_spanning_tree

from rbpc._petsc import Array


def column_counts(starts: Array, columns: Array, order: Array) -> Array:
    """The entries in each column of the factor of a pattern plus its transpose, in that ``order``.

    Row i of the factor is the part of the elimination tree between i and its earlier neighbours. So
    a column's count is the sum over its subtree of 1 for each such neighbour, and −1 where two
    paths meet or one ends (Gilbert, Ng and Peyton's method).
    """
    size = len(order)
    position = np.empty(size, columns.dtype)
    position[order] = np.arange(size)
    ends = np.repeat(position, np.diff(starts)), position[columns]
    later, earlier = np.maximum(*ends), np.minimum(*ends)
    edges = later > earlier
    lower = csr_matrix((edges[edges], (later[edges], earlier[edges])), (size, size))
    lengths = np.diff(lower.indptr)
    parents = _elimination_tree(lower, lengths)

    tree = csr_matrix((np.ones(size), (parents, np.arange(size))), (size + 1, size + 1))
    preorder = depth_first_order(tree, size, return_predecessors=False)[1:]
    position[preorder] = np.arange(size)
    visits = csr_matrix((lower.data, position[lower.indices], lower.indptr), lower.shape)
    visits.sort_indices()
    follows = np.ones(visits.nnz, bool)
    follows[lower.indptr[:-1][lengths > 0]] = False
    seconds = np.flatnonzero(follows)
    # Two paths meet at the highest parent of the vertices visited between their starts.
    meetings = _maxima(parents[preorder], visits.indices[seconds - 1] + 1, visits.indices[seconds])

    net = np.bincount(lower.indices, minlength=size) - np.bincount(meetings, minlength=size)
    sums = [*(net - (lengths > 0)).tolist(), 0]
    for vertex, parent in enumerate(parents.tolist()):
        sums[parent] += sums[vertex]
    return np.array(sums[:-1], float) + 1


def _elimination_tree(lower: csr_matrix, lengths: Array) -> Array:
    """Each vertex's parent. A root is hung from the next vertex, which changes no count."""
    size = len(lengths)
    # Only edges that join two components matter, and SciPy finds those faster than a loop would.
    weights = np.repeat(np.arange(size, dtype=float), lengths)
    joins = minimum_spanning_tree(csr_matrix((weights, lower.indices, lower.indptr), lower.shape))
    joins = joins.tocoo()
    parents, ancestors = list(range(1, size + 1)), list(range(size))
    for vertex, root in zip(joins.row.tolist(), joins.col.tolist(), strict=True):
        while (above := ancestors[root]) != root:
            ancestors[root], root = vertex, above
        parents[root] = ancestors[root] = vertex
    return np.array(parents, int)


def _maxima(values: Array, firsts: Array, lasts: Array) -> Array:
    """The maximum over each range, both ends included, from two windows that cover it."""
    levels = np.frexp(lasts - firsts + 1)[1] - 1
    maxima = np.empty(len(firsts), int)
    for level in range(levels.max(initial=-1) + 1):
        width, chosen = 2**level, np.flatnonzero(levels == level)
        maxima[chosen] = np.maximum(values[firsts[chosen]], values[lasts[chosen] + 1 - width])
        values = np.maximum(values[:-width], values[width:])
    return maxima
