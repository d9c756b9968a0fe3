"""AffineSystem, sample, and what they refuse."""

import numpy as np
import pytest
import scipy.sparse
from petsc4py import PETSc
from support import chain, to_array, to_mat, to_sparse, to_vec

import rbpc

parallel = pytest.mark.parallel([1, 2, 3])
WORLD = PETSc.COMM_WORLD
SIZE = 12
TERMS = [chain(np.ones(SIZE - 1)), scipy.sparse.eye(SIZE), np.eye(SIZE)[::-1] / 10]


def one(mu):
    return [1.0]


def make(theta=lambda mu: [1, *mu], matrices=None, vectors=None):
    matrices = matrices or [to_mat(term) for term in TERMS]
    return rbpc.AffineSystem(matrices, theta, vectors or [to_vec(np.ones(SIZE))], one)


@parallel
@pytest.mark.parametrize("kinds", [("aij",) * 3, ("sbaij",) * 3, ("baij", "aij", "dense")])
def test_terms_may_differ_in_pattern_and_format(kinds):
    matrices = [to_mat(term) for term in TERMS]
    for A in matrices:
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    system = make(matrices=[A.convert(kind) for A, kind in zip(matrices, kinds, strict=True)])
    first = system.matrix([2, 3])
    second = system.matrix([5, 7], out=system.matrix([1, 1]))
    for A, (s, t) in [(first, (2, 3)), (second, (5, 7))]:
        x = np.arange(SIZE)
        expected = TERMS[0] @ x + s * TERMS[1] @ x + t * TERMS[2] @ x
        np.testing.assert_allclose(to_array(A * to_vec(x)), expected)


@parallel
def test_rhs_combines_the_loads():
    vectors = [to_vec(np.ones(SIZE)), to_vec(np.arange(SIZE))]
    system = rbpc.AffineSystem([to_mat(TERMS[0])], one, vectors, lambda mu: [mu[0], mu[0] ** 2])
    np.testing.assert_allclose(to_array(system.rhs(3)), 3 + 9 * np.arange(SIZE))


@parallel
def test_out_cannot_overwrite_a_term_or_take_a_stranger():
    system = make()
    for out in (system.matrices[0], to_mat(np.eye(SIZE))):
        with pytest.raises(ValueError, match="out "):
            system.matrix([1, 1], out)
    with pytest.raises(ValueError, match="own terms"):
        system.rhs([1, 1], system.vectors[0])
    np.testing.assert_array_equal(to_sparse(system.matrices[0]).toarray(), TERMS[0].toarray())


@parallel
def test_terms_of_unequal_size():
    with pytest.raises(ValueError, match="matrix 1 has size 5, but matrix 0 has 12"):
        make(matrices=[to_mat(TERMS[0]), to_mat(np.eye(5))])
    with pytest.raises(ValueError, match="vector 0 has size 5"):
        make(vectors=[to_vec(np.ones(5))])


@parallel
@pytest.mark.skipif(WORLD.size == 1, reason="one rank has one layout")
def test_terms_of_unequal_layout():
    rows = SIZE // WORLD.size + {0: 1, 1: -1}.get(WORLD.rank, 0)
    with pytest.raises(ValueError, match="another parallel layout"):
        make(vectors=[to_vec(np.ones(SIZE), rows)])


@parallel
@pytest.mark.parametrize(
    ("theta", "message"),
    [
        (lambda mu: [1, 2], "theta must return 3 coefficients"),
        (lambda mu: [1, 2, np.nan], r"not finite.*mu = \[0.5\]"),
        (lambda mu: [1, 2, np.inf if WORLD.rank == 0 else 1], "not finite"),
        (lambda mu: [1, 2, 1j], "complex"),
    ],
)
def test_bad_coefficients_raise_on_every_rank(theta, message):
    with pytest.raises(ValueError, match=message):
        make(theta).matrix([0.5])


@parallel
@pytest.mark.skipif(WORLD.size == 1, reason="one rank agrees with itself")
def test_ranks_must_agree_on_mu():
    with pytest.raises(ValueError, match="different parameters"):
        make().matrix([1, WORLD.rank])


@parallel
def test_terms_must_be_lists_of_assembled_objects():
    with pytest.raises(TypeError, match="list of PETSc Mats"):
        make(matrices=[np.eye(3)])
    with pytest.raises(ValueError, match="vectors is empty"):
        rbpc.AffineSystem([to_mat(TERMS[0])], one, [], one)
    with pytest.raises(ValueError, match="vector 0 holds NaN"):
        make(vectors=[to_vec([np.nan] + [1] * (SIZE - 1))])


@parallel
def test_sample_fills_the_box_evenly_and_repeatably():
    points = rbpc.sample([(0, 2), (5, 6)], 1000, seed=3)
    assert points.shape == (1000, 2)
    np.testing.assert_array_equal(points, rbpc.sample([(0, 2), (5, 6)], 1000, seed=3))
    counts = np.histogram2d(*points.T, bins=2, range=[(0, 2), (5, 6)])[0]
    assert counts.sum() == 1000
    assert abs(counts - 250).max() <= 5
    decades = np.histogram(np.log10(rbpc.sample([(1e-3, 10)], 400, log=True)), 4, (-3, 1))[0]
    assert abs(decades - 100).max() <= 2


@parallel
@pytest.mark.parametrize(
    ("ranges", "count", "message"),
    [
        ((0, 1), 5, "pairs"),
        ([(2, 1)], 5, "low ≤ high"),
        ([(0, 1)], 5, "positive ranges"),
        ([(1, 2)], 0, "count"),
    ],
)
def test_sample_refuses(ranges, count, message):
    with pytest.raises(ValueError, match=message):
        rbpc.sample(ranges, count, log=True)
