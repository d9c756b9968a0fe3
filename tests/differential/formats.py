"""A system's matrix and vectors in each of PETSc's formats."""

import numpy as np
from petsc4py import PETSc
from support import Counted, to_mat

# Each with the PCs that PETSc has for it; None stands for all.
FORMATS = {
    "aij": None,
    "baij": ["jacobi", "none", "ilu", "lu", "bjacobi", "inner GMRES"],
    "baij 2": ["jacobi", "pbjacobi", "none", "sor", "ilu", "lu", "bjacobi", "inner GMRES"],
    "sbaij": ["jacobi", "none", "icc", "cholesky", "inner GMRES"],
    "sbaij 2": ["jacobi", "none", "inner GMRES"],
    "sell": ["jacobi", "none", "inner GMRES"],
    "dense": ["jacobi", "none", "inner GMRES"],
    "nest": ["jacobi", "none", "fieldsplit"],
    "nest of vectors": ["none", "fieldsplit"],
    "shell": ["none"],
    "shell with Pmat": None,
    "other Pmat": None,
}


class _Shell(Counted):
    def multTranspose(self, mat, x, y):
        self.A.multTranspose(x, y)


class Operators:
    """A program's Amat, Pmat, x and b, which follow a sequence of systems."""

    def __init__(self, form, refills, system, comm):
        self.form, self.refills, self.system, self.comm = form, refills, system, comm
        block = 2 if form.endswith(" 2") else 1
        blocks = len(system.b) // block
        self.rows = block * (blocks // comm.size + (comm.rank < blocks % comm.size))
        self._make()
        self.owned = slice(*self._aij.getOwnershipRange())
        self.x, self.b = self._aij.createVecs()
        if form == "nest of vectors":
            self.x, self.b = map(self._nested, (self.x, self.b))
        self.attach_null_space()

    def follow(self, system):
        """Change the matrices only if the system's has changed, and only on those ranks."""
        last, self.system = self.system, system
        changed = last.A.data != system.A.data
        if not changed.any():
            return
        if self.refills and not self.form.startswith("nest"):
            starts = system.A.indptr[self.owned.start : self.owned.stop + 1]
            entries = slice(starts[0], starts[-1])
            for A in {id(A): A for A in (self._aij, self.P) if A.getType() != "python"}.values():
                if changed[entries].any():
                    A.setValuesCSR(
                        starts - starts[0], system.A.indices[entries], system.A.data[entries]
                    )
                A.assemble()
            if self.form == "other Pmat":
                self.P.scale(2.0)
            if self.form.startswith("shell"):
                self.A.assemble()
        else:
            self._destroy_matrices()
            self._make()
        self.attach_null_space()

    def attach_null_space(self):
        space = PETSc.NullSpace()
        if self.system.null is not None:
            vector = self.b.duplicate()
            vector.array[:] = self.system.null[self.owned]
            space.create(vectors=[vector], comm=self.comm)
            vector.destroy()
        for A in (self.A, self.P):
            A.setNullSpace(space)
            A.setTransposeNullSpace(space)
        space.destroy()

    def destroy(self):
        self._destroy_matrices()
        self.x.destroy()
        self.b.destroy()

    def _destroy_matrices(self):
        for A in (self.A, self.P, self._aij):
            A.destroy()

    def _make(self):
        kind, _, block = self.form.partition(" ")
        self.A = self.P = self._aij = aij = to_mat(self.system.A, self.rows, self.comm)
        if kind == "shell":
            self.A = _Shell(aij).as_mat()
            self.P = aij if block else self.A
        elif kind == "other":
            self.P = aij.copy()
            self.P.scale(2.0)
        elif kind == "nest":
            fields = self._fields()
            blocks = [[aij.createSubMatrix(i, j) for j in fields] for i in fields]
            self.A = self.P = PETSc.Mat().createNest(blocks, fields, fields, comm=self.comm)
            for item in (*blocks[0], *blocks[1], *fields):
                item.destroy()
        elif kind != "aij":
            self.A = self.P = A = PETSc.Mat().create(self.comm)
            A.setSizes(aij.getSizes(), bsize=int(block or 1))
            A.setType(kind)
            if kind in ("baij", "sbaij"):
                A.setPreallocationNNZ((min(7, self.rows // int(block or 1)), 7))
            A.setUp()
            A.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            if kind == "sbaij":
                A.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
            A.setValuesCSR(*aij.getValuesCSR())
            A.assemble()

    def _fields(self):
        """Two halves of each rank's rows."""
        rows = np.arange(*self._aij.getOwnershipRange(), dtype=PETSc.IntType)
        return [
            PETSc.IS().createStride(len(half), half[0], 1, self.comm)
            for half in np.array_split(rows, 2)
        ]

    def _nested(self, vector):
        fields = self._fields()
        halves = [PETSc.Vec().create(self.comm) for _ in fields]
        for half, field in zip(halves, fields, strict=True):
            half.setSizes((field.getLocalSize(), None))
            half.setUp()
        nested = PETSc.Vec().createNest(halves, fields, comm=self.comm)
        for item in (vector, *halves, *fields):
            item.destroy()
        return nested
