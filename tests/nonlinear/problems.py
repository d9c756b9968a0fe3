"""Small nonlinear programs on a grid, written as a petsc4py user would, on any number of ranks."""

import itertools
from collections import Counter

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from support import options, to_array, to_mat, to_vec

RBSNES = "-snes_type python -snes_python_type rbpc.RBSNES"
EXACT = "-ksp_type preonly -pc_type redundant"
ITERATIVE = "-ksp_type gmres -ksp_pc_side right -pc_type bjacobi"

_prefixes = itertools.count()


class Diffusion:
    """−div((1 + growth·|∇u|²)·∇u) + reaction(u) = load, by differences on a square grid.

    ``boundary`` is ``"left out"`` (the start holds its values, and F is zero there, as in
    Firedrake), ``"enforced"``, ``"penalty"``, or ``"none"``, which leaves constants undetermined.
    """

    def __init__(self, shape=(12, 5), boundary="enforced"):
        self.boundary, self.size = boundary, shape[0] * shape[1]
        numbers = np.arange(self.size).reshape(shape)
        self.x, self.y = (np.indices(shape).reshape(2, -1) + 0.5) / np.array(shape)[:, None]
        tails = np.concatenate([numbers[:-1].ravel(), numbers[:, :-1].ravel()])
        heads = np.concatenate([numbers[1:].ravel(), numbers[:, 1:].ravel()])
        self._edges, self._h = (tails, heads), 1 / shape[0]
        self.fixed = np.zeros(self.size, bool)
        self.fixed[numbers[0]] = boundary != "none"
        diagonal = np.arange(self.size)
        self._rows = np.concatenate([tails, heads, tails, heads, diagonal])
        self._columns = np.concatenate([tails, heads, heads, tails, diagonal])
        self._pairs, self._places = np.unique(
            self._rows * self.size + self._columns, return_inverse=True
        )
        self.set([0.5, 0.5])

    def set(self, mu):
        """Take two parameters between 0 and 1."""
        self.growth, self.value = 0.02 + 0.1 * mu[0], 0.1 + 0.2 * mu[1]
        self.load = 2 * (1 + mu[1] * self.x + 0.5 * np.sin(3 * self.y))
        if self.boundary == "none":
            self.load = 8 * (self.load - self.load.mean())

    def reaction(self, u):
        """Its value and its derivative."""
        return (0 * u, 0 * u) if self.boundary == "none" else (0.3 * u**3, 0.9 * u**2)

    def residual(self, u):
        tails, heads = self._edges
        slope = (u[heads] - u[tails]) / self._h
        flux = (1 + self.growth * slope**2) * slope / self._h
        r = self.reaction(u)[0] - self.load
        np.add.at(r, heads, flux)
        np.add.at(r, tails, -flux)
        if self.boundary == "penalty":
            return r + 1e25 * self.fixed * (u - self.value)
        return np.where(self.fixed, (u - self.value) * (self.boundary == "enforced"), r)

    def jacobian(self, u):
        tails, heads = self._edges
        stiffness = (1 + 3 * self.growth * ((u[heads] - u[tails]) / self._h) ** 2) / self._h**2
        diagonal = self.reaction(u)[1] + 1e25 * self.fixed * (self.boundary == "penalty")
        values = np.concatenate([stiffness, stiffness, -stiffness, -stiffness, diagonal])
        if self.boundary in ("left out", "enforced"):
            values[self.fixed[self._rows]] = 0
            values[-self.size :][self.fixed] = 1
        summed = np.zeros(len(self._pairs), values.dtype)
        np.add.at(summed, self._places, values)
        starts = np.searchsorted(self._pairs, np.arange(self.size + 1) * self.size)
        return scipy.sparse.csr_matrix((summed, self._pairs % self.size, starts))

    def start_from(self, u):
        """The start that the program makes of u."""
        return np.where(self.fixed, self.value, u) if self.boundary == "left out" else u


class Linear(Diffusion):
    def set(self, mu):
        super().set(mu)
        self.growth, self._sink = 0.0, 3 * np.exp(-8 * (self.x - mu[0]) ** 2)

    def reaction(self, u):
        return self._sink * u, self._sink + 0 * u


class Bistable(Diffusion):
    """Allen-Cahn with a bias, which has two stable solutions where the bias is small."""

    def __init__(self, shape=(10, 2), boundary="none", strength=10.0, bias=0.6):
        self._strength, self._bias = strength, bias
        super().__init__(shape, boundary)

    def set(self, mu):
        self.growth, self.value = 0.0, 0.0
        self._depth = self._strength * (1 + mu[0])
        self.load = self._depth * self._bias * (2 * mu[1] - 1) * (1 + 0.5 * (self.x - 0.5))

    def reaction(self, u):
        return self._depth * (u**3 - u), self._depth * (3 * u**2 - 1)


class Program:
    """A SNES for a problem, set from the options in ``text``, with counts of its callbacks' calls.

    ``prepare(program)`` runs before the options are read.
    """

    def __init__(self, problem, text, prepare=None, mat_type="aij", comm=PETSc.COMM_WORLD):
        self.problem, self.calls = problem, Counter()
        self.x = to_vec(np.zeros(problem.size), comm=comm)
        self.own = slice(*self.x.getOwnershipRange())
        self.J = to_mat(problem.jacobian(np.zeros(problem.size)), comm=comm)
        self.J = self.J if mat_type == "aij" else self.J.convert(mat_type)
        if problem.boundary == "none" and not isinstance(problem, Bistable):
            self.J.setNullSpace(PETSc.NullSpace().create(constant=True))
        self.snes = snes = PETSc.SNES().create(comm)
        snes.setOptionsPrefix(f"nonlinear{next(_prefixes)}_")
        snes.setFunction(self.residual, self.x.duplicate())
        snes.setJacobian(self.jacobian, self.J)
        self.text = text
        if prepare:
            prepare(self)
        with self.options():
            snes.setFromOptions()

    def options(self):
        return options(self.text, self.snes.getOptionsPrefix())

    @property
    def context(self):
        return self.snes.getPythonContext()

    def residual(self, snes, x, f):
        self.calls["residuals"] += 1
        self.last_point = to_array(x)
        f.array[:] = self.problem.residual(self.last_point)[self.own]

    def jacobian(self, snes, x, J, P):
        self.calls["jacobians"] += 1
        rows = self.problem.jacobian(to_array(x))[self.own]
        P.setValuesCSR(*(a.astype(PETSc.IntType) for a in (rows.indptr, rows.indices)), rows.data)
        P.assemble()
        if J != P:
            J.assemble()

    def solve(self, mu=None, start=None, b=None):
        """Solve from ``start``, by default the last solution, and return the whole solution."""
        if mu is not None:
            self.problem.set(mu)
        self.start = self.problem.start_from(to_array(self.x) if start is None else start)
        self.x.array[:] = self.start[self.own]
        self.calls.clear()
        with self.options():
            self.snes.solve(b, self.x)
        return to_array(self.x)

    def reduction(self, u):
        """The true residual of u, relative to that of the last start."""
        residual = self.problem.residual
        return np.linalg.norm(residual(u)) / np.linalg.norm(residual(self.start))

    def sweep(self, mus, start=None):
        """Solve for each of ``mus``, insist on the tolerance, and return the calls of each."""
        calls = []
        for mu in mus:
            u = self.solve(mu, start)
            assert self.snes.getConvergedReason() > 0
            assert self.reduction(u) <= 1e-8
            calls.append(self.calls.copy())
        return calls


def learned(problem=None, text=EXACT, solves=60, **settings):
    """A program under RBSNES that has come to know a line of parameters."""
    program = Program(problem or Diffusion(), f"{RBSNES} -snes_stol 0 {text}", **settings)
    program.sweep(line(solves))
    return program


def line(count, seed=0):
    """Parameters on a line, which take few solves to learn."""
    return [(t, 1 - t) for t in np.random.default_rng(seed).uniform(size=count)]


def total(calls, name):
    return sum(call[name] for call in calls)


def distance(u, reference):
    return np.linalg.norm(u - reference) / np.linalg.norm(reference)
