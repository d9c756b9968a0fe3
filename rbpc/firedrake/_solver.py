"""A variational solver for many values of the parameters."""

from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd
from numpy.typing import ArrayLike
from pyadjoint import annotate_tape

from rbpc._affine.greedy import from_samples, greedy
from rbpc._affine.sampling import sample
from rbpc._affine.solver import Result
from rbpc._affine.system import AffineSystem
from rbpc._basis.basis import Basis
from rbpc.firedrake._checkpoint import laid_out
from rbpc.firedrake._dirichlet import Dirichlet
from rbpc.firedrake._expansion import NotAffineError
from rbpc.firedrake._parameters import is_uniform, values_of
from rbpc.firedrake._problem import Problem
from rbpc.firedrake._routes import ByAssembly, FromTerms
from rbpc.firedrake._settings import PREFIX, Settings
from rbpc.firedrake._split import Split
from rbpc.firedrake._system import AssembledTerms
from rbpc.firedrake._watch import Watch


class ParametricSolver:
    """Like ``LinearVariationalSolver``: assign the parameters, call `solve`, read ``u``.

    It splits the forms into affine terms and learns a basis from its solves, so that later ones
    need neither assembly nor iterations. If anything else in the problem changes, or the forms
    are not affine, it assembles, and solves with the learning preconditioner on the same basis.
    Construction and every method are collective.

    Args:
        a: A symmetric positive definite bilinear form.
        L: A linear form, a Cofunction, a sum of these, or 0.
        u: The Function that receives the solution.
        bcs: A DirichletBC or several.
        parameters: The Constants, or Functions in the Real space, that will vary.
        solver_parameters: ``ksp_rtol`` (1e-8, on the true residual), ``ksp_max_it`` and
            ``pc_rb_*``. An algebraic ``pc_type`` becomes the smoother. What has no effect is
            named in a warning.
        options_prefix: The prefix of the same options on the command line, which take precedence.
        near_nullspace: A ``VectorSpaceBasis`` for algebraic multigrid.
        basis: One to start from, as `load_basis` gives it. It grows in place.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        u: Any,
        bcs: Any = None,
        *,
        parameters: Iterable[Any],
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        near_nullspace: Any = None,
        basis: Basis | None = None,
    ) -> None:
        self._problem = problem = Problem(a, L, parameters, bcs)
        if not isinstance(u, fd.Function):
            raise TypeError(f"u must be a Function, not a {type(u).__name__}")
        if u.function_space() != problem.space:
            raise ValueError("u is not in the trial space of a")
        if not isinstance(near_nullspace, fd.VectorSpaceBasis | None):
            kind = type(near_nullspace).__name__
            raise TypeError(f"near_nullspace must be a VectorSpaceBasis, not a {kind}")
        self._u, self._near_nullspace = u, near_nullspace
        self._settings = Settings.parse(solver_parameters, options_prefix, problem.comm)
        self._basis = laid_out(Basis() if basis is None else basis, problem.space)
        self._dirichlet, self._watch = Dirichlet(problem), Watch(problem)
        self._route: FromTerms | ByAssembly | None = None
        self._affine = True
        self._followed: list[Any] = []
        """Constants that were not named but have changed, and are now split off as well."""
        self._inseparable: list[Any] = []
        """Those for which that has failed."""
        self._wait = self._patience = 0
        """The solves without a change that are still due before new terms, and those in all."""

    def __repr__(self) -> str:
        if isinstance(self._route, FromTerms):
            state = f"from the terms of {self._route.terms.system}"
        else:
            state = "not yet used" if self._route is None else "by assembly"
        return f"<ParametricSolver on N = {len(self._basis)}, {state}>"

    @property
    def basis(self) -> Basis:
        """The basis in use, with whatever has been learned."""
        return self._basis

    def solve(self) -> Result:
        """Solve at the present values of the parameters, or raise `rbpc.ConvergenceError`.

        Returns:
            The iterations and the true relative residual. Its ``x`` is the vector of ``u``.
        """
        if annotate_tape():
            raise RuntimeError(
                "ParametricSolver is not recorded on the adjoint tape; call it under "
                "stop_annotating(), or use LinearVariationalSolver with the PC rbpc.RBIPC"
            )
        self._notice_changes()
        route = self._choose_route()
        with self._u.dat.vec_wo as x:
            return route.solve(values_of(self._problem.parameters), x)

    def train(
        self,
        ranges: ArrayLike,
        count: int = 1000,
        *,
        log: bool = False,
        coarse: "ParametricSolver | None" = None,
    ) -> Basis:
        """Replace the basis by a greedy one, and return it. Learning goes on afterwards.

        Args:
            ranges: A (low, high) pair for each number in the parameters.
            count: How many points of that box the greedy chooses from.
            log: Whether they are spread evenly in the logarithm.
            coarse: A solver of the same problem on a coarser mesh. The greedy then runs there,
                and only the points that it chose are solved here.

        Raises:
            NotAffineError: If the forms cannot be split.
        """
        if not isinstance(coarse, ParametricSolver | None):
            kind = type(coarse).__name__
            raise TypeError(f"coarse must be a ParametricSolver on a coarser mesh, not a {kind}")
        training, settings = sample(ranges, count, log=log), self._settings
        if training.shape[1] != (size := len(values_of(self._problem.parameters))):
            raise ValueError(f"ranges must hold {size} pairs, one for each number; got {ranges!r}")
        shared: dict[str, Any] = {"options": settings.options, "options_prefix": PREFIX}
        # The same samples leave a larger residual on a finer mesh.
        chooser, rtol = (self, settings.rtol) if coarse is None else (coarse, settings.rtol / 10)
        basis = greedy(chooser._system(), training, rtol=rtol, max_size=settings.max_size, **shared)
        if coarse is not None:
            basis = from_samples(self._system(), basis.samples, rtol=settings.rtol, **shared)
        assert isinstance(self._route, FromTerms)
        self._route.use(basis)
        self._basis = basis
        return basis

    def _system(self) -> AffineSystem:
        """The terms of the problem as it is now, made without waiting if need be."""
        self._notice_changes()
        route = self._route if isinstance(self._route, FromTerms) else self._make_terms()
        return route.terms.system

    def _notice_changes(self) -> None:
        """Drop the terms if they no longer hold, and put off making new ones."""
        problem = self._problem
        separate = {*problem.parameters, *self._followed}
        changed = [item for item in self._watch.changes() if item not in separate]
        if isinstance(route := self._route, FromTerms) and changed:
            # New terms cost about an assembly each. Wait until as much has gone into assembling,
            # or twice as long as last time if these terms never paid for themselves.
            cost = len(route.terms.system.matrices) + 2
            self._patience = max(cost, 2 * self._patience if route.solves < cost else 0)
            self._drop_route()
        if changed and self._patience:
            self._followed += [c for c in changed if is_uniform(c) and c not in self._inseparable]
            self._wait = self._patience
        problem.require_same_constants([*problem.parameters, *self._watch.copies])

    def _choose_route(self) -> FromTerms | ByAssembly:
        if self._affine and self._wait == 0 and not isinstance(self._route, FromTerms):
            try:
                return self._make_terms()
            except NotAffineError as error:
                self._affine = False
                self._problem.comm.warn(f"ParametricSolver assembles for each solve, as {error}")
        self._wait = max(self._wait - 1, 0)
        if self._route is None:
            self._route = ByAssembly(
                self._problem, self._dirichlet, self._basis, self._settings, self._near_nullspace
            )
        return self._route

    def _make_terms(self) -> FromTerms:
        try:
            split = Split(self._problem, self._followed)
        except NotAffineError:
            if not self._followed:
                raise
            self._inseparable += self._followed
            self._followed = []
            split = Split(self._problem)
        self._drop_route()
        terms = AssembledTerms(split, self._dirichlet)
        if self._near_nullspace is not None:
            terms.system.matrices[0].setNearNullSpace(self._near_nullspace.nullspace())
        self._route = FromTerms(terms, self._basis, self._settings)
        self._affine, self._wait = True, 0
        return self._route

    def _drop_route(self) -> None:
        if self._route is not None:
            self._route.destroy()
        self._route = None
