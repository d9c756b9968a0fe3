"""The base class of a Python context."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Generic, TypeVar

from rbpc._basis.basis import Basis
from rbpc._context import sharing
from rbpc._files.files import Files
from rbpc._petsc import PETSc, require_doubles, shutdown
from rbpc._petsc.comm import Comm
from rbpc._petsc.options import SNES, Options, help_text
from rbpc._stats import Ledger, Stats, Summary

L = TypeVar("L", bound=sharing.Learner)

_CITATION = """@misc{NguyenChen2018,
  author = {Ngoc-Cuong Nguyen and Yanlai Chen},
  title  = {Reduced-basis method for the iterative solution of parametrized
            symmetric positive-definite linear systems},
  year   = {2018},
  note   = {arXiv:1804.06363}
}
"""
_helped: set[str] = set()


class BaseContext(Generic[L]):
    """The Python context of a PETSc object, its ``owner``. The methods are collective."""

    _STEM: str
    """What its options begin with."""

    def __init__(self, basis: Basis | None = None) -> None:
        if not isinstance(basis, Basis | None):
            raise TypeError(f"basis must be a Basis, not a {type(basis).__name__}")
        self._given = basis
        self._options = Options()
        self._learner: L | None = None
        self._files: Files | None = None
        self._suffix: str | None = None
        self._ledger = Ledger(self._STEM)
        self._summary: Summary | None = None

    @property
    def basis(self) -> Basis:
        """The basis in use, with whatever has been learned."""
        if self._learner is not None:
            return self._learner.basis
        return Basis() if self._given is None else self._given

    @property
    def stats(self) -> Stats:
        """The totals of its solves so far; with ``share``, of all the solvers that share."""
        return self._ledger.stats

    def _adopt(self, owner: Any) -> bool:
        """Carry on from the owner's last context, as each setFromOptions makes a new one."""
        earlier = owner.getAttr("rbpc.context")
        if adopted := earlier is not None and self._given is None:
            self.__dict__ = earlier.__dict__
        owner.setAttr("rbpc.context", self)
        shutdown.watch(owner)
        return adopted

    def _read_options(self, owner: Any) -> Options:
        """Take the options from PETSc's database, and return the earlier ones."""
        require_doubles()
        comm, prefix = Comm(owner.comm), owner.getOptionsPrefix() or ""
        if PETSc.Options().hasName("help") and prefix + self._STEM not in _helped:
            _helped.add(prefix + self._STEM)
            comm.print(help_text(prefix, self._STEM))
        PETSc.Sys.registerCitation(_CITATION)
        old, options = self._options, self._options.updated(prefix, self._STEM)
        if options.load != old.load:
            self._given = self._learner = None
        self._options = options
        if options != old:
            self._flush()
            self._files = self._files_for(comm, prefix)
        if options.share and options.share != old.share:
            self._ledger = sharing.ledgers.setdefault((self._STEM, options.share), self._ledger)
        if options.summary and self._summary is None:
            self._summary = sharing.summary(self._ledger, prefix, comm.rank)
        return old

    def _files_for(self, comm: Comm, prefix: str) -> Files | None:
        options = replace(self._options, learn=self._learns())
        if not (options.load or options.save or options.pool):
            return None
        if self._suffix is None:
            self._suffix = sharing.file_suffix(self, prefix)
        files = Files(comm, options, self._STEM, self._suffix)
        files.check()
        return files

    def _learns(self) -> bool:
        options = self._options
        if options.learn is None:
            return bool(options.pool) or (self._given is None and not options.load)
        return options.learn

    def _find_learner(
        self, owner: Any, sizes: tuple[int, int], make: Callable[[Comm, Basis], L]
    ) -> L:
        """The shared learner for vectors of (local, global) length ``sizes``, or a new one."""
        comm, name = Comm(owner.comm), self._options.share
        key = (name or "", self._STEM == SNES)
        learner: L | None = sharing.find(key, comm, sizes) if name else None
        source = self._options.load or self._given
        if learner is not None:
            if source is not None and source not in (learner.basis, sharing.sources.get(key)):
                what = f"-{self._STEM}load" if self._options.load else "the basis given"
                comm.warn(f"{what} is ignored, since a basis is already shared as {name!r}")
            return learner
        basis = self._files.load(sizes) if self._files else None
        if basis is None:
            basis = Basis() if self._given is None else self._given
        learner = make(comm, basis)
        if self._options.max_size < len(basis) and not self._learns():
            self._warn_of_size(comm, len(basis))
        if name:
            sharing.publish(key, learner, source)
        elif (
            self._given is None
            and self._learns()
            and not (self._options.load or self._options.pool)
        ):
            sharing.note_newcomer(learner, owner.getOptionsPrefix() or "", self._STEM)
        return learner

    def _warn_of_size(self, comm: Comm, size: int) -> None:
        if self._options.max_size != Options.max_size:
            comm.warn(
                f"-{self._STEM}max_size bounds only a basis that learns, so all {size} vectors "
                f"are used; add -{self._STEM}learn, or shrink the file by rbpc merge"
            )

    def _before_solve(self) -> bool:
        """Whether the pool has appended vectors to the basis. It may be called more than once."""
        return self._files is not None and self._files.before_solve(self.basis)

    def _after_solve(self) -> None:
        assert self._learner is not None
        sharing.note_solve(self._learner)
        if self._files is not None:
            self._files.after_solve(self.basis)

    def _flush(self) -> None:
        """Complete the saved file, as the owner is reset or destroyed."""
        if self._files is not None:
            self._files.flush()

    def _describe(self, viewer: PETSc.Viewer) -> bool:
        """Show the basis and the options, if the viewer takes text."""
        if text := viewer.getType() == PETSc.Viewer.Type.ASCII:
            mode = "learning" if self._learns() else "fixed"
            viewer.printfASCII(f"reduced basis: N = {len(self.basis)}, {mode}\n")
            viewer.printfASCII(f"{self._options.describe(self._STEM)}\n")
            for line in str(self.stats).splitlines():
                viewer.printfASCII(f"{line}\n")
        return bool(text)
