"""The learning preconditioner under Firedrake's own solvers."""

import firedrake as fd
import pytest
from firedrake_layer.reference import Square, norm, values
from support import counting

pytestmark = pytest.mark.filterwarnings("error:rbpc", "ignore:.*add -pc_rb_share")
parallel = pytest.mark.parallel([1, 2])

RBPC = {"ksp_rtol": 1e-8, "pc_type": "python", "pc_python_type": "rbpc.RBIPC"}


@pytest.fixture
def case():
    s = Square(16)
    return s.plain(bcs=s.wall(1 + s.mu * s.y))


def assert_solved(case):
    exact = fd.Function(case.V)
    fd.solve(case.a == case.L, exact, case.bcs)
    assert norm(values(case.u) - values(exact)) <= 1e-6 * norm(values(exact))


@pytest.mark.parametrize("method", [{"ksp_type": "cg"}, {}], ids=["cg", "default"])
@pytest.mark.parametrize("zeroed", [True, False])
@parallel
def test_solver_parameters(zeroed, method, case):
    problem = fd.LinearVariationalProblem(case.a, case.L, case.u, case.bcs)
    solver = fd.LinearVariationalSolver(problem, solver_parameters=RBPC | method)
    iterations, pc = [], solver.snes.ksp.pc.getPythonContext()
    for seed in range(25):
        case.draw(seed)
        if zeroed:
            case.u.zero()
        before = pc.extra_iterations
        solver.solve()
        iterations.append(solver.snes.ksp.getIterationNumber() + pc.extra_iterations - before)
        if seed % 6 == 0:
            assert_solved(case)
    assert sum(iterations[-10:]) < iterations[0]


@pytest.mark.parametrize("shared", [True, False])
@parallel
def test_a_loop_over_solve(shared, case):
    given = RBPC | {"ksp_type": "cg"} | ({"pc_rb_share": "loop"} if shared else {})
    products = []
    for seed in range(15):
        case.draw(seed)
        case.u.zero()
        with counting("MatMult") as count:
            fd.solve(case.a == case.L, case.u, case.bcs, solver_parameters=given)
        products += count
    assert_solved(case)
    assert (products[-1] < products[0] / 5) == shared
