"""How a solve can fail."""


class ConvergenceError(RuntimeError):
    """A solve did not reach its tolerance. Raised on every rank."""

    _iterations = 0
    """Those that the solve took, for the solver's totals."""
    _sample = 0
    """In `evaluate`, the number of the sample."""


class CancellationError(ConvergenceError):
    """The terms cancel so far that their sum is not known well enough for the tolerance."""
