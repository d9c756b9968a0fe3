"""Keeping one file up to date with a basis."""

import os
import warnings

from rbpc._basis.basis import Basis
from rbpc._basis.block import Block
from rbpc._basis.layout import WORD
from rbpc._basis.storage import Writer
from rbpc._policy.backoff import Backoff

# A basis that has had to shrink may change at every solve for good, and a save costs about as
# much as a solve. So it is then saved at one change in so many, and at the end.
_CHANGES_BETWEEN_SAVES = 16
# In solves: the most that pass before a save that has failed is tried again.
_LONGEST_PAUSE = 256

# For each path, the checksum of what this process has last saved there.
_written: dict[str, int] = {}


class Saver:
    """Saves a basis as it changes. Making one and its methods are collective, but for `leave`."""

    def __init__(self, path: str, block: Block, stem: str) -> None:
        self._path, self._comm, self._stem = path, block.comm, stem
        self._writer = Writer(path, block.comm, block.sizes[0])
        self._checksum = self._found()
        """That of the file, when it was last seen or written."""
        self._saved = self._seen = self._left = (-1, 0)
        """The block's epoch and size: in the file, at the last solve, and at `leave`."""
        self._first_epoch: int | None = None
        self._unsaved_changes = 0
        self._failures = Backoff(_LONGEST_PAUSE)
        self._has_failed = self._has_been_overwritten = False

    def resume(self) -> None:
        """Serve a new solver. Meanwhile this process may have saved a basis of another size."""
        found = self._found()
        if self._comm.agree(found != self._checksum and found == _written.get(self._path)):
            self._checksum, self._saved = found, (-1, 0)

    def update(self, basis: Basis) -> None:
        """Save after a solve, if that is due."""
        self._failures.tick()
        if (state := self._state(basis)) == self._saved or len(basis) == 0:
            return
        self._unsaved_changes += state != self._seen
        self._seen = state
        if self._first_epoch is None:
            self._first_epoch = state[0]
        has_shrunk = state[0] != self._first_epoch
        due = not has_shrunk or self._unsaved_changes >= _CHANGES_BETWEEN_SAVES
        if due and not self._failures.waiting:
            self._save(basis)

    def flush(self, basis: Basis) -> None:
        """Save whatever is not yet in the file."""
        if self._state(basis) != self._saved and len(basis):
            self._save(basis)
        elif len(basis):
            self._warn_if_overwritten()

    def leave(self, basis: Basis) -> None:
        """As `flush`, with no communication: a program may end on one rank before the others."""
        block = basis._block
        if not block or not block.is_orthonormal or self._left == (block.epoch, len(block)):
            return
        complaints = [self._overwritten()] if self._is_overwritten() else []
        if self._saved != (block.epoch, len(block)):
            self._left = block.epoch, len(block)
            try:
                self._writer.save_without_waiting(basis._contents())
            except OSError as error:
                complaints += [] if self._has_failed else [str(error)]
        for complaint in complaints:
            warnings.warn(f"rbpc: {complaint}", RuntimeWarning, stacklevel=1)

    def _state(self, basis: Basis) -> tuple[int, int]:
        assert basis._block is not None
        basis._block.orthonormalise()
        return basis._block.epoch, len(basis._block)

    def _save(self, basis: Basis) -> None:
        self._warn_if_overwritten()
        try:
            # The rename protects against a killed job. Waiting for the disk would outlast a solve.
            self._checksum = _written[self._path] = self._writer.save(basis._contents(), sync=False)
        except OSError as error:
            _drop_tracebacks(error)
            self._failures.failed()
            if not self._has_failed:
                self._has_failed = True
                self._comm.warn(f"{error}. The solves go on, and saving will be tried again.")
        else:
            self._failures.succeeded()
            self._saved, self._left, self._unsaved_changes = self._state(basis), (-1, 0), 0

    def _warn_if_overwritten(self) -> None:
        if not self._has_been_overwritten and self._comm.agree(self._is_overwritten()):
            self._has_been_overwritten = True
            self._comm.warn(self._overwritten())

    def _is_overwritten(self) -> bool:
        """Whether the file is another's now, and that is news. Only rank 0 can tell."""
        unknown = self._has_been_overwritten or self._left != (-1, 0)
        return not unknown and self._found() not in (None, self._checksum)

    def _overwritten(self) -> str:
        return (
            f"another job or solver has rewritten {self._path}, and only the last to save will be "
            f"kept. To learn together, give them all -{self._stem}pool FOLDER."
        )

    def _found(self) -> int | None:
        """On rank 0, the checksum of the file that is there now, if any."""
        if self._comm.rank > 0 or not os.path.isfile(self._path):
            return None
        try:
            with open(self._path, "rb") as file:
                file.seek(-WORD, os.SEEK_END)
                return int.from_bytes(file.read(WORD), "little")
        except OSError:
            return None


def _drop_tracebacks(error: BaseException | None) -> None:
    """They would keep the frame of a destroy hook alive, and in it the object that PETSc frees."""
    while error is not None:
        error.__traceback__, error = None, error.__context__
