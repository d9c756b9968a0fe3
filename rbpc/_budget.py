"""Whether the basis pays for itself, judged from counts, so that runs repeat and ranks agree."""

from rbpc._petsc import PETSc, has_entries

# The basis may always cost this share of the smoother's work, which buys a probe now and then.
_ALLOWANCE = 0.02
# Credit, in units of a solve by the smoother alone:
_ADVANCE = 2.5  # at the start;
_FOR_PROGRESS = 20.0  # for guesses that improve from useless to perfect;
_TO_PROBE = 1.0  # needed to try again, enough for a few solves in a row;
_CEILING = 12.0  # the most that past savings leave for a sequence that has turned random.
# The interpreter's share of a guess, as the stored entries that a product covers in that time.
_PYTHON_ENTRIES = 150_000


class Budget:
    """An account in matrix-vector products: savings flow in, and the basis's own work flows out.

    Once it is overdrawn, solves are left to the smoother until it has recovered.
    """

    def __init__(self, P: PETSc.Mat) -> None:
        """Collective."""
        self.open = True
        """Whether the next solve may use and grow the basis."""
        rows = max(P.getSize()[0], 1)
        stored = P.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"] if has_entries(P) else 0
        # All of it is bound by memory: 12 bytes for a stored entry and 8 for an entry of a vector,
        # which BLAS streams a third faster than a sparse kernel does.
        product = 12 * (stored or 27 * rows) + 16 * rows
        self._per_vector = 6 * rows / product
        self._per_call = min(12 * _PYTHON_ENTRIES * P.comm.size / product, 1.0)
        self._whole_solve = self._credit = self._best_share = 0.0

    def work(self, iterations: int, smoother_products: float) -> float:
        """The cost of so many Krylov iterations."""
        return iterations * (1 + smoother_products + 12 * self._per_vector)

    def spend(self, products: float = 0.0, vectors: float = 0.0, calls: int = 0) -> None:
        """Charge for products, for reading so many basis vectors, and for calls of Python."""
        self._credit -= products + vectors * self._per_vector + calls * self._per_call

    def settle(self, work: float, share: float = 0.0) -> None:
        """Close a solve that took ``work`` products after its guess gave a share of the digits."""
        if work > 0 and not self._whole_solve:
            self._whole_solve, self._credit = work, _ADVANCE * work
        if not self._whole_solve:
            return
        if work > 0 and share <= 0.5:
            self._whole_solve = work / (1 - share)
        # The first digits of a solve are the cheapest, so a guess saves less than its share.
        gain = share**1.5 + _FOR_PROGRESS * max(0.0, share - self._best_share)
        credit = self._credit + _ALLOWANCE * work + gain * self._whole_solve
        self._credit = min(credit, _CEILING * self._whole_solve)
        self._best_share = max(self._best_share, share)
        if self.open and self._credit < 0:
            self.open = False
            self._best_share /= 2
        elif self._credit >= _TO_PROBE * self._whole_solve:
            self.open = True
