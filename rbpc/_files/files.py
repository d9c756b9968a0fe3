"""The options ``load``, ``save`` and ``pool``, for every front end."""

import os
import weakref

from rbpc._basis import storage
from rbpc._basis.basis import Basis
from rbpc._basis.block import Block
from rbpc._files.pool import Pool
from rbpc._files.saver import Saver
from rbpc._petsc.comm import Comm
from rbpc._petsc.options import PC, Options

# By path, and with the vectors rather than the solver: solvers that share a basis are one job.
_savers: weakref.WeakKeyDictionary[Block, dict[str, Saver]] = weakref.WeakKeyDictionary()
_pools: weakref.WeakKeyDictionary[Block, dict[str, Pool]] = weakref.WeakKeyDictionary()


class Files:
    """Follows one solver's options for files, and does nothing if it has none.

    Making one and every method are collective. Only a ``load`` that fails raises: any other
    trouble with a file is a warning. A basis that is passed in must be laid out like the matrix,
    and may be another than before.

    Args:
        comm: The solver's.
        options: With ``learn`` decided.
        stem: What the options begin with, for messages.
        suffix: Added to each path, for one of several solvers that get the same options.
    """

    def __init__(self, comm: Comm, options: Options, stem: str = PC, suffix: str = "") -> None:
        self._comm, self._options, self._stem, self._suffix = comm, options, stem, suffix
        self._basis: Basis | None = None
        self._saver: Saver | None = None
        self._pool: Pool | None = None
        self._at_exit: weakref.finalize | None = None
        if options.pool and not options.learn:
            comm.warn(f"-{stem}pool is ignored, since this solver does not learn")

    @property
    def persistent(self) -> bool:
        """Whether the basis goes to a file, and so must stay orthonormal. Not collective."""
        return bool(self._options.save or (self._options.pool and self._options.learn))

    def check(self) -> None:
        """Raise now if the file to load is missing, or is no basis file."""
        if self._options.load:
            storage.check(self._source(self._options.load), self._comm)

    def load(self, sizes: tuple[int, int]) -> Basis | None:
        """The basis to start from, if a file is named, for vectors of (local, global) length."""
        if not self._options.load:
            return None
        contents = storage.load(self._source(self._options.load), self._comm, sizes)
        return Basis._from_contents(contents)._laid_out(self._comm, sizes)[0]

    def before_solve(self, basis: Basis) -> bool:
        """Take in what other jobs have learned; whether that has appended vectors to the basis.

        A second call before the same solve does nothing.
        """
        if basis is not self._basis:
            self._follow(basis)
        return self._pool is not None and self._pool.take(_block_of(basis))

    def after_solve(self, basis: Basis) -> None:
        """Write what the solve has added to the basis, if anything."""
        if basis is not self._basis:
            self._follow(basis)
        if self._pool is not None:
            self._pool.give(_block_of(basis))
        if self._saver is not None:
            self._saver.update(basis)

    def flush(self) -> None:
        """Bring the saved file up to date, as the solver is reset or destroyed.

        Without this call it happens when this object is dropped, or as the program ends.
        """
        basis, saver, at_exit = self._basis, self._saver, self._at_exit
        self._basis = self._saver = self._pool = self._at_exit = None
        if basis is not None and saver is not None and at_exit is not None and at_exit.detach():
            saver.flush(basis)

    def _source(self, path: str) -> str:
        return path + self._suffix if os.path.exists(path + self._suffix) else path

    def _follow(self, basis: Basis) -> None:
        self.flush()
        self._basis, options = basis, self._options
        if not self.persistent:
            return
        block = _block_of(basis)
        if options.save:
            path, savers = options.save + self._suffix, _savers.setdefault(block, {})
            self._saver = savers[path] = savers.get(path) or Saver(path, block, self._stem)
            self._saver.resume()
            self._at_exit = weakref.finalize(self, self._saver.leave, basis)
        if options.pool and options.learn:
            path, pools = options.pool.rstrip("/") + self._suffix, _pools.setdefault(block, {})
            self._pool = pools[path] = pools.get(path) or Pool(path or "/", block, options.max_size)


def _block_of(basis: Basis) -> Block:
    assert basis._block is not None, "the basis has not been laid out"
    return basis._block
