"""The files of ``-pc_rb_save`` and ``-pc_rb_load``."""

import os

from rbpc._basis import storage
from rbpc._engine.learner import Learner
from rbpc._petsc import PETSc

# A basis that has had to shrink may change at every solve for good.
_CHANGES_BETWEEN_SAVES = 16


def path_for(path: str, block: int | None, existing: bool = False) -> str:
    """The file of one block of a PC such as bjacobi, all of whose blocks get the same options."""
    rank = PETSc.COMM_WORLD.getRank()
    own = path if block is None or rank == block == 0 else f"{path}.{rank}.{block}"
    return path if existing and not os.path.exists(own) else own


class Saver:
    """Keeps a file up to date with a basis."""

    def __init__(self, path: str) -> None:
        self._path = path
        self._state: tuple[int, int] | None = None
        self._changes = 0

    def update(self, learner: Learner) -> None:
        """Write the basis if it has changed. Collective."""
        block = learner.block
        if not len(block) or self._state == (block.epoch, len(block)):
            return
        if not learner.compressions or self._changes % _CHANGES_BETWEEN_SAVES == 0:
            block.orthonormalise()
            # The rename protects against a killed job. Waiting for the disk would outlast a solve.
            storage.save(self._path, learner.basis._contents(), sync=False)
        self._state = (block.epoch, len(block))
        self._changes += learner.compressions > 0
