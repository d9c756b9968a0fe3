"""What the solvers of one process know of each other."""

import itertools
from typing import Any, Protocol
from weakref import WeakValueDictionary, ref

from rbpc._basis.basis import Basis
from rbpc._basis.block import Block
from rbpc._petsc import PETSc
from rbpc._petsc.comm import Comm
from rbpc._stats import Ledger, Summary

_SIZES_FOR_EACH_NAME = 4
_WASTED_BEFORE_HINT = 5

ledgers: dict[tuple[str, str], Ledger] = {}
"""For each kind of solver and name of a shared basis, the totals of all who share it."""

sources: dict[tuple[str, bool], object] = {}
"""For each shared basis, the file or the basis that it began from."""

_summaries: dict[Ledger, Summary] = {}
_shared: dict[tuple[str, bool], dict[int, Any]] = {}
_blocks: "WeakValueDictionary[tuple[str, int], _Claim]" = WeakValueDictionary()


class Learner(Protocol):
    """What a linear or a nonlinear solver knows of its sequence."""

    basis: Basis
    block: Block


class _Claim:
    """Lives as long as the context that holds it."""


class _Newcomers:
    """The run of solvers of one size that have each started from nothing, and solved once."""

    def __init__(self) -> None:
        self.size = self.count = self.solves = 0
        self.last: ref[Learner] | None = None
        self.told = False


_newcomers = _Newcomers()


def find(key: tuple[str, bool], comm: Comm, sizes: tuple[int, int]) -> Any:
    """The learner of that name and kind (nonlinear or not), if one fits the sizes. Collective."""
    learner = _shared.get(key, {}).get(sizes[1])
    if comm.any(learner is None) or learner is None:
        return None
    return learner if learner.block.fits(comm, sizes) else None


def publish(key: tuple[str, bool], learner: Learner, source: object) -> None:
    """Offer a learner to other solvers, in place of any of the same name and size."""
    sources[key] = source
    by_size = _shared.get(key, {}) | {learner.block.sizes[1]: learner}
    _shared[key] = dict(list(by_size.items())[-_SIZES_FOR_EACH_NAME:])


def summary(ledger: Ledger, prefix: str, rank: int) -> Summary:
    """What prints a ledger at its solver's end or, if it is shared, once at the program's."""
    if ledger in _summaries:
        return _summaries[ledger]
    made = Summary(ledger, f"rbpc ({prefix})" if prefix else "rbpc", rank)
    if ledger in ledgers.values():
        _summaries[ledger] = made
    return made


def file_suffix(context: object, prefix: str) -> str:
    """What tells apart the files of the blocks of a PC such as bjacobi, which get one option.

    That is the rank, and the block's place among the living ones with its prefix.
    """
    if not _is_block(prefix):
        return ""
    number = next(n for n in itertools.count() if (prefix, n) not in _blocks)
    _blocks[prefix, number] = vars(context)["_claim"] = _Claim()
    rank = PETSc.COMM_WORLD.getRank()
    return "" if rank == number == 0 else f".{rank}.{number}"


def note_newcomer(learner: Learner, prefix: str, stem: str) -> None:
    """Say, once, if solver after solver throws away what it has learned. Collective."""
    if _is_block(prefix):
        return
    run, size = _newcomers, learner.block.sizes[1]
    run.count = run.count + 1 if size == run.size and run.solves == 1 else 0
    run.size, run.solves, run.last = size, 0, ref(learner)
    if learner.block.comm.any(run.count >= _WASTED_BEFORE_HINT and not run.told):
        run.told = True
        learner.block.comm.warn(
            f"{_WASTED_BEFORE_HINT} solvers in a row have each been made for one solve, so nothing "
            f"is learned. Keep one solver, or add -{stem}share NAME."
        )


def note_solve(learner: Learner) -> None:
    """Count a solve, for `note_newcomer`."""
    _newcomers.solves += _newcomers.last is not None and _newcomers.last() is learner


def _is_block(prefix: str) -> bool:
    return "_sub_" in f"_{prefix}"
