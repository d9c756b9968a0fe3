"""ParametricSolver.evaluate, against Firedrake's own solver and assembly."""

import warnings

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, div, dot, dS, ds, dx, exp, grad, inner, interpolate, jump, sin
from firedrake.adjoint import continue_annotation, get_working_tape, pause_annotation

import rbpc
from rbpc.firedrake import ParametricSolver

DIRECT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


class Plate:
    """Two materials, heated within, with a boundary value that is a parameter too."""

    def __init__(self, conductivity=None, **settings):
        self.mesh = fd.UnitSquareMesh(8, 8)
        self.x, self.y = fd.SpatialCoordinate(self.mesh)
        self.V = fd.FunctionSpace(self.mesh, "CG", 1)
        self.u, self.k, self.g = fd.Function(self.V), fd.Constant([1.0, 1.0]), fd.Constant(1.0)
        self.kappa = conditional(self.x < 0.5, self.k[0], exp(self.k[1]))
        kappa = conductivity(self) if conductivity else self.kappa
        trial, test = fd.TrialFunction(self.V), fd.TestFunction(self.V)
        self.a, self.L = kappa * inner(grad(trial), grad(test)) * dx, 5 * self.y * test * dx
        self.bcs = fd.DirichletBC(self.V, self.g * (1 + self.y), 1)
        self.solver = ParametricSolver(
            self.a, self.L, self.u, self.bcs, parameters=[self.k, self.g], **settings
        )

    def assign(self, mu):
        self.k.assign(mu[:2])
        self.g.assign(mu[2])

    def exact(self, mus, outputs):
        problem = fd.LinearVariationalProblem(self.a, self.L, self.u, self.bcs)
        direct, values = fd.LinearVariationalSolver(problem, solver_parameters=DIRECT), []
        for mu in mus:
            self.assign(mu)
            self.u.assign(0)
            direct.solve()
            values.append([fd.assemble(output) for output in outputs])
        return np.array(values)

    def check(self, outputs, references=None, count=200, rtol=1e-6):
        """Insist on right values and gradients, and on u and the parameters as they were."""
        references, mus = references or outputs, points(count)
        self.assign([1, 2, 3])
        self.u.assign(7)
        result = self.solver.evaluate(mus, outputs, rtol=rtol, gradient=True)
        assert [*self.k.values(), float(self.g)] == [1, 2, 3]
        assert (self.u.dat.data_ro == 7).all()
        np.testing.assert_allclose(result.values[-4:], self.exact(mus[-4:], references), rtol=rtol)
        assert (result.errors <= rtol * abs(result.values)).all()
        steps = 1e-5 * np.eye(3)
        up, down = (self.exact(mus[-1] + sign * steps, references) for sign in (1, -1))
        scale = abs(result.values[-1, :, None])
        assert (abs(result.gradients[-1] - (up - down).T / 2e-5) <= 1e-4 * scale).all()


def points(count):
    return np.random.default_rng(0).uniform(0.3, 2, (count, 3))


@pytest.fixture
def plate():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "rbpc")
        yield Plate()


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return fd.COMM_WORLD.bcast([str(w.message) for w in caught if "rbpc" in str(w.message)])


@pytest.mark.parallel([1, 2, 3])
def test_linear_and_quadratic_forms_need_few_solves(plate):
    u, n = plate.u, fd.FacetNormal(plate.mesh)
    plate.check(
        [
            u * ds(2),
            plate.kappa * dot(grad(u), n) * ds(1),
            (u - plate.g * sin(3 * plate.x)) ** 2 * dx + plate.k[0] ** 2 * u * ds(3),
            jump(grad(u), n) ** 2 * dS,
        ]
    )
    assert plate.solver.stats.solves - plate.solver.stats.hits < 60
    assert len(plate.solver.basis) == 0


@pytest.mark.parallel([1, 2])
def test_values_at_points(plate):
    u = plate.u
    one, two = (
        fd.FunctionSpace(fd.VertexOnlyMesh(plate.mesh, where), "DG", 0)
        for where in ([(0.7, 0.33)], [(0.1, 0.2), (0.9, 0.8)])
    )
    misfit = (interpolate(u, two) - plate.g) ** 2 * dx(two.mesh())
    point, mean = interpolate(u, one), fd.assemble(fd.TestFunction(plate.V) * dx)
    plate.check([point, misfit, mean], [point * dx(one.mesh()), misfit, u * dx])


def test_any_function_of_a_point_value_is_assembled():
    plate = Plate()
    points = fd.VertexOnlyMesh(plate.mesh, [(0.7, 0.33)])
    output = interpolate(plate.u, fd.FunctionSpace(points, "DG", 0)) ** 3 * dx(points)
    assert len(warnings_of(lambda: plate.check([output], count=4))) == 1


def test_a_second_call_assembles_nothing_unless_an_input_has_changed(plate):
    weight, level = fd.Function(plate.V).assign(1), fd.Constant(1.0)

    def values():
        return plate.solver.evaluate(points(50), [level * weight * plate.u * dx]).values

    first, assemblies = values(), plate.solver._problem.assemblies
    before = assemblies.total()
    np.testing.assert_allclose(values(), first, rtol=2e-6)
    assert assemblies.total() == before
    weight.dat.data[:] = 2
    np.testing.assert_allclose(values(), 2 * first, rtol=2e-6)
    level.assign(3)
    np.testing.assert_allclose(values(), 6 * first, rtol=2e-6)


@pytest.mark.parallel([1, 2])
def test_any_other_form_is_assembled_with_one_warning():
    plate = Plate()
    outputs = [abs(plate.u - 2) * dx, plate.u * ds(2)]
    (text,) = warnings_of(lambda: [plate.check(outputs, count=5, rtol=r) for r in (1e-6, 1e-10)])
    assert "output 0" in text
    assert len(plate.solver.basis) == 0


@pytest.mark.parametrize(
    "integrand", [lambda u: u**3, lambda u: 1 / u, lambda u: conditional(u > 2, u, 0)]
)
def test_a_form_of_another_degree_is_not_taken_for_quadratic(integrand):
    plate = Plate()
    outputs = [integrand(plate.u) * dx]
    assert len(warnings_of(lambda: plate.solver.evaluate(np.empty((0, 3)), outputs))) == 1


def test_a_problem_that_is_not_affine_is_solved_with_one_warning():
    plate = Plate(lambda p: exp(p.k[0] * p.x) + p.k[1])
    (text,) = warnings_of(lambda: plate.check([plate.u * ds(2)], count=5))
    assert "not affine" in text


def test_terms_that_cancel_give_way_to_assembly():
    plate = Plate(lambda p: 1 + (p.k[0] - 1) * conditional(p.x > 0.5, 1, 0))
    mus, outputs, results = [[1e-13, 0, 1], [1, 0, 1]], [plate.u * ds(2)], []
    assert len(warnings_of(lambda: results.append(plate.solver.evaluate(mus, outputs)))) == 1
    np.testing.assert_allclose(results[0].values, plate.exact(mus, outputs), rtol=1e-6)


def test_a_preconditioner_of_firedrakes_follows_the_samples():
    hosted = {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC"}
    plate = Plate(solver_parameters=hosted | {"assembled_pc_type": "lu"})
    plate.check([plate.u * ds(2)], count=30)
    assert plate.solver.stats.iterations < 8 * (plate.solver.stats.solves - plate.solver.stats.hits)


@pytest.mark.parallel([1, 2])
def test_the_fields_of_a_singular_saddle_point():
    mesh = fd.UnitSquareMesh(4, 4)
    x, _ = fd.SpatialCoordinate(mesh)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (u, p), (v, q), w, nu = (
        fd.TrialFunctions(W),
        fd.TestFunctions(W),
        fd.Function(W),
        fd.Constant(1.0),
    )
    a = ((1 + nu * x) * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    bcs = [fd.DirichletBC(W.sub(0), 0, (1, 2, 3)), fd.DirichletBC(W.sub(0), (x * (1 - x), 0), 4)]
    constants = fd.MixedVectorSpaceBasis(
        W, [W.sub(0), fd.VectorSpaceBasis(constant=True, comm=W.comm)]
    )
    solver = ParametricSolver(a, 0, w, bcs, parameters=[nu], nullspace=constants)
    velocity, pressure = w.subfunctions
    outputs = [x * velocity.sub(1) * dx, fd.split(w)[1] * ds(2), inner(velocity, velocity) * dx]
    points = fd.VertexOnlyMesh(mesh, [(0.3, 0.6)])
    outputs += [pressure**2 * dx, interpolate(w[0], fd.FunctionSpace(points, "DG", 0)) * dx(points)]
    mus = np.linspace(0, 9, 100)
    result = solver.evaluate(mus, outputs, rtol=1e-5)
    assert solver.stats.solves - solver.stats.hits < 60
    outputs[0] = x * velocity[1] * dx  # In parallel, Firedrake cannot assemble a component's view.
    for number in (0, 41, 99):
        nu.assign(mus[number])
        solver.solve()
        np.testing.assert_allclose(result.values[number], [*map(fd.assemble, outputs)], rtol=1e-5)


def test_nothing_is_recorded_on_the_tape(plate):
    blocks = len(get_working_tape().get_blocks())
    continue_annotation()
    try:
        plate.solver.evaluate(points(3), [plate.u * ds(2)])
    finally:
        pause_annotation()
    assert len(get_working_tape().get_blocks()) == blocks


@pytest.mark.parallel([1, 2])
def test_bad_input_is_named_and_changes_nothing(plate):
    u, good = plate.u, plate.u * ds(2)
    other = fd.FunctionSpace(plate.mesh, "DG", 0)
    spoilt = fd.Function(plate.V).assign(np.nan)
    singular = np.vstack([points(20), [0, 1, 1]])
    cases = [
        (points(3)[:, :2], [good], ValueError, r"\(samples, 3\)"),
        ([[1, 1, 1], [1, np.nan, 1]], [good], ValueError, "sample 1"),
        ([[1, 1, 1], [1, 1e9, 1]], [good], ValueError, "sample 1"),
        (points(3), [good, u], TypeError, "output 1"),
        (points(3), [good, fd.TestFunction(plate.V) * dx], TypeError, "output 1"),
        (points(3), [good, fd.Function(other) * dx], ValueError, "output 1 depends neither"),
        (points(3), [good, fd.Cofunction(other.dual())], ValueError, "output 1.*another space"),
        (points(3), [good, interpolate(u, other)], ValueError, "output 1 has 128 values"),
        (
            points(3),
            [good, fd.Function(plate.V, val=u.dat) * u * dx],
            ValueError,
            "output 1.*shares",
        ),
        (points(3), [good, spoilt * u * ds(2)], ValueError, "output 1.*NaN"),
        (singular, [good], (rbpc.ConvergenceError, ValueError), "sample 20"),
    ]
    plate.solver.solve()
    before = u.dat.data_ro.copy()
    for mus, outputs, kind, text in cases:
        with pytest.raises(kind, match=text):
            plate.solver.evaluate(mus, outputs)
        assert [*plate.k.values(), float(plate.g), len(plate.solver.basis)] == [1, 1, 1, 1]
        assert (u.dat.data_ro == before).all()
    plate.check([good], count=20)
