"""The folder of a pool, as the one rank that lists it sees it. Nothing here communicates.

A file is written once, under a name of its own, and never changed. So no lock is needed.
"""

import os
import re
import secrets
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from rbpc._basis import storage
from rbpc._basis.weights import Weights
from rbpc._files import sketch
from rbpc._petsc import COMPLEX, Array

MOST_VECTORS = 600
"""Of one length. No job adds to a folder that has so many, and none reads of more than twice."""

_NAME = re.compile(r"([1-9]\d*)x(\d+)-[0-9a-f]{16}\.rb")


class Folder:
    """The files in ``path`` whose vectors have one ``length``.

    Attributes:
        counts: The vectors in each sound file, at the last listing.
        entries: All that the last listing found, whatever they are.
        skipped: For each kind of entry that is of no use, the names.
    """

    def __init__(self, path: str, length: int) -> None:
        self.path, self._length = path, length
        self.counts: dict[str, int] = {}
        self.entries = 0
        self.skipped: dict[str, list[str]] = {}
        self._useless: set[str] = set()

    @property
    def room(self) -> int:
        """The vectors that may still be added."""
        return MOST_VECTORS - sum(self.counts.values())

    def new_name(self, count: int) -> str:
        """For a file of ``count`` vectors, like no other job's."""
        return f"{count}x{self._length}-{secrets.token_hex(8)}.rb"

    def news(self) -> dict[str, tuple[Array, float]]:
        """List the folder, made if need be. For each new file, its solutions' sketches and
        their resolution.
        """
        try:
            names = set(os.listdir(self.path))
        except FileNotFoundError:
            os.makedirs(self.path, exist_ok=True)
            names = set()
        self.entries = len(names)
        self.counts = {name: count for name, count in self.counts.items() if name in names}
        self._useless &= names
        news = {}
        for count, name in sorted(self._fitting(names - self._useless - {*self.counts}))[::-1]:
            if count > self.room + MOST_VECTORS:
                continue
            try:
                news[name], self.counts[name] = self._read(name, count), count
            except (OSError, ValueError) as error:
                self.reject(name, error)
        return news

    def reject(self, name: str, error: Exception) -> None:
        """Never read a file again. One that is gone has been merged into another."""
        self.counts.pop(name, None)
        if not isinstance(error, FileNotFoundError):
            self.skip(name, "damaged or unreadable")

    def skip(self, name: str, kind: str) -> None:
        """Note an entry of no use."""
        self._useless.add(name)
        self.skipped.setdefault(kind, []).append(name)

    def remove(self, names: Iterable[str]) -> None:
        """Delete files that are merged into another. A second job may be doing the same."""
        for name in names:
            with suppress(OSError):
                os.unlink(os.path.join(self.path, name))
                del self.counts[name]

    def _fitting(self, names: set[str]) -> Iterable[tuple[int, str]]:
        for name in sorted(names):
            if name.startswith("."):  # A draft, which a job may be writing now.
                continue
            if not (match := _NAME.fullmatch(name)):
                self.skip(name, "not written by a pool")
            elif int(match[2]) != self._length:
                self.skip(name, f"for a matrix of other than {self._length} rows")
            else:
                yield int(match[1]), name

    def _read(self, name: str, count: int) -> tuple[Array, float]:
        path = os.path.join(self.path, name)
        if os.path.exists(path) and not os.path.isfile(path):  # Opening a pipe would wait.
            raise ValueError(name)
        shape, arrays = storage.peek(path)
        weights, sketches = Weights.from_arrays(arrays, count), arrays.get("sketch", np.empty(0))
        expected = (count, self._length), (count, min(sketch.LENGTH, self._length))
        if weights is None or (shape, sketches.shape) != expected or not abs(sketches).max() < 1e3:
            raise ValueError(name)
        return weights.solutions(count) @ (
            sketches if COMPLEX else sketches.real
        ), weights.resolution
