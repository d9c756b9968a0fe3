"""What is returned as converged is as accurate as with the stock PC."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from plugin.promise import (
    DIRECT,
    STOCK,
    each_host,
    error,
    parallel,
    pinned,
    plate,
    residual,
    solution,
)
from support import chain, to_array, to_mat, to_vec

LOAD = np.full(144, 0.01)


def worst_error(ksp, systems):
    errors = []
    for S, f, *mat in systems:
        errors.append(error(solution(ksp, *mat or [S], f), S, f))
        assert ksp.reason > 0
    return max(errors)


@parallel
@each_host
@pytest.mark.parametrize(("method", "pc"), [("cg", "sor"), ("gmres", "bjacobi"), ("cg", DIRECT)])
@pytest.mark.parametrize("penalty", [1e12, 1e30])
@pytest.mark.parametrize(
    "nodes",
    [[17, 60, 105, 143, 17], [[], [], [], 60, 60], [60, 60, 60, [], []]],
    ids=["moves", "appears", "vanishes"],
)
def test_a_penalty(host, method, pc, penalty, nodes):
    systems = [pinned(plate(12), LOAD, node, penalty) for node in nodes]
    assert worst_error(host.ksp(pc, method), systems) < 1e-6


@parallel
@each_host
@pytest.mark.parametrize("norm", ["preconditioned", "unpreconditioned"])
def test_a_guess_that_meets_only_the_penalty_is_not_taken(host, norm):
    systems = [pinned(plate(12, mu), (1 + mu) * LOAD, range(12)) for mu in (0, 3, 1, 2)]
    assert worst_error(host.ksp(DIRECT, more=f"-ksp_norm_type {norm}"), systems) < 1e-6


def nested(first, second):
    return PETSc.Mat().createNest([[to_mat(first), None], [None, to_mat(second)]])


def nest_order(size):
    """A nest's rows are each rank's part of the first block, and then its part of the second."""
    parts = np.array_split(np.arange(size), PETSc.COMM_WORLD.size)
    return np.concatenate([[*part, *(part + size)] for part in parts])


@parallel
@each_host
@pytest.mark.parametrize("nodes", [[50] * 4, [50, 7, 100, 143]], ids=["fixed", "moving"])
def test_a_penalty_in_a_nest(host, nodes):
    systems, order = [], nest_order(144)
    for mu, node in enumerate(nodes):
        (first, f), second = pinned(plate(12, mu), LOAD, node), plate(12, mu)
        S = sp.block_diag([first, second], "csr")[order][:, order]
        systems.append((S, np.append(f, LOAD)[order], nested(first, second)))
    assert worst_error(host.ksp("jacobi"), systems) < 1e-6


@parallel
@each_host
@pytest.mark.parametrize("kind", ["baij", "sbaij", "dense"])
def test_a_penalty_in_other_formats(host, kind):
    systems = [pinned(plate(12, mu), LOAD, 40 * mu) for mu in range(4)]
    mats = [to_mat(S) for S, _ in systems]
    for A in mats:
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    systems = [(*system, A.convert(kind)) for system, A in zip(systems, mats, strict=True)]
    assert worst_error(host.ksp("jacobi"), systems) < 1e-6


@parallel
@each_host
def test_rows_scaled_anew_in_each_solve(host):
    scales = 10 ** np.random.default_rng(0).uniform(-8, 8, (6, 144))
    systems = [(sp.diags(s) @ plate(12), s * LOAD) for s in [*scales, np.ones(144)]]
    ksp, S = host.ksp("jacobi", "gmres", "-ksp_gmres_restart 100"), plate(12)
    for scaled, f in systems:
        assert error(solution(ksp, scaled, f), S, LOAD) < 1e-6
        assert ksp.reason > 0


@parallel
@each_host
@pytest.mark.parametrize("method", ["cg", "gmres", "richardson"])
@pytest.mark.parametrize("rtol", [1e-5, 1e-7])
def test_with_a_direct_smoother_the_default_norm_is_the_error(host, method, rtol):
    S, rough = chain(np.ones(599)), (-1.0) ** np.arange(600)
    systems = [(S, rough + smooth * rtol) for smooth in (0, 0.5, 0.1, 0.9)]
    assert worst_error(host.ksp(DIRECT, method, rtol=rtol), systems) <= rtol


@parallel
@each_host
@pytest.mark.parametrize("norm", ["preconditioned", "unpreconditioned"])
@pytest.mark.parametrize("size", [1e-9, 1e9])
@pytest.mark.parametrize("shape", [0, 1])
def test_a_load_written_through_a_kept_array(host, norm, size, shape):
    S, ksp = plate(12), host.ksp("sor", more=f"-ksp_norm_type {norm}")
    ksp.setOperators(A := to_mat(S))
    kept, x = np.ones(A.getLocalSize()[0]), A.createVecRight()
    b = PETSc.Vec().createWithArray(kept, x.getSizes())
    for _ in range(3):
        ksp.solve(b, x)
    f = size * np.linspace(0, 1, 144) ** shape
    kept[:] = f[slice(*b.getOwnershipRange())]
    ksp.solve(b, x)
    assert ksp.reason > 0
    assert residual(to_array(x), S, f) <= 1e-8


@pytest.mark.parallel([2, 3])
@each_host
@pytest.mark.parametrize("method", ["cg", "gmres"])
@pytest.mark.parametrize("norm", ["preconditioned", "unpreconditioned"])
@pytest.mark.parametrize("what", ["load", "matrix", "solution"])
@pytest.mark.parametrize("rank", [0, 1])
def test_a_change_on_one_rank_alone(host, method, norm, what, rank):
    ksp, A = host.ksp("sor", method, f"-ksp_norm_type {norm}"), to_mat(plate(12))
    ksp.setOperators(A)
    b, x, r = (to_vec(LOAD) for _ in range(3))
    for step in range(5):
        row = A.getOwnershipRange()[0] + step
        if A.comm.rank == rank and step != 3:
            if what == "matrix":
                A.setValue(row, row, 1.0, addv=True)
            else:
                (b if what == "load" else x).array[step] = 1.0
        if what == "matrix":
            A.assemble()
        ksp.solve(b, x)
        A.mult(x, r)
        assert ksp.reason > 0
        assert np.linalg.norm(to_array(r) - to_array(b)) <= 1e-8 * np.linalg.norm(to_array(b))


def with_null_space(A, vectors):
    space = PETSc.NullSpace().create(constant=not vectors, vectors=vectors)
    A.setNullSpace(space)
    return A


@parallel
@each_host
@pytest.mark.parametrize(("method", "pc"), [("cg", "sor"), ("gmres", "jacobi")])
@pytest.mark.parametrize("constant", [True, False])
def test_a_null_space_that_appears_is_kept_out_of_the_solution(host, method, pc, constant):
    null = np.ones(144) if constant else np.linspace(1, 3, 144)
    null /= np.linalg.norm(null)
    S = sp.diags(1 / null / 12) @ plate(12, 1.0, ends=0.0) @ sp.diags(1 / null / 12)
    ksp, f = host.ksp(pc, method), np.linspace(-1, 1, 144) / null
    for reaction in (1.0, 0.1, 0.01):
        solution(ksp, S + reaction * sp.diags(np.linspace(0, 1, 144)), f)
    for scale in (1.0, 2.0):
        x = solution(ksp, with_null_space(to_mat(scale * S), [] if constant else [to_vec(null)]), f)
        assert ksp.reason > 0
        assert residual(x, scale * S, f) <= 1e-8
        assert abs(x @ null) <= 1e-10 * np.linalg.norm(x)


@parallel
@each_host
def test_a_guess_keeps_its_part_in_the_null_space(host):
    ksp, f = host.ksp("sor", more="-ksp_initial_guess_nonzero"), np.linspace(-1, 1, 144)
    for level in (1.0, 5.0, -2.0, 0.0):
        ksp.setOperators(with_null_space(to_mat(plate(12, abs(level), ends=0.0)), []))
        ksp.solve(to_vec(f), x := to_vec(np.full(144, level)))
        assert ksp.reason > 0
        assert to_array(x).mean() == pytest.approx(level, abs=1e-9)


@parallel
@each_host
@pytest.mark.parametrize("method", ["cg", "gmres"])
def test_a_nest_with_a_null_space(host, method):
    order, ksp, steps = nest_order(64), host.ksp("jacobi", method), []
    f, null = np.tile(np.linspace(-1, 1, 64), 2)[order], np.repeat([0, 1 / 8], 64)[order]
    for mu in np.random.default_rng(0).random(16):
        first, second = plate(8, mu), plate(8, mu, ends=0.0)
        A = nested(first, second)
        vector = A.createVecRight()
        vector.array[:] = null[slice(*vector.getOwnershipRange())]
        x = solution(ksp, with_null_space(A, [vector]), f)
        assert ksp.reason > 0
        assert residual(x, sp.block_diag([first, second], "csr")[order][:, order], f) <= 1e-8
        assert abs(x @ null) <= 1e-10 * np.linalg.norm(x)
        steps.append(ksp.its)
    assert steps[-1] <= steps[0] / 4


@parallel
@each_host
@pytest.mark.parametrize("limit", range(2, 30, 3))
def test_a_true_residual_that_is_out_of_reach_is_no_convergence(host, limit):
    """Jacobi hides the heavy rows from the KSP's norm, so its own test passes too soon."""
    scale = np.where(np.arange(144) % 7, 1, 1e6)
    S, f = sp.diags(scale) @ (plate(12) + 4 * sp.eye(144)), (scale == 1) * 1.0
    ksp = host.ksp("jacobi", "gmres", f"-ksp_max_it {limit}", rtol=1e-3)
    x = solution(ksp, S, f)
    assert (ksp.reason > 0) == (residual(x, S, f) <= 1e-3)
    assert residual(solution(STOCK.ksp("jacobi", "gmres", rtol=1e-3), S, f), S, f) > 1
