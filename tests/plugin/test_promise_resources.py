"""rbpc gives back what it takes, and its files are sound.

RBPC_TEST_KSPS=10000 makes a long run of the tests that make and destroy KSPs.
"""

import gc
import os
import resource
from pathlib import Path

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from plugin.promise import AS_KSP, AS_PC, each_host, parallel, plate, residual, solution
from support import RBPC, make_ksp, options, to_mat, to_vec

import rbpc

WORLD = MPI.COMM_WORLD
KSPS = int(os.environ.get("RBPC_TEST_KSPS", 100))
MATRICES = [plate(16, mu) for mu in (0, 1, 0.5)]
F = np.ones(256)


def communicators():
    """MPI gives out the lowest free Fortran handles, so the highest rises with those in use."""
    probes = [WORLD.Dup() for _ in range(8)]
    highest = max(probe.py2f() & 0xFFFF for probe in probes)
    for probe in probes:
        probe.Free()
    return highest


def resident_bytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def one_life(text, comm):
    """Make a KSP, let it learn, and destroy it. All have one prefix, which PETSc would keep."""
    ksp, b, x = PETSc.KSP().create(comm), to_vec(F, comm=comm), to_vec(F, comm=comm)
    ksp.setOptionsPrefix("brief_")
    with options(text, "brief_"):
        ksp.setFromOptions()
    for S in MATRICES:
        ksp.setOperators(A := to_mat(S, comm=comm))
        ksp.solve(b, x)
        assert ksp.reason > 0
        A.destroy()
    for item in (ksp, b, x):
        item.destroy()


@pytest.mark.timeout(240 + KSPS)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("own_communicator", [False, True])
@pytest.mark.parametrize(
    "text", [AS_PC.options("sor"), RBPC, AS_KSP.options("sor")], ids=["RBIPC", "auto", "RBKSP"]
)
def test_nothing_is_left_of_a_destroyed_ksp(text, own_communicator, record_property):
    def in_use_after(count):
        for _ in range(count):
            comm = WORLD.Dup() if own_communicator else WORLD
            one_life(text, comm)
            if own_communicator:
                comm.Free()
        gc.collect()
        return np.array([communicators(), len(gc.get_objects()), resident_bytes()])

    before = in_use_after(20)
    handles, objects, memory = in_use_after(KSPS) - before
    print(f"{KSPS} KSPs left {handles} communicators, {objects} objects and {memory} bytes")
    assert handles < 10
    assert objects < 50
    # The allocator wanders by the first term. The second is a fraction of one of these Vecs.
    assert memory < 2**20 + 200 * KSPS


@parallel
@each_host
def test_a_saved_basis_is_whole_after_every_solve(host, tmp_path):
    path = WORLD.bcast(tmp_path) / "basis.rb"
    ksp = host.ksp("sor", rb=f"-save {path}")
    for S in MATRICES:
        solution(ksp, S, F)
        assert len(rbpc.Basis.load(path)) == len(host.context(ksp).basis) > 0
    assert os.listdir(path.parent) == [path.name]


@each_host
def test_saving_does_not_wait_for_the_disk_after_every_solve(host, tmp_path, monkeypatch):
    syncs = []
    monkeypatch.setattr(os, "fsync", syncs.append)
    ksp = host.ksp("sor", rb=f"-save {tmp_path / 'basis.rb'}")
    for time in np.linspace(0, 1, 60):
        solution(ksp, plate(16, time), np.exp(-((np.linspace(0, 1, 256) - time) ** 2) / 1e-3))
    size = len(host.context(ksp).basis)
    ksp.destroy()
    assert len(syncs) <= 20
    assert len(rbpc.Basis.load(tmp_path / "basis.rb")) == size


@parallel
def test_blocks_that_are_given_one_file_do_not_spoil_it(tmp_path):
    path = WORLD.bcast(tmp_path) / "basis.rb"
    text = "-ksp_type fgmres -pc_type bjacobi -pc_bjacobi_blocks 3 -sub_ksp_type cg"
    text += " -sub_pc_type python -sub_pc_python_type rbpc.RBIPC"
    for last in (f"save {path}", f"load {path}"):
        ksp = make_ksp(text)
        with options(f"{text} -sub_pc_rb_{last}", ksp.getOptionsPrefix()):
            for S in MATRICES:
                assert residual(solution(ksp, S, F), S, F) <= 1e-8
        ksp.destroy()
        WORLD.Barrier()
