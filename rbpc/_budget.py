"""Whether the basis pays for itself, judged from counts, so that runs repeat and ranks agree."""

from rbpc._petsc import PETSc, has_entries

# The basis may always cost this share of the smoother's work. That buys the occasional probe.
_ALLOWANCE = 0.025
# In units of a solve by the smoother alone: the credit at the start, and the most that old
# savings can leave for a sequence that has stopped being learnable.
_ADVANCE = 3.0
_CEILING = 8.0
# The interpreter's share of a guess, as the stored entries that a product covers in that time.
_PYTHON_ENTRIES = 150_000


class Budget:
    """An account in matrix-vector products: savings flow in, and the basis's own work flows out.

    While it is overdrawn, solves are left to the smoother.
    """

    def __init__(self, P: PETSc.Mat) -> None:
        """Collective."""
        rows = max(P.getSize()[0], 1)
        stored = (
            P.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] if has_entries(P) else 27 * rows
        )
        # All of it is bound by memory: 12 bytes for a stored entry, 8 for an entry of a vector.
        product = 12 * stored + 16 * rows
        self._per_vector = 8 * rows / product
        self._per_call = min(12 * _PYTHON_ENTRIES * P.comm.size / product, 2.0)
        self._credit: float | None = None
        self._whole_solve = 0.0

    @property
    def open(self) -> bool:
        """Whether the next solve may use and grow the basis."""
        return self._credit is None or self._credit >= 0

    def spend(self, products: float = 0.0, vectors: float = 0.0, calls: int = 0) -> None:
        """Charge for products, for reading so many basis vectors, and for calls of Python."""
        if self._credit is not None:
            self._credit -= products + vectors * self._per_vector + calls * self._per_call

    def earn(self, work: float, share_saved: float = 0.0) -> None:
        """Credit a solve that took ``work`` products after its guess had done a share of it."""
        if work > 0 and share_saved <= 0.5:
            self._whole_solve = work / (1 - share_saved)
        if self._credit is None and work > 0:
            self._whole_solve = self._whole_solve or work
            self._credit = _ADVANCE * self._whole_solve
        if self._credit is not None:
            # The first digits of a solve are the cheapest, so a partial guess saves less than that.
            saved = share_saved**2 * self._whole_solve
            self._credit = min(
                self._credit + _ALLOWANCE * work + saved, _CEILING * self._whole_solve
            )
