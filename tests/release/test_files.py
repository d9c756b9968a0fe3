"""Files that release 0.1.0 wrote still open, and spare the iterations that they spared then.

Run as a program, with that release on the path, this module writes them.
"""

from pathlib import Path

import numpy as np
import pytest
from support import CG, RBPC, make_ksp, sweep, to_dense

import rbpc

FILES = Path(__file__).parents[1] / "files"
BASIS, CHECKPOINT = FILES / "case1-v1.rb", FILES / "checkpoint-v1.h5"
SAMPLES = [[0.0], [0.5], [1.0]]


def diffusion(mesh):
    """A problem whose solutions depend on the numbering of the mesh."""
    from firedrake import (
        Constant,
        DirichletBC,
        Function,
        FunctionSpace,
        SpatialCoordinate,
        TestFunction,
        TrialFunction,
        dx,
        grad,
        inner,
    )

    (x, y), V, mu = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", 2), Constant(0.0)
    a = (1 + mu * x) * inner(grad(TrialFunction(V)), grad(TestFunction(V))) * dx
    return a, y * TestFunction(V) * dx, Function(V), DirichletBC(V, 0, 1), mu


@pytest.mark.parallel([1, 2, 3])
def test_a_basis_file():
    system, basis = rbpc.gallery.case1(4), rbpc.Basis.load(BASIS)
    assert basis.samples.tolist() == SAMPLES
    stored = np.fromfile(BASIS, "<f8")[6 + len(SAMPLES) : -1].reshape(len(SAMPLES), -1).T
    assert np.array_equal(to_dense(basis), stored)
    assert [result.iterations for result in rbpc.Solver(system, basis).stream(SAMPLES)] == [0] * 3
    assert sweep(make_ksp(f"{CG} {RBPC} -pc_rb_load {BASIS}"), system, SAMPLES) == [0] * 3


def test_a_real_basis_is_still_written_as_version_1(tmp_path):
    rbpc.Basis.load(BASIS).save(tmp_path / "again.rb")
    assert (tmp_path / "again.rb").read_bytes() == BASIS.read_bytes()


@pytest.mark.parallel([1, 2])
def test_a_checkpoint():
    fd = pytest.importorskip("firedrake")
    with fd.CheckpointFile(str(CHECKPOINT), "r") as checkpoint:
        a, L, u, bc, mu = diffusion(checkpoint.load_mesh())
        basis = rbpc.firedrake.load_basis(checkpoint, u.function_space())
    assert (len(basis), basis.samples.tolist()) == (3, SAMPLES)
    solver = rbpc.firedrake.ParametricSolver(a, L, u, bc, parameters=[mu], basis=basis)
    exact = fd.Function(u.function_space())
    for (value,) in SAMPLES:
        mu.assign(value)
        assert solver.solve().iterations == 0
        fd.solve(a == L, exact, bc)
        assert fd.errornorm(exact, u) <= 1e-9 * fd.norm(exact)


if __name__ == "__main__":
    import firedrake as fd

    rbpc.from_samples(rbpc.gallery.case1(4), SAMPLES, rtol=1e-12).save(BASIS)
    a, L, u, bc, mu = diffusion(fd.UnitSquareMesh(3, 3))
    basis = rbpc.from_samples(rbpc.firedrake.affine_system(a, L, [mu], bc), SAMPLES, rtol=1e-12)
    with fd.CheckpointFile(str(CHECKPOINT), "w") as checkpoint:
        rbpc.firedrake.save_basis(checkpoint, basis, u.function_space())
