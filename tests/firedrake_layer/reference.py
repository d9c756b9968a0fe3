"""Small meshes, and what Firedrake itself makes of a problem."""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np
import pytest
from firedrake import assemble, dx, grad, inner

from rbpc.firedrake import ParametricSolver

RTOL = 1e-10


class Square:
    """Linear elements on the unit square. If ``halved``, it has the subdomains 1 and 2."""

    def __init__(self, cells=6, comm=fd.COMM_WORLD, halved=False):
        self.mesh = fd.UnitSquareMesh(cells, cells, comm=comm)
        if halved:
            flags, left = (
                fd.FunctionSpace(self.mesh, "DG", 0),
                fd.SpatialCoordinate(self.mesh)[0] < 0.5,
            )
            halves = [
                fd.Function(flags).interpolate(fd.conditional(left, k, 1 - k)) for k in (1, 0)
            ]
            self.mesh = fd.RelabeledMesh(self.mesh, halves, [1, 2])
        self.x, self.y = fd.SpatialCoordinate(self.mesh)
        self.V, self.u, self.v = self.space(fd.FunctionSpace(self.mesh, "CG", 1))
        self.laplace = inner(grad(self.u), grad(self.v))
        self.mu, self.nu = fd.Constant(0.5, name="mu"), fd.Constant(0.3, name="nu")

    @staticmethod
    def space(V):
        return V, fd.TrialFunction(V), fd.TestFunction(V)

    def wall(self, value=0):
        return [fd.DirichletBC(self.V, value, 1)]

    def plain(self, **changes):
        """Diffusion with κ = 1 + μ·x, or a variation of it."""
        a = (1 + self.mu * self.x) * self.laplace * dx
        return Case(**{"a": a, "L": self.v * dx, "bcs": self.wall(), "mus": [self.mu]} | changes)


@dataclass
class Case:
    """A problem, and how many matrices and vectors it should split into."""

    a: object
    L: object
    bcs: list
    mus: list
    terms: tuple = ()
    u: object = field(default=None)

    def __post_init__(self):
        self.V = self.a.arguments()[0].function_space()
        self.u = fd.Function(self.V) if self.u is None else self.u

    def solver(self, options=None, **settings):
        settings["solver_parameters"] = {"ksp_rtol": RTOL} | (options or {})
        return ParametricSolver(self.a, self.L, self.u, self.bcs, parameters=self.mus, **settings)

    def draw(self, seed):
        """Give the parameters random values between 0.1 and 0.45, and return them."""
        generator = np.random.default_rng(seed)
        for mu in self.mus:
            mu.dat.data[...] = generator.uniform(0.1, 0.45, mu.dat.data.shape)
        return np.concatenate([mu.dat.data_ro.ravel() for mu in self.mus])

    def check(self, solver):
        """Solve; compare u with a direct solve, and the residual with a recomputed one."""
        load = fd.Cofunction(self.V.dual()) if isinstance(self.L, int) else self.L
        # The solver comes first, so that it gets no help from Firedrake's halo exchanges.
        before = self.u.copy(deepcopy=True)
        result = solver.solve()
        found = self.u.copy(deepcopy=True)
        self.u.assign(before)
        load, exact = assemble(load), fd.Function(self.V)
        fd.solve(assemble(self.a, bcs=self.bcs, mat_type="aij"), exact, load)
        assert norm(values(found) - values(exact)) <= 1e-7 * norm(values(exact))
        residual = self.residual(found, load)
        assert residual <= RTOL
        assert result.residual == pytest.approx(residual, rel=0.05, abs=RTOL / 100)
        self.u.assign(found)
        return result

    def residual(self, u, load):
        """The relative residual, with each Dirichlet row scaled by its diagonal entry."""
        A = assemble(self.a, mat_type="aij").petscmat
        g, marker = fd.Function(self.V), fd.Function(self.V).assign(1)
        for bc in self.bcs:
            bc.apply(g)
            bc.zero(marker)
        free = values(marker) == 1
        scale = max(np.abs(values(g)).max(initial=0), 1e-300)
        np.testing.assert_allclose(values(u)[~free], values(g)[~free], rtol=0, atol=1e-15 * scale)

        def defect(function):
            with function.dat.vec_ro as x:
                return values(load) - (A @ x).array_r

        rhs = np.where(free, defect(g), A.getDiagonal().array_r * values(g))
        return norm(defect(u)[free]) / norm(rhs)


def values(function):
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def norm(local):
    return np.sqrt(fd.COMM_WORLD.allreduce(local @ local))


def direct(case, form_compiler_parameters=None, **null_spaces):
    """Firedrake's solution by MUMPS."""
    exact, options = fd.Function(case.V), {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    options |= {"ksp_type": "preonly", "mat_mumps_icntl_14": 200}
    options |= {"mat_mumps_icntl_24": 1} if null_spaces else {}
    problem = fd.LinearVariationalProblem(
        case.a, case.L, exact, case.bcs, form_compiler_parameters=form_compiler_parameters
    )
    fd.LinearVariationalSolver(problem, solver_parameters=options, **null_spaces).solve()
    return exact


def assert_fields_agree(found, exact, rtol):
    for ours, theirs in zip(found.dat, exact.dat, strict=True):
        difference = ours.data_ro - theirs.data_ro
        assert norm(difference.ravel()) <= rtol * norm(theirs.data_ro.ravel())
