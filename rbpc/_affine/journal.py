"""What happens around each solve: the files, the totals and the monitor."""

from collections.abc import Callable
from dataclasses import dataclass

from rbpc._affine.errors import ConvergenceError
from rbpc._affine.settings import Settings
from rbpc._basis.basis import Basis
from rbpc._files.files import Files
from rbpc._petsc import PETSc
from rbpc._petsc.comm import Comm
from rbpc._petsc.options import PC
from rbpc._stats import Entry, Ledger, Outcome, Summary


@dataclass(frozen=True)
class Result:
    """A solution, which stays valid whatever is solved later."""

    x: PETSc.Vec
    iterations: int
    """Full-size iterations: 0 where the reduced solution met the tolerance."""
    residual: float
    """The true relative residual ‖f − A·x‖ / ‖f‖."""


class Journal:
    """Follows the options load, save, pool, monitor and summary for the solver called ``name``.

    Construction and every method are collective.
    """

    def __init__(self, comm: Comm, settings: Settings, name: str) -> None:
        self._comm, self._options = comm, settings.options
        settings.warn_of(comm, name, {"share": "give the solvers one rbpc.Basis instead"})
        self.files, self.ledger = Files(comm, self._options, PC), Ledger(PC)
        if self._options.summary:
            self._summary = Summary(self.ledger, f"rbpc {name}", comm.rank)

    def first_basis(self, given: Basis | None, sizes: tuple[int, int], max_size: int) -> Basis:
        """That of the option load, or else the given one. ``max_size`` is the argument's."""
        options, loaded = self._options, self.files.load(sizes)
        basis = loaded if loaded is not None else Basis() if given is None else given
        if not options.learn and max_size != options.max_size < len(basis):
            self._comm.warn(
                f"-{PC}max_size {options.max_size} bounds only a basis that learns, so all "
                f"{len(basis)} vectors are used. Add -{PC}learn."
            )
        return basis

    def run(self, basis: Basis, solve: Callable[[], tuple[Result, Entry]]) -> Result:
        """Take the pool's news into the basis, solve, and keep the record."""
        self.files.before_solve(basis)
        try:
            result, entry = solve()
        except ConvergenceError as error:
            bound = self._options.max_size if self._options.learn else None
            self.ledger.add(
                Entry(Outcome.FAILED, error._iterations, 0, 0, len(basis), memory(basis), bound)
            )
            raise
        self.record(basis, entry, result.residual)
        return result

    def record(self, basis: Basis, entry: Entry, residual: float) -> None:
        """Count a solve that has succeeded, and save what it has added to the basis."""
        self.ledger.add(entry)
        if self._options.monitor:
            note = ", backed off" * (entry.outcome is Outcome.BACKED_OFF)
            self._comm.print(
                f"  rbpc: N = {entry.size}, {entry.iterations} iterations, "
                f"residual {residual:.2e}{note}"
            )
        self.files.after_solve(basis)


def memory(basis: Basis) -> int:
    """The bytes of its vectors, over all ranks."""
    block = basis._block
    return 0 if block is None else len(block) * block.sizes[1] * block.rows.itemsize
