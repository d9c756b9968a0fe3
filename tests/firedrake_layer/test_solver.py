"""ParametricSolver: learning, training, its options and its errors."""

import gc
import warnings
from contextlib import nullcontext

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, exp
from firedrake_layer.reference import RTOL, Square, assert_fields_agree, direct, values
from mpi4py import MPI
from support import counting, options

import rbpc
from rbpc.firedrake import NotAffineError, ParametricSolver

pytestmark = pytest.mark.filterwarnings("error:rbpc", "ignore:rbpc. ParametricSolver assembles")
parallel = pytest.mark.parallel([1, 2])


def not_affine(s):
    return s.plain(a=exp(s.mu * s.x) * s.laplace * dx, bcs=s.wall(s.mu * s.y))


def sweep(case, solver, count):
    iterations = []
    for seed in range(count):
        case.draw(seed)
        iterations.append(case.check(solver).iterations)
    return iterations


@parallel
def test_it_learns_as_it_goes(square):
    case = square.plain()
    solver = case.solver()
    iterations = sweep(case, solver, 15)
    assert iterations[0] > 10
    assert iterations[-5:] == [0] * 5
    assert len(solver.basis) <= 8


@parallel
@pytest.mark.parametrize("coarse", [False, True])
def test_training(coarse):
    case = Square(12).plain()
    solver, helper = case.solver(), Square(6).plain().solver() if coarse else None
    basis = solver.train([(0.01, 1)], 100, log=True, coarse=helper)
    assert basis is solver.basis
    assert float(case.mus[0]) == 0.5
    assert sweep(case, solver, 5) == [0] * 5
    case.mus[0].assign(50)
    assert case.check(solver).iterations > 0


@parallel
def test_a_form_that_is_not_affine_warns_once_and_still_gains(square):
    case = not_affine(square)
    solver = case.solver()
    warning = pytest.warns(RuntimeWarning, match="assembles for each solve.*exp")
    with warning if fd.COMM_WORLD.rank == 0 else nullcontext():
        solver.solve()
    warnings.filterwarnings("error", "rbpc")
    iterations = sweep(case, solver, 15)
    assert sum(iterations[-5:]) < iterations[0]
    with pytest.raises(NotAffineError, match="exp"):
        solver.train([(0, 1)])
    case.check(solver)


@pytest.mark.parametrize("kind", [Square.plain, not_affine])
class TestBothRoutes:
    @pytest.mark.parametrize(
        "given",
        [
            {"ksp_type": "cg", "pc_type": "python", "pc_python_type": "rbpc.RBIPC"},
            {"mat_type": "aij", "snes_type": "ksponly", "ksp": {"type": "gmres"}},
            {"pc_rb": {"cycle": "post", "adaptive_gamma": 2}},
            {"ksp_type": "richardson"},
            {"pc_type": "gamg", "mg_levels": {"pc_type": "sor"}},
        ],
    )
    @parallel
    def test_usual_dictionaries(self, kind, given, square):
        case = kind(square)
        assert sweep(case, case.solver(given), 2)[0] > 0

    @parallel
    def test_the_users_preconditioner_becomes_the_smoother(self, kind, square):
        case = kind(square)
        given = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
        assert case.check(case.solver(given)).iterations == 1

    @pytest.mark.parametrize(("given", "size"), [({"learn": False}, 0), ({"max_size": 2}, 2)])
    @parallel
    def test_limits_on_learning(self, kind, given, size, square):
        case = kind(square)
        solver = case.solver({"pc_rb": given})
        sweep(case, solver, 4)
        assert len(solver.basis) == size

    @parallel
    def test_failure_is_raised_and_leaves_no_harm(self, kind, square):
        case = kind(square)
        case.u.assign(7)
        with pytest.raises(rbpc.ConvergenceError, match="true relative residual is"):
            case.solver({"ksp_max_it": 2, "pc_type": "jacobi"}).solve()
        assert (values(case.u) == 7).all()
        solver = case.solver()
        solver.solve()
        before = values(case.u)
        square.mu.assign(np.nan)
        with pytest.raises(ValueError, match="NaN"):
            solver.solve()
        assert (values(case.u) == before).all()
        square.mu.assign(0.2)
        case.check(solver)

    @parallel
    def test_files_and_totals(self, kind, square, tmp_path, capfd):
        case, folder = kind(square), fd.COMM_WORLD.bcast(tmp_path)
        kept = {"save": folder / "basis", "pool": folder / "pool", "summary": None}
        solver = case.solver({"pc_rb": kept})
        iterations = sweep(case, solver, 12)
        stats = solver.stats
        assert (stats.solves, stats.hits) == (12, iterations.count(0))
        assert stats.iterations == sum(iterations)
        assert len(rbpc.Basis.load(folder / "basis")) == len(solver.basis)
        del solver
        gc.collect()
        printed = capfd.readouterr().out.count("ParametricSolver summary:\n  12 solves")
        assert printed == (fd.COMM_WORLD.rank == 0)
        for given in ({"pc_rb_load": folder / "basis"}, {"pc_rb_pool": folder / "pool"}):
            assert sum(sweep(case, case.solver(given), 12)[4:]) < sum(iterations[4:]) / 2

    @parallel
    def test_a_zero_solution(self, kind, square):
        case = kind(square)
        case.L, case.bcs = 0, square.wall()
        case.u.assign(1)
        assert case.solver().solve().residual == 0
        assert not values(case.u).any()


@parallel
def test_the_command_line_takes_precedence(square):
    case = square.plain()
    with options("-pc_type cholesky -ksp_rtol 1e-10", "mine_"):
        solver = case.solver({"pc_type": "jacobi", "ksp_rtol": 0.1}, options_prefix="mine")
    assert case.check(solver).iterations == 1


@parallel
def test_a_learned_solve_touches_no_matrix(square):
    solver = square.plain().solver({"ksp_rtol": 1e-8})
    solver.train([(0, 1)], 50)
    with counting("MatMult") as products:
        solver.solve()
    assert products == [0]


@parallel
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"ksp_atol": 1e-3, "mat_type": "matfree"}, "ignores ksp_atol, mat_type"),
        ({"pc_type": "mg", "snes_monitor": None}, "ignores snes_monitor"),
        ({"pc_rb_share": "name"}, "ignores -pc_rb_share"),
        ({"pc_type": "gamg", "pc_rb_smoother_pc_type": "sor"}, "ignores pc_type"),
        ({"ksp_python_type": "rbpc.RBKSP", "ksp_rb_inner_ksp_atol": 1}, "ignores ksp_atol"),
        ({"ksp_type": "preonly", "pc_type": "lu"}, "set ksp_rtol"),
    ],
)
def test_what_has_no_effect_is_named(given, message, square):
    case = square.plain()
    with pytest.raises(RuntimeWarning, match=message):
        ParametricSolver(case.a, case.L, case.u, parameters=case.mus, solver_parameters=given)


@parallel
def test_bad_input(square):
    case = square.plain()
    for given, message in [
        ({"ksp_rtol": 2}, "ksp_rtol must lie between"),
        ({"ksp_max_it": "many"}, "ksp_max_it must be a positive number"),
        ({"pc_rb_cycle": "v"}, "pc_rb_cycle must be one of"),
        ({"pc_rb_size": 3}, "unknown option pc_rb_size"),
        ({"pc_rb_monitors": None}, "unknown option pc_rb_monitors"),
    ]:
        with pytest.raises(ValueError, match=message):
            case.solver(given)
    with pytest.raises(ValueError, match="not in the trial space"):
        square.plain(u=fd.Function(square.V * square.V)).solver()
    with pytest.raises(ValueError, match="basis vectors have length 16"):
        case.solver(basis=Square(3).plain().solver().train([(0, 1)], 5))
    with pytest.raises(ValueError, match="must hold 1 pairs"):
        case.solver().train([(0, 1), (0, 1)])
    with pytest.raises(TypeError, match="coarse must be a ParametricSolver"):
        case.solver().train([(0, 1)], coarse=square.mesh)


@parallel
def test_compiler_parameters_reach_every_assembly(square):
    s, given, w = square, {"quadrature_degree": 1}, fd.Function(square.V)
    a = (1 + s.mu * exp(3 * s.x)) * s.laplace * dx + exp(s.mu * s.y) * s.u * s.v * fd.ds
    case = s.plain(a=a, L=(s.x**4 * (1 + w) + w**2) * s.v * dx)
    solver = case.solver(form_compiler_parameters=given)
    for step in range(4):
        w.assign(step)
        solver.solve()
        assert_fields_agree(case.u, direct(case, given), 1e-8)


@parallel
def test_the_parameters_need_not_be_named(square, assemblies):
    case = square.plain()
    solver = ParametricSolver(
        case.a, case.L, case.u, case.bcs, solver_parameters={"ksp_rtol": RTOL}
    )
    sweep(case, solver, 3)
    assemblies.clear()
    assert sweep(case, solver, 15)[-3:] == [0] * 3
    assert assemblies == []


@pytest.mark.parallel(2)
@pytest.mark.parametrize("named", [True, False])
def test_a_constant_that_differs_between_the_ranks(named, square):
    case = square.plain(mus=[square.mu] if named else [])
    solver = case.solver()
    solver.solve()
    square.mu.assign(0.5 + fd.COMM_WORLD.rank)
    with pytest.raises(ValueError, match="mu differs between the ranks"):
        solver.solve()
    square.mu.assign(1.5)
    case.check(solver)


@pytest.mark.parallel(2)
def test_each_rank_may_sweep_on_its_own():
    s = Square(comm=MPI.COMM_SELF)
    case = s.plain(L=0, bcs=s.wall(s.mu))
    solver = case.solver()
    for step in range(1 + 2 * fd.COMM_WORLD.rank):
        s.mu.assign(1 + step)
        solver.solve()
        assert values(case.u) == pytest.approx(1 + step, rel=1e-8)


@parallel
def test_a_nonlinear_form_is_pointed_to_rbsnes(square):
    s, w = square, fd.Function(square.V)
    F = (1 + w**2) * fd.inner(fd.grad(w), fd.grad(s.v)) * dx - s.v * dx
    for a in (F, F == 0, fd.NonlinearVariationalProblem(F, w), (1 + s.u) * s.laplace * dx):
        with pytest.raises(TypeError, match=r'"snes_type": "python".*"rbpc\.RBSNES"'):
            ParametricSolver(a, 0, w)


@pytest.mark.parametrize(
    ("change", "place"),
    [
        (
            lambda s: {"a": s.laplace * dx + exp(s.mu * s.y) * s.u * s.v * fd.ds(2)},
            "ds(2) integral of a",
        ),
        (
            lambda s: {"L": exp(-s.mu * fd.dot(p := fd.as_vector([s.x, s.y]), p)) * s.v * dx},
            "dx integral of L",
        ),
        (
            lambda s: {"a": fd.inner(fd.grad(s.u), fd.grad(s.v) / (s.mu + s.x)) * dx},
            "dx integral of a",
        ),
        (lambda s: {"L": fd.grad(exp(s.mu * s.x * s.y))[0] * s.v * dx}, "dx integral of L"),
        (lambda s: {"bcs": s.wall(fd.sin(s.mu * s.y))}, "value of bc 0"),
    ],
)
def test_what_is_not_affine_is_named_without_indices(change, place, square):
    case = square.plain(**change(square), mus=[square.nu, square.mu])
    with pytest.raises(NotAffineError) as caught:
        case.solver().train([(0, 1)] * 2)
    assert f"in the {place}, mu cannot" in str(caught.value)
    assert "_" not in str(caught.value)
