"""Merging and pools under a complex PETSc."""

import numpy as np
import pytest
from mpi4py import MPI
from support import to_dense

import rbpc


@pytest.mark.parallel([1, 2])
def test_complex_solvers_learn_together_and_their_bases_merge(tmp_path):
    real, folder = rbpc.gallery.case1(5), MPI.COMM_WORLD.bcast(tmp_path)
    system = rbpc.AffineSystem(real.matrices, lambda mu: [1, 2j * mu[0]], real.vectors, real.phi)
    mus = np.random.default_rng(0).uniform(size=(30, 1))

    def take_turns(options):
        jobs = [rbpc.Solver(system, options=options) for _ in range(3)]
        return jobs, sum(jobs[k % 3].solve(mu).iterations > 0 for k, mu in enumerate(mus))

    (apart, alone), (jobs, together) = take_turns({}), take_turns({"pc_rb_pool": folder})
    assert together <= 0.7 * alone
    merged = rbpc.Basis.merge(job.basis for job in apart)
    merged.save(folder / "merged.rb")
    for basis in (rbpc.Basis.load(folder / "merged.rb"), jobs[0].basis):
        W = to_dense(basis)
        assert abs(W.conj().T @ W - np.eye(len(basis))).max() < 1e-12
        assert len(basis) <= 1.5 * len(apart[0].basis)
        assert sum(result.iterations for result in rbpc.Solver(system, basis).stream(mus)) == 0
