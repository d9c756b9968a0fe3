"""Bases in a ``CheckpointFile``, which follows Firedrake's numbering from ranks to ranks."""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np

from rbpc._basis.basis import Basis
from rbpc._petsc import PETSc
from rbpc._petsc.comm import Comm

_VERSION = 1


def save_basis(checkpoint: Any, basis: Basis, space: Any, name: str = "basis") -> None:
    """Write a basis of Functions in ``space``, its samples and the mesh. Collective.

    Args:
        checkpoint: A ``CheckpointFile``, open for writing.
        basis: The basis, such as ``solver.basis``.
        space: The function space of the solution.
        name: Tells apart several bases in one file.
    """
    group = _group(checkpoint, name)
    if group in checkpoint.h5pyfile:
        raise ValueError(f"{checkpoint.filename} has a basis {name!r} already; take another name")
    basis = laid_out(basis, space)
    checkpoint.save_mesh(space.mesh().unique())
    for index, vector in enumerate(basis.vectors):
        function = fd.Function(space, name=_vector_name(name, index))
        with function.dat.vec_wo as entries:
            vector.copy(entries)
        checkpoint.save_function(function)
    # The group comes last, so that a basis is either found whole or not at all.
    checkpoint.require_group(group).create_dataset("samples", data=basis.samples)
    checkpoint.set_attr(group, "version", _VERSION)
    checkpoint.set_attr(group, "size", len(basis))


def load_basis(checkpoint: Any, space: Any, name: str = "basis") -> Basis:
    """Read a basis that `save_basis` wrote on any number of ranks. Collective.

    Args:
        checkpoint: A ``CheckpointFile``, open for reading.
        space: The function space of the solution, on the mesh from ``checkpoint.load_mesh()``.
        name: The name that it was saved under.
    """
    group, path = _group(checkpoint, name), checkpoint.filename
    if group not in checkpoint.h5pyfile or not checkpoint.has_attr(group, "size"):
        present = list(checkpoint.h5pyfile.get("/rbpc", []))
        raise ValueError(f"{path} holds no complete basis {name!r}; it has {present or 'none'}")
    if (version := checkpoint.get_attr(group, "version")) != _VERSION:
        raise ValueError(f"{path} has a basis in format {version}, not {_VERSION}; upgrade rbpc")
    mesh = space.mesh().unique()
    topology = mesh.topology._base_mesh if mesh.extruded else mesh.topology
    if getattr(topology, "sfXC", None) is None:
        raise ValueError(
            f"the space is not on a mesh from {path}, so its numbering is unknown; "
            "build it on checkpoint.load_mesh()"
        )

    def vectors() -> Iterator[PETSc.Vec]:
        for index in range(checkpoint.get_attr(group, "size")):
            function = checkpoint.load_function(mesh, _vector_name(name, index))
            if function.ufl_element() != space.ufl_element():
                raise ValueError(
                    f"the basis in {path} is for the element {function.ufl_element()}, "
                    f"but the space has {space.ufl_element()}"
                )
            with function.dat.vec_ro as vector:
                yield vector

    basis = Basis(vectors())
    basis.samples = np.array(checkpoint.h5pyfile[group]["samples"])
    return basis


def laid_out(basis: Basis, space: Any) -> Basis:
    """The basis, checked and distributed like the Functions in the space. Collective."""
    if not isinstance(basis, Basis):
        raise TypeError(f"basis must be an rbpc.Basis, not a {type(basis).__name__}")
    return basis._laid_out(Comm(space.comm), space.dof_dset.layout_vec.getSizes())[0]


def _group(checkpoint: Any, name: str) -> str:
    if not isinstance(checkpoint, fd.CheckpointFile):
        raise TypeError(f"checkpoint must be an open CheckpointFile; got {checkpoint!r}")
    return f"/rbpc/{name}"


def _vector_name(name: str, index: int) -> str:
    return f"rbpc_{name}_{index}"
