"""Every kind of form, against Firedrake's direct solve and a recomputed residual."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, avg, conditional, dS, ds, dx, exp, grad, inner, jump
from firedrake_layer.reference import RTOL, Case, Square, norm, values

import rbpc
from rbpc.firedrake import NotAffineError, affine_system
from rbpc.firedrake._symbolic import split

pytestmark = pytest.mark.filterwarnings("error:rbpc", "ignore:.*a shape derivative")
parallel = pytest.mark.parallel([1, 2])


def sums_products_and_quotients(s):
    kappa = (1 + s.mu * s.x) ** 2 + s.y / (s.nu * (1 + s.x))
    return Case(kappa * s.laplace * dx, s.mu / s.nu * s.v * dx, s.wall(), [s.mu, s.nu], (4, 1))


def shared_coefficients(s):
    a = (s.mu * s.nu * s.x + 2 * s.nu * s.y * s.mu) * s.laplace * dx
    a += s.nu * (s.mu * s.u) * s.v * ds
    return Case(a, (s.mu + s.mu**2 / s.mu * s.x) * s.v * dx, s.wall(), [s.mu, s.nu], (1, 1))


def functions_of_the_parameters(s):
    unnamed = Constant(2.0)
    kappa = exp(unnamed * s.mu) + fd.max_value(s.mu, s.nu) * s.x + s.nu**0.5 * exp(s.y)
    source = conditional(s.mu > 0.3, s.x / fd.sqrt(s.mu - 0.3), s.y)
    return Case(kappa * s.laplace * dx, source * s.v * dx, s.wall(), [s.mu, s.nu], (3, 2))


def tensor_parameters(s):
    diagonal, wind = Constant([1.0, 1.0]), Constant([[1.0, 0.0], [0.0, 1.0]])
    turn = fd.as_matrix([[fd.cos(s.mu), -fd.sin(s.mu)], [fd.sin(s.mu), fd.cos(s.mu)]])
    K = turn * fd.inv(fd.diag(diagonal)) * turn.T
    L = inner(wind * fd.as_vector([s.x, 1]), grad(s.v)) * dx + diagonal[1] * s.v * dx
    return Case(inner(K * grad(s.u), grad(s.v)) * dx, L, s.wall(), [diagonal, s.mu, wind])


def real_space(s):
    R = fd.FunctionSpace(s.mesh, "R", 0)
    r, unnamed = fd.Function(R, val=1.0), fd.Function(R, val=2.0)
    a = inner(grad(r * s.u), grad(s.v)) * dx + exp(r * unnamed) * s.u * s.v * dx
    return Case(a, s.v * dx, s.wall(r), [r], (2, 3))


def conditionals_on_space(s):
    material = conditional(s.x < 0.5, s.mu, conditional(s.y < 0.5, s.nu, 1))
    return Case(s.laplace / (1 + material) * dx, s.v * dx, s.wall(), [s.mu, s.nu], (3, 1))


def subdomains_and_facets(_):
    s = Square(halved=True)
    # The estimated degree differs from term to term, and between the subdomains.
    a = exp(s.x) * s.laplace * dx + s.mu * exp(s.x * s.y) * s.laplace * dx(1)
    a += s.nu * s.u * s.v * ds((2, 3))
    return Case(a, s.mu * s.v * ds(4) + s.v * dx(2), [], [s.mu, s.nu], (3, 2))


def interior_penalty(s):
    _, u, v = s.space(fd.FunctionSpace(s.mesh, "DG", 1))
    n = fd.FacetNormal(s.mesh)
    half = fd.Function(fd.FunctionSpace(s.mesh, "DG", 0)).interpolate(s.x)
    kappa = conditional(half < 0.5, s.mu, 1)
    harmonic = 2 * kappa("+") * kappa("-") / (kappa("+") + kappa("-"))
    flux = inner(avg(grad(u)), jump(v, n)) + inner(avg(grad(v)), jump(u, n))
    a = (kappa * inner(grad(u), grad(v)) + u * v) * dx
    return Case(a + harmonic * (100 * jump(u) * jump(v) - flux) * dS, s.x * v * dx, [], [s.mu])


def elasticity(s):
    V, u, v = s.space(fd.VectorFunctionSpace(s.mesh, "CG", 1))
    E, nu, pull = 2e11 * s.mu, s.nu, Constant([1.0, 1.0])
    strain = fd.sym(grad(u))
    stress = E / (1 + nu) * strain + E * nu / ((1 + nu) * (1 - 2 * nu)) * fd.tr(
        strain
    ) * fd.Identity(2)
    bcs = [DirichletBC(V, 1e-3 * pull, 1), DirichletBC(V.sub(1), 1e-3 * s.mu * s.x, 3)]
    return Case(inner(stress, grad(v)) * dx, 1e8 * v[0] * ds(2), bcs, [s.mu, s.nu, pull])


def mixed_space(s):
    W = s.V * s.V
    (u, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
    a = exp(s.x) * inner(grad(u), grad(v)) + inner(grad(p), grad(q)) + s.mu * (u - p) * (v - q)
    bcs = [DirichletBC(W.sub(0), s.mu, 1), DirichletBC(W.sub(1), 1, 2)]
    return Case(a * dx, q * dx, bcs, [s.mu], (2, 3))


def boundary_values(s):
    given = fd.Function(s.V).interpolate(2 + s.x)
    bcs = [*s.wall((1 - s.nu) * s.y + s.nu * fd.cos(s.y)), DirichletBC(s.V, given, 3)]
    return s.plain(bcs=bcs, mus=[s.mu, s.nu], terms=(2, 6))


def literal_values_on_a_vector_space(s):
    V, u, v = s.space(fd.VectorFunctionSpace(s.mesh, "CG", 1))
    bcs = [DirichletBC(V, (s.mu, 1), 1), DirichletBC(V, 0, 3), DirichletBC(V, 2.0, 4)]
    return Case(inner(grad(u), grad(v)) * dx, 0, bcs, [s.mu], (1, 2))


def no_load(s):
    return s.plain(L=0, bcs=[*s.wall(s.nu), DirichletBC(s.V, 0, 2)], mus=[s.mu, s.nu], terms=(2, 2))


def cofunctions(s):
    load = fd.assemble(s.x * s.v * dx)
    return s.plain(L=s.nu * load + s.v * dx, mus=[s.mu, s.nu], terms=(2, 2))


def derivatives(s):
    """The solution is named in these forms, though they do not depend on it."""
    u = fd.Function(s.V)
    energy = ((1 + s.mu * s.x) * inner(grad(u), grad(u)) / 2 - s.nu * u) * dx
    a, L = fd.derivative(fd.derivative(energy, u), u), fd.derivative(s.nu * u * dx, u)
    return Case(a, L, s.wall(), [s.mu, s.nu], (2, 1), u)


KINDS = [
    derivatives,
    sums_products_and_quotients,
    shared_coefficients,
    functions_of_the_parameters,
    tensor_parameters,
    real_space,
    conditionals_on_space,
    subdomains_and_facets,
    interior_penalty,
    elasticity,
    mixed_space,
    boundary_values,
    literal_values_on_a_vector_space,
    no_load,
    cofunctions,
]


@pytest.mark.parametrize("kind", KINDS)
@parallel
def test_solution_and_residual(kind, square, assemblies):
    case = kind(square)
    solver = case.solver()
    case.check(solver)
    assemblies.clear()
    for seed in (1, 2, 3):
        case.draw(seed)
        case.check(solver)
    assert case.check(solver).iterations == 0
    assert assemblies == []


@pytest.mark.parametrize("kind", KINDS)
@parallel
def test_affine_system(kind, square):
    case = kind(square)
    before = case.draw(0)
    system = affine_system(case.a, case.L, case.mus, case.bcs)
    if case.terms:
        assert (len(system.matrices), len(system.vectors)) == case.terms
    assert len({A.getInfo()["nz_used"] for A in system.matrices}) == 1
    assert list(np.concatenate([mu.dat.data_ro.ravel() for mu in case.mus])) == list(before)

    mu = case.draw(1)
    case.solver().solve()
    case.draw(2)
    A = system.matrix(mu)
    assert A.isSymmetric(1e-12 * A.norm())
    x = rbpc.Solver(system, rtol=RTOL).solve(mu).x
    assert norm(x.array_r - values(case.u)) <= 1e-8 * x.norm()


@pytest.mark.parametrize("scale", [1e-9, 1e11])
@parallel
def test_the_scale_of_the_coefficient_does_not_matter(scale, square):
    size = Constant(1.0)
    plain = square.plain()
    case = square.plain(a=size * plain.a, L=size * plain.L, bcs=square.wall(square.y))
    reference = case.check(case.solver())
    size.assign(scale)
    scaled = case.check(case.solver())
    assert scaled.iterations == reference.iterations


@parallel
def test_conditions_may_pin_unknowns_that_no_integral_reaches():
    square = Square(halved=True)

    class RightHalf(DirichletBC):
        x = fd.Function(square.V).interpolate(square.x)
        nodes = np.flatnonzero(x.dat.data_ro_with_halos > 0.49)

    a = square.mu * square.laplace * dx(1)
    case = Case(a, 0, [RightHalf(square.V, square.nu, 2)], [square.mu, square.nu])
    case.solver().solve()
    assert values(case.u) == pytest.approx(0.3, rel=1e-8)


@parallel
def test_what_is_not_a_parameter_keeps_its_value_in_the_system(square):
    case = square.plain(a=exp(square.nu * square.mu) * square.laplace * dx)
    system = affine_system(case.a, case.L, case.mus, case.bcs)
    square.nu.assign(5)
    assert system.theta(np.array([2.0])) == pytest.approx([np.exp(0.6)])


@pytest.mark.parametrize(
    ("coefficient", "shown"),
    [
        (lambda s: exp(s.mu * s.x), r"exp\(.*mu.*x\[0\]|exp\(.*x\[0\].*mu"),
        (lambda s: 1 / (s.mu + s.x), r"1 / \(.*mu"),
        (lambda s: conditional(s.x < s.mu, 1, 2), r"x\[0\].* < .*mu"),
    ],
)
@parallel
def test_a_form_that_is_not_affine_is_shown(coefficient, shown, square):
    with pytest.raises(NotAffineError, match=shown):
        affine_system(coefficient(square) * square.laplace * dx, 0, [square.mu])


@parallel
def test_a_shape_derivative_as_the_load(square):
    _, u, v = square.space(square.mesh.coordinates.function_space())
    X = fd.SpatialCoordinate(square.mesh)
    L = fd.derivative((inner(X, X) - square.mu) * dx, X, v)
    case = Case((square.mu * inner(grad(u), grad(v)) + inner(u, v)) * dx, L, [], [square.mu])
    solver = case.solver()
    for seed in range(2):
        case.draw(seed)
        case.check(solver)


@parallel
def test_too_many_terms_are_refused(square):
    mus = [Constant(1.0) for _ in range(12)]
    kappa = exp(sum(conditional(square.x < k / 12, mu, 0) for k, mu in enumerate(mus)))
    with pytest.raises(NotAffineError, match="more than 200"):
        affine_system(kappa * square.laplace * dx, 0, mus)


@parallel
def test_a_wrong_split_is_caught_even_where_a_parameter_is_zero(square, monkeypatch):
    right = split.Selector.sum
    monkeypatch.setattr(
        split.Selector, "sum", lambda self, terms: right(self, dict([min(terms.items())]))
    )
    case = square.plain()
    square.mu.assign(0)
    with pytest.raises(NotAffineError, match="terms of a differ from a direct assembly"):
        affine_system(case.a, case.L, case.mus, case.bcs)


@parallel
def test_bad_problems(square):
    s, case = square, square.plain()
    other = fd.FunctionSpace(s.mesh, "DG", 0)
    good = {"a": case.a, "L": case.L, "parameters": [s.mu], "bcs": case.bcs}
    for change, kind, message in [
        ({"a": case.L}, TypeError, "a must be a bilinear form"),
        ({"a": s.u * fd.TestFunction(other) * dx}, ValueError, "spaces differ"),
        ({"L": case.a}, TypeError, "L must be a linear form"),
        ({"L": fd.TestFunction(other) * dx}, ValueError, "different test spaces"),
        ({"L": fd.action(fd.assemble(case.a), case.u)}, TypeError, "assemble it first"),
        ({"parameters": s.mu}, TypeError, "must be a list"),
        ({"parameters": [0.5]}, TypeError, "parameter 0 must be a Constant"),
        ({"parameters": [case.u]}, TypeError, "in the Real space"),
        ({"parameters": [s.mu, s.mu]}, ValueError, "mu, is listed twice"),
        ({"bcs": [0]}, TypeError, "must be a DirichletBC"),
        ({"bcs": DirichletBC(other, 0, 1)}, ValueError, "another space"),
        ({"bcs": s.wall(fd.Function(s.V).assign(np.nan))}, ValueError, "NaN .* boundary values"),
    ]:
        with pytest.raises(kind, match=message):
            affine_system(**good | change)
    with pytest.raises(ValueError, match="must hold 1 numbers, the values of mu"):
        affine_system(**good).matrix([1, 2])
