"""A basis in a CheckpointFile, from one number of ranks to another."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import COMM_SELF, COMM_WORLD, dx, grad, inner

import rbpc
from rbpc.firedrake import ParametricSolver, load_basis, save_basis

parallel = pytest.mark.parallel([1, 2])

SPACES = {
    "scalar": lambda mesh: fd.FunctionSpace(mesh, "CG", 1),
    "mixed": lambda mesh: fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1),
}


@pytest.fixture
def path(tmp_path):
    return COMM_WORLD.bcast(str(tmp_path / "basis.h5"))


def make_solver(V, **settings):
    u, v, mu = fd.TrialFunction(V), fd.TestFunction(V), fd.Constant(0.7)
    x, _ = fd.SpatialCoordinate(V.mesh().unique())
    a = ((1 + mu * x) * inner(grad(u), grad(v)) + inner(u, v)) * dx
    L = x * inner(fd.Constant(np.ones(V.value_shape)), v) * dx
    return ParametricSolver(a, L, fd.Function(V), parameters=[mu], **settings)


def write(path, comm, kind="scalar"):
    V = SPACES[kind](fd.UnitSquareMesh(5, 5, comm=comm))
    basis = make_solver(V).train([(0, 1)], 50)
    with fd.CheckpointFile(path, "w", comm=comm) as checkpoint:
        save_basis(checkpoint, basis, V)
        save_basis(checkpoint, rbpc.Basis(), V, "empty")
        with pytest.raises(ValueError, match="already"):
            save_basis(checkpoint, basis, V)
    return basis.samples


@pytest.mark.parametrize("kind", SPACES)
@pytest.mark.parametrize("written_by", ["one", "all"])
@parallel
def test_a_basis_serves_on_another_number_of_ranks(kind, written_by, path):
    writers, readers = (COMM_SELF, COMM_WORLD) if written_by == "one" else (COMM_WORLD, COMM_SELF)
    writes = COMM_WORLD.rank < writers.size
    samples = COMM_WORLD.bcast(write(path, writers, kind) if writes else None)
    COMM_WORLD.barrier()
    with fd.CheckpointFile(path, "r", comm=readers) as checkpoint:
        V = SPACES[kind](checkpoint.load_mesh())
        basis = load_basis(checkpoint, V)
        assert len(load_basis(checkpoint, V, "empty")) == 0
    np.testing.assert_array_equal(basis.samples, samples)
    assert len(basis) == len(samples)
    assert make_solver(V, basis=basis).solve().iterations == 0


@parallel
def test_errors_name_their_cause(path):
    write(path, COMM_WORLD)
    with fd.CheckpointFile(path, "a") as checkpoint:
        mesh = checkpoint.load_mesh()
        V = SPACES["scalar"](mesh)
        with pytest.raises(ValueError, match=r"no complete basis 'other'.*'empty'"):
            load_basis(checkpoint, V, "other")
        with pytest.raises(ValueError, match="is for the element"):
            load_basis(checkpoint, fd.FunctionSpace(mesh, "DG", 1))
        with pytest.raises(ValueError, match=r"build it on checkpoint\.load_mesh"):
            load_basis(checkpoint, SPACES["scalar"](fd.UnitSquareMesh(5, 5)))
        checkpoint.set_attr("/rbpc/basis", "version", 2)
        with pytest.raises(ValueError, match="format 2"):
            load_basis(checkpoint, V)
    with pytest.raises(TypeError, match="open CheckpointFile"):
        load_basis(path, V)
