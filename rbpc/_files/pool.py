"""One job's part in a pool: it gives each solution that it learns, and takes those of others.

docs/clusters.md describes the whole.
"""

import os
import secrets

import numpy as np

from rbpc._basis import storage
from rbpc._basis.block import NOVELTY, Block
from rbpc._basis.storage import Arrays, Contents
from rbpc._basis.weights import Weights
from rbpc._files import sketch
from rbpc._files.folder import MOST_VECTORS, Folder
from rbpc._files.intake import append_solutions
from rbpc._files.offers import Offers
from rbpc._petsc import Array, PETSc, Scalar
from rbpc._policy.backoff import Backoff

_POOL = PETSc.Log.Event("RBPool")

# In solves: the most between two looks while guesses pass, or two attempts to write that fail.
_LONGEST_PAUSE = 256
# A folder is listed at most once in a solve for each so many entries, which take about 0.1 ms.
_ENTRIES_FOR_A_SOLVE = 256
# So many files are worth merging. Of the jobs that could, only one in so many does, so that
# jobs that run in step do not all write the same.
_FILES_TO_MERGE, _ONE_IN = 16, 6

_UNLIKE = "of another problem, numbering or range of parameters"


class Pool:
    """Making one and its methods are collective. Rank 0 lists the folder, and decides.

    It takes part until the basis is full and has to shrink, and it never raises for a file.
    """

    def __init__(self, path: str, block: Block, max_size: int) -> None:
        block.orthonormalise()
        self._comm, self._max_size = block.comm, max_size
        self._path = self._comm.agree(os.path.abspath(path))
        self._sketcher = sketch.Sketcher(block)
        self._looks, self._writes = Backoff(_LONGEST_PAUSE), Backoff(_LONGEST_PAUSE)
        self._given = block.weights.learned
        self._solves_to_wait = 0
        self._has_warned = self._has_left = False
        self._room = MOST_VECTORS
        self._start(block)

    def give(self, block: Block) -> None:
        """After a solve, write the solutions that it has learned, unless the pool has them."""
        self._looks.tick()
        self._writes.tick()
        self._solves_to_wait -= 1
        count, self._given = block.weights.learned - self._given, block.weights.learned
        if count <= 0 or not self._follows(block):
            return
        with _POOL:
            self._has_missed = True
            self._looks.succeeded()
            new = _solutions_of(block, count)
            sketches = self._sketcher(new.rows)
            if not new or self._comm.agree(self._comm.rank > 0 or self._is_known(new, sketches)):
                return
            if self._room < len(new):
                self._warn(
                    f"it is full, with {MOST_VECTORS} vectors that no job can merge. This job "
                    "adds nothing to it. Either it serves several problems, which should each have "
                    "a folder, or the solutions have too little in common."
                )
            else:
                self._write(new, sketches, sync=False)

    def take(self, block: Block) -> bool:
        """Before a solve, append what is new and fits, if a look is due; whether there was any."""
        if self._looks.waiting or self._solves_to_wait > 0 or not self._follows(block):
            return False
        with _POOL:
            size = len(block)
            self._looks.failed()
            new = self._sketch_new(block)
            look = self._look(block, new) if self._comm.rank == 0 else None
            chosen, self._room, entries, complaint = self._comm.agree(look or ({}, 0, 0, ""))
            self._solves_to_wait = 1 + entries // _ENTRIES_FOR_A_SOLVE
            if chosen:
                solutions = np.vstack([self._read(block, *each) for each in chosen.items()])
                append_solutions(block, self._sketches, solutions, self._sketcher(solutions))
            new = self._sketch_new(block)
            if self._comm.rank == 0:
                self._offers.extend_span(new)
            if self._has_missed:
                self._merge_files(block)
            self._has_missed = False
            self._warn(complaint)
        return len(block) > size

    def _start(self, block: Block) -> None:
        self._epoch, self._size = block.epoch, len(block)
        self._folder = Folder(self._path, block.sizes[1])
        self._offers = Offers(self._sketcher.length)
        self._sketches: Array = np.empty((0, self._sketcher.length), Scalar)
        self._has_missed = False
        """Whether a solve has learned since the last look."""

    def _follows(self, block: Block) -> bool:
        """Whether the job still takes part, after whatever has happened to its basis."""
        if not self._has_left:
            block.orthonormalise()
            has_shrunk = block.epoch != self._epoch and self._size + 1 >= self._max_size
            self._has_left = has_shrunk or len(block) > sketch.MOST_VECTORS
            if self._has_left or block.epoch != self._epoch:
                self._start(block)
            self._size = len(block)
        return not self._has_left

    def _sketch_new(self, block: Block) -> Array:
        """The sketches of the vectors that the block has gained since the last call."""
        if (known := len(self._sketches)) < len(block):
            self._sketches = np.vstack([self._sketches, self._sketcher(block.rows[known:])])
        self._size = len(block)
        return self._sketches[known:]

    def _list(self) -> str:
        """On rank 0: bring the offers up to date with the folder; what has gone wrong, if so."""
        try:
            news = self._folder.news()
        except OSError as error:
            return f"{error.strerror}. This job learns alone."
        self._offers.keep(self._folder.counts)
        self._offers.add(news)
        return ""

    def _is_known(self, new: Block, sketches: Array) -> bool:
        """On rank 0: set new solutions beside the offers; whether the pool holds them all."""
        if self._solves_to_wait <= 0:
            self._list()
        solutions, resolution = new.weights.solutions(len(new)) @ sketches, new.weights.resolution
        known = [self._offers.explain(solution, resolution) for solution in solutions]
        return all(known)

    def _look(self, block: Block, new: Array) -> tuple[dict[str, list[int]], int, int, str]:
        """On rank 0: what to take, the folder's room and entries, and what to warn of."""
        folder, offers = self._folder, self._offers
        offers.extend_span(new)
        complaint = self._list()
        room = min(self._max_size, sketch.MOST_VECTORS) - len(block)
        chosen = offers.choose(room, self._has_missed, block.weights.resolution)
        if not (complaint or self._has_warned):
            unlike = [] if chosen else sorted(offers.unlike())
            complaint = _describe(folder.skipped | {_UNLIKE: unlike})
        return chosen, folder.room, folder.entries, complaint

    def _read(self, block: Block, name: str, rows: list[int]) -> Array:
        """This rank's part of those solutions of a file; none, if it is damaged or gone."""
        try:
            contents = storage.load(os.path.join(self._path, name), self._comm, block.sizes)
        except (OSError, ValueError) as error:
            self._folder.reject(name, error)
            return block.rows[:0]
        other = contents.block
        weights = Weights.from_arrays(contents.arrays.whole, len(other)) or Weights()
        solutions = weights.solutions(len(other))
        if self._comm.any(len(solutions) <= max(rows) or not np.isfinite(other.rows.sum())):
            self._folder.reject(name, ValueError())
            return block.rows[:0]
        return other.combine(solutions[rows])

    def _merge_files(self, block: Block) -> None:
        """Write the whole basis, and then remove the files of which it holds every solution."""
        folder, held = self._folder, {}
        if self._comm.rank == 0 and secrets.randbelow(_ONE_IN) == 0:
            # A larger file may have finer detail, which some problems need.
            smaller = {name for name, count in folder.counts.items() if count <= len(block)}
            held = {name: level for name, level in self._offers.held().items() if name in smaller}
        room = folder.room + sum(folder.counts[name] for name in held)
        worthwhile = self._comm.agree(len(held) >= _FILES_TO_MERGE and room >= len(block))
        if not worthwhile:
            return
        merged = Block(block.comm, block.sizes, block.rows)
        resolution = min([block.weights.resolution, *held.values()])
        merged.weights = Weights.of(block.weights.solutions(len(block)), resolution)
        if self._write(merged, self._sketches, sync=True):
            folder.remove(held)

    def _write(self, block: Block, sketches: Array, sync: bool) -> bool:
        """Add a file; whether that has worked."""
        if self._writes.waiting:
            return False
        name = self._comm.agree(self._folder.new_name(len(block)))
        arrays = Arrays({**block.weights.to_arrays(len(block)), "sketch": sketches})
        try:
            storage.save(os.path.join(self._path, name), Contents(block, arrays=arrays), sync)
        except OSError as error:
            self._writes.failed()
            self._warn(f"{error}. This job only reads from it, until it can write.")
            return False
        self._writes.succeeded()
        self._room -= len(block)
        if self._comm.rank == 0:  # So that it need not be read back.
            self._folder.counts[name] = len(block)
            solutions = block.weights.solutions(len(block)) @ sketches
            self._offers.add({name: (solutions, block.weights.resolution)})
        return True

    def _warn(self, text: str) -> None:
        if text and not self._has_warned:
            self._has_warned = True
            self._comm.warn(f"in the pool {self._path}: {text}")


def _solutions_of(block: Block, count: int) -> Block:
    """A basis of the block's last ``count`` solutions, with those as its weights. Collective."""
    new = Block(block.comm, block.sizes)
    solutions = block.combine(block.weights.newest(count, len(block)))
    found = [new.extend(solution, NOVELTY) for solution in solutions]
    table = np.array([np.pad(row, (0, len(new) - len(row))) for row in found])
    new.weights = Weights.of(table, block.weights.resolution)
    return new


def _describe(skipped: dict[str, list[str]]) -> str:
    kinds = [
        f"{names[0]}{f' and {len(names) - 1} more' if names[1:] else ''} ({kind})"
        for kind, names in skipped.items()
        if names
    ]
    return f"skipped {'; '.join(kinds)}" if kinds else ""
