"""The affine terms of `demos.cases` in PETSc's binary format, which loads without Firedrake.

The functions are collective on the world.
"""

import os
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from petsc4py import PETSc

import rbpc
from benchmarks.problems.grid import Array
from benchmarks.race import WORLD

QUERIES, TRAINING = 2100, 200


@dataclass(frozen=True)
class Family:
    """A system, random parameters to solve at, and others to train on."""

    system: rbpc.AffineSystem
    mus: Array
    training: Array

    @classmethod
    def over(cls, system: rbpc.AffineSystem, ranges: ArrayLike, log: bool = False) -> "Family":
        """The parameters depend only on ``ranges``: not on the mesh, nor on the ranks."""
        low, high = np.array(ranges, dtype=float).T
        unit = np.random.default_rng(1).random((QUERIES, len(low)))
        mus = low * (high / low) ** unit if log else low + (high - low) * unit
        return cls(system, mus, rbpc.sample(ranges, TRAINING, log=log))

    def destroy(self) -> None:
        """Free the terms."""
        for term in (*self.system.matrices, *self.system.vectors):
            term.destroy()


def load(problem: str, cells: int) -> Family:
    """A problem from the cache, which Firedrake fills first if need be."""
    folder = fill(problem, cells)
    with np.load(folder / "tables.npz") as file:
        tables = dict(file)
    sizes = (int(tables["rows"][WORLD.rank]), int(tables["rows"].sum()))
    block = int(tables["block"])
    viewer = PETSc.Viewer().createBinary(str(folder / "terms.bin"), "r")

    def matrix() -> PETSc.Mat:
        A = PETSc.Mat().create()
        A.setSizes((sizes, sizes), block)
        A.setType("aij")
        return A.load(viewer)

    def vector() -> PETSc.Vec:
        v = PETSc.Vec().create()
        v.setSizes(sizes, block)
        return v.load(viewer)

    matrices = [matrix() for _ in tables["theta"].T]
    vectors = [vector() for _ in tables["phi"].T]
    if modes := [vector() for _ in range(tables["modes"])]:
        space = PETSc.NullSpace().create(vectors=modes)
        matrices[0].setNearNullSpace(space)
        for item in (space, *modes):
            item.destroy()
    viewer.destroy()
    points = np.vstack([tables["mus"], tables["training"]])
    theta, phi = (_look_up(points, tables[name]) for name in ("theta", "phi"))
    system = rbpc.AffineSystem(matrices, theta, vectors, phi)
    return Family(system, tables["mus"], tables["training"])


def fill(problem: str, cells: int) -> Path:
    """Assemble a problem unless the cache has it; its folder."""
    cache = Path(os.environ.get("RBPC_CACHE") or "~/.cache/rbpc").expanduser()
    # Firedrake numbers the unknowns by its partition.
    folder = cache / "terms" / f"{problem}-{cells}-on-{WORLD.size}"
    if not WORLD.bcast(folder.exists()):
        from demos import cases

        forms = getattr(cases, problem)(cells, WORLD)
        family = Family.over(forms.system(), forms.ranges)
        folder.parent.mkdir(parents=True, exist_ok=True)
        # Renamed when complete, so that an interrupted run leaves no half-written entry.
        draft = Path(WORLD.bcast(tempfile.mkdtemp(dir=folder.parent) if WORLD.rank == 0 else None))
        _save(family, draft)
        family.destroy()
        if WORLD.rank == 0:
            shutil.rmtree(draft) if folder.exists() else draft.rename(folder)
        WORLD.barrier()
    return folder


def _save(family: Family, folder: Path) -> None:
    system, first = family.system, family.system.matrices[0]
    spaces = [space for term in system.matrices if (space := term.getNearNullSpace())]
    modes = spaces[0].getVecs() if spaces else []
    viewer = PETSc.Viewer().createBinary(str(folder / "terms.bin"), "w")
    for item in (*system.matrices, *system.vectors, *modes):
        item.view(viewer)
    viewer.destroy()
    # θ and φ are code that needs Firedrake, so their values are stored in their place.
    points = np.vstack([family.mus, family.training])
    tables: dict[str, Any] = {
        "mus": family.mus,
        "training": family.training,
        "theta": [system.theta(mu) for mu in points],
        "phi": [system.phi(mu) for mu in points],
        "rows": WORLD.allgather(first.getLocalSize()[0]),
        "block": first.getBlockSize(),
        "modes": len(modes),
    }
    if WORLD.rank == 0:
        (folder / "terms.bin.info").unlink(missing_ok=True)
        np.savez(folder / "tables.npz", **tables)


def _look_up(points: Array, values: Array) -> Callable[[Array], Array]:
    table = {mu.tobytes(): row for mu, row in zip(points, values, strict=True)}
    return lambda mu: table[mu.tobytes()]
