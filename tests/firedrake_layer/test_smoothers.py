"""The preconditioners that only Firedrake can set up, as smoothers."""

import gc
import weakref

import firedrake as fd
import numpy as np
import pytest
from firedrake import DirichletBC, div, dx, grad, inner
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    pause_annotation,
    set_working_tape,
    taylor_test,
)
from firedrake_layer.reference import Case, assert_fields_agree, direct
from support import options

pytestmark = pytest.mark.filterwarnings("error:rbpc")
parallel = pytest.mark.parallel([1, 2])

LU = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
STAR = {"pc_type": "python", "pc_python_type": "firedrake.ASMStarPC"}
PATCH = {
    "pc_type": "python",
    "pc_python_type": "firedrake.PatchPC",
    "patch_pc_patch": {"construct_type": "star", "construct_dim": 0, "save_operators": True},
    "patch_sub": {"ksp_type": "preonly", "pc_type": "lu"},
}
ASSEMBLED = {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
SMOOTHERS = {
    "mg": ({"pc_type": "mg"}, 15),
    "mg under RBKSP": (
        {"ksp_type": "python", "ksp_python_type": "rbpc.RBKSP", "pc_type": "mg"},
        15,
    ),
    "mg by patches": ({"pc_type": "mg", "mg_levels": PATCH}, 15),
    "star": ({"pc_rb_smoother": STAR}, 120),
    "matrix-free": (ASSEMBLED | {"mat_type": "matfree", "assembled_pc_type": "cholesky"}, 2),
}


def refined(mu, wind=0):
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(5, 5), 2)[-1]
    V, (x, y) = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    u, v, kappa = fd.TrialFunction(V), fd.TestFunction(V), fd.Function(V).assign(1e6)
    mu = mu(mesh)
    a = kappa * ((1 + 9 * mu * x) * inner(grad(u), grad(v)) + wind * u.dx(0) * v) * dx
    return Case(a, 1e6 * v * dx, [DirichletBC(V, mu * y, 1)], [mu]), kappa


def sweep(case, solver, count, change=lambda step: None):
    iterations = []
    for seed in range(count):
        case.draw(seed)
        change(seed)
        iterations.append(solver.solve().iterations)
        if seed % 5 == 0:
            assert_fields_agree(case.u, direct(case), 1e-6)
    return iterations


@pytest.mark.parametrize("name", SMOOTHERS)
@parallel
def test_a_sweep_keeps_the_users_preconditioner(name):
    (given, most), (case, _) = SMOOTHERS[name], refined(lambda mesh: fd.Constant(0.0))
    iterations = sweep(case, case.solver(given | {"ksp_rtol": 1e-8}), 21)
    assert 0 < iterations[0] <= most
    assert np.median(iterations[-5:]) == 0


@parallel
def test_the_coarse_grids_follow_a_coefficient():
    case, kappa = refined(lambda mesh: fd.Constant(0.0))
    with options("-pc_type mg -mg_levels_ksp_max_it 3", "mine_"):
        solver = case.solver({"pc_rb_learn": False}, options_prefix="mine")
    assert max(sweep(case, solver, 6, lambda step: kappa.assign(10.0 ** (6 - step)))) <= 12


def test_a_solver_that_is_dropped_is_freed():
    case, _ = refined(lambda mesh: fd.Constant(0.5))
    solver = case.solver({"pc_type": "mg"})
    solver.solve()
    basis = weakref.ref(solver.basis)
    del solver
    gc.collect()
    assert basis() is None


class Schur(fd.AuxiliaryOperatorPC):
    def form(self, pc, test, trial):
        return -trial * test / self.get_appctx(pc)["viscosity"] * dx, None


@pytest.mark.parametrize("velocity", [LU, {"ksp_type": "cg", "ksp_rtol": 1e-2, "pc_type": "sor"}])
@parallel
def test_a_schur_complement_with_an_application_context(velocity, square):
    s = square
    W = fd.VectorFunctionSpace(s.mesh, "CG", 2) * s.V
    (u, p), (v, q), viscosity = fd.TrialFunctions(W), fd.TestFunctions(W), s.mu + s.x / 4
    a = (viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    case = Case(a, s.x * v[1] * dx, [DirichletBC(W.sub(0), 0, (1, 3, 4))], [s.mu])
    given = {
        "ksp_rtol": 1e-8,
        "mat_type": "nest",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "fieldsplit_0": velocity,
        "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "python", "aux_pc_type": "cholesky"},
        "fieldsplit_1_pc_python_type": f"{__name__}.Schur",
    }
    iterations = sweep(case, case.solver(given, appctx={"viscosity": viscosity}), 26)
    assert 0 < iterations[0] <= 35
    assert np.median(iterations[-5:]) == 0


@parallel
def test_multigrid_serves_the_adjoint():
    case, _ = refined(lambda mesh: fd.Function(fd.FunctionSpace(mesh, "R", 0), val=0.3), wind=3)
    (m,) = case.mus
    with set_working_tape(Tape()):
        continue_annotation()
        try:
            case.solver({"pc_type": "mg", "ksp_max_it": 25}).solve()
            J = ReducedFunctional(fd.assemble(case.u**2 * dx), Control(m))
        finally:
            pause_annotation()
        assert taylor_test(J, m.copy(deepcopy=True), m.copy(deepcopy=True)) > 1.9
