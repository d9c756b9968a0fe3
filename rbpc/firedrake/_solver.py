"""A variational solver for many values of the parameters."""

from collections.abc import Iterable, Mapping
from typing import Any

import firedrake as fd
from numpy.typing import ArrayLike
from pyadjoint import annotate_tape, get_working_tape, stop_annotating

from rbpc._affine.greedy import from_samples, greedy
from rbpc._affine.journal import Journal, Result
from rbpc._affine.sampling import sample
from rbpc._basis.basis import Basis
from rbpc._outputs.evaluation import Evaluation, Request
from rbpc._petsc.options import Options
from rbpc._stats import Stats
from rbpc.firedrake._adjoint.block import ConstantsOnTape, SolveBlock
from rbpc.firedrake._assembly.equations import Equations
from rbpc.firedrake._checkpoint import laid_out
from rbpc.firedrake._inputs.nullspaces import NullSpaces
from rbpc.firedrake._inputs.parameters import values_of
from rbpc.firedrake._inputs.problem import Problem
from rbpc.firedrake._outputs.evaluator import Evaluator
from rbpc.firedrake._solving.routes import Routes
from rbpc.firedrake._solving.settings import PREFIX, read_settings


class ParametricSolver:
    """Like ``LinearVariationalSolver``: assign the parameters, call `solve`, read ``u``.

    It splits the forms into affine terms and learns a basis from its solves, so that later ones
    need neither assembly nor iterations. Of what else changes, or is not affine, it assembles as
    little as it can. Its solves are recorded on the adjoint tape. Construction and every method
    are collective.

    Args:
        a: A bilinear form.
        L: A linear form, a Cofunction, a sum of these, or 0.
        u: The Function that receives the solution.
        bcs: A DirichletBC or several.
        parameters: The Constants, or Functions in the Real space, that will vary. Others that do
            are found after a few solves.
        solver_parameters: ``ksp_rtol`` (1e-8, on the true residual), ``ksp_max_it`` and
            ``pc_rb_*``. A ``pc_type`` becomes the smoother. What has no effect is named in a
            warning.
        options_prefix: The prefix of the same options on the command line, which take precedence.
        near_nullspace: A ``VectorSpaceBasis`` for algebraic multigrid.
        basis: One to start from, as `load_basis` gives it. It grows in place.
        nullspace: That of a singular ``a``. The solution is orthogonal to it.
        transpose_nullspace: That of its adjoint, which is taken out of the load.
        form_compiler_parameters: For every assembly.
        appctx: For the smoother's Python PCs.
    """

    def __init__(
        self,
        a: Any,
        L: Any,
        u: Any,
        bcs: Any = None,
        *,
        parameters: Iterable[Any] = (),
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        near_nullspace: Any = None,
        basis: Basis | None = None,
        nullspace: Any = None,
        transpose_nullspace: Any = None,
        form_compiler_parameters: Mapping[str, Any] | None = None,
        appctx: Mapping[str, Any] | None = None,
    ) -> None:
        self._problem = problem = Problem(a, L, parameters, bcs, form_compiler_parameters)
        if not isinstance(u, fd.Function):
            raise TypeError(f"u must be a Function, not a {type(u).__name__}")
        if u.function_space() != problem.space:
            raise ValueError("u is not in the trial space of a")
        self._u, self._constants = u, ConstantsOnTape()
        settings, hosted = read_settings(solver_parameters, options_prefix, problem.comm)
        self._settings, journal = settings, Journal(problem.comm, settings, "ParametricSolver")
        sizes = problem.space.dof_dset.layout_vec.getSizes()
        basis = laid_out(journal.first_basis(basis, sizes, Options.max_size), problem.space)
        null_spaces = NullSpaces(nullspace, transpose_nullspace, near_nullspace)
        with stop_annotating():
            null_spaces.check(problem.space)
            self._routes = Routes(
                Equations(problem), basis, settings, hosted, journal, null_spaces, appctx or {}
            )
        self._evaluator = Evaluator(self._routes, u)

    def __repr__(self) -> str:
        return f"<ParametricSolver on N = {len(self.basis)}, {self._routes.state}>"

    @property
    def basis(self) -> Basis:
        """The basis in use, with whatever has been learned."""
        return self._routes.basis

    @property
    def stats(self) -> Stats:
        """The totals of its solves so far, adjoint ones too. Print them for a summary."""
        return self._routes.journal.ledger.stats

    def solve(self) -> Result:
        """Solve at the present values, or raise `rbpc.ConvergenceError` and leave ``u`` as it was.

        Returns:
            The iterations and the true relative residual. Its ``x`` is the vector of ``u``.
        """
        if not annotate_tape():
            return self._routes.solve(self._u)
        block = SolveBlock(self._routes, self._constants)
        with stop_annotating():
            result = self._routes.solve(self._u)
        get_working_tape().add_block(block)
        block.add_output(self._u.create_block_variable())
        return result

    def evaluate(
        self,
        mus: ArrayLike,
        outputs: Iterable[Any],
        *,
        rtol: float = 1e-6,
        atol: float = 0,
        gradient: bool = False,
    ) -> Evaluation:
        """A few numbers at many parameters, each within ``atol + rtol·|value|`` of the true one.

        It leaves ``u``, the parameters and `basis` as they were, and records nothing on the tape.

        Args:
            mus: Samples × the numbers in the parameters.
            outputs: Forms in ``u``, such as ``u*ds(2)`` or ``k*u**2*dx``, or Cofunctions. Unless
                all are linear or quadratic, and the problem is affine, each sample is assembled.
            rtol: The relative tolerance of each value.
            atol: The absolute one, which an output that may be zero needs.
            gradient: Whether to find the derivatives by the parameters too.
        """
        with stop_annotating():
            return self._evaluator.evaluate(mus, outputs, Request(rtol, atol, gradient))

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
        shared: dict[str, Any] = {"options": settings.for_snapshots(), "options_prefix": PREFIX}
        with stop_annotating():
            system = self._routes.system()
            chooser = system if coarse is None else coarse._routes.system()
        # The same samples leave a larger residual on a finer mesh.
        rtol = settings.rtol if coarse is None else settings.rtol / 10
        basis = greedy(chooser, training, rtol=rtol, max_size=settings.options.max_size, **shared)
        if coarse is not None:
            basis = from_samples(system, basis.samples, rtol=settings.rtol, **shared)
        self._routes.use(basis)
        return basis
