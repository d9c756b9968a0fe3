"""The totals of a run, and the cause that its summary gives for a poor gain."""

import sys

import numpy as np
import pytest
from petsc4py import PETSc
from plugin.promise import AS_PC, STOCK, each_host, parallel, plate, solution
from support import RBPC, make_ksp, run

SIZE = 24**2
F, NOISE = np.ones(SIZE), np.random.default_rng(0).normal(size=(40, SIZE))
SWEEP = [(plate(24, mu), F) for mu in np.random.default_rng(0).random(40)]
RANDOM = [(plate(24), f) for f in NOISE]


def stats_after(host, systems, rb="", pc="sor", **settings):
    ksp = host.ksp(pc, rb=rb, **settings)
    for S, f in systems:
        solution(ksp, S, f)
    return host.context(ksp).stats


@parallel
@each_host
def test_the_totals_count_every_iteration(host):
    ksp, stock = host.ksp("sor"), STOCK.ksp("sor")
    assert str(host.context(ksp).stats) == "no solves so far"
    sweep = [(plate(64, mu), np.ones(64**2)) for mu in np.random.default_rng(0).random(40)]
    steps = [host.iterations(ksp, S, f) for S, f in sweep]
    stats = host.context(ksp).stats
    assert (stats.solves, stats.hits, stats.iterations) == (40, steps.count(0), sum(steps))
    saved = sum(STOCK.iterations(stock, S, f) for S, f in sweep) / sum(steps)
    assert 1.5 < stats.speed_up < saved
    assert f"basis: {len(host.context(ksp).basis)} vectors" in str(stats)
    assert "cause" not in str(stats)


NOISY = [(S, F + f / 50) for (S, _), f in zip(SWEEP, NOISE, strict=True)]
CAUSES = {
    "too few solves": {"systems": SWEEP[:2]},
    "too little in common": {"systems": RANDOM},
    "basis is full": {"systems": NOISY, "rb": "-max_size 3"},
    "near rounding": {"systems": NOISY[:9], "rtol": 1e-13},
    "basis is fixed": {"systems": SWEEP[:5], "rb": "-learn false"},
    "solves failed": {"systems": [(plate(24), F * np.nan)] * 3},
}


@each_host
@pytest.mark.parametrize("cause", CAUSES)
def test_a_poor_gain_has_its_cause(host, cause):
    assert cause in str(stats_after(host, **CAUSES[cause])).split("cause: ")[1]


def test_solves_too_cheap_to_gain_on():
    stats = stats_after(AS_PC, [(plate(24).multiply(np.eye(SIZE)), F)] * 30, pc="jacobi")
    assert stats.hits > 0
    assert "cheap beside" in str(stats)


def test_solvers_that_share_a_basis_share_their_totals():
    for S, f in SWEEP[:3]:
        solution(ksp := make_ksp(f"{RBPC} -pc_rb_share totals"), S, f)
    assert ksp.pc.getPythonContext().stats.solves == 3


@each_host
def test_the_view_shows_the_totals(host, capfd):
    solution(ksp := host.ksp("sor"), *SWEEP[0])
    ksp.view(PETSc.Viewer.STDOUT())
    PETSc.Viewer.STDOUT().flush()
    assert "1 solves: 0 hits, 1 misses" in capfd.readouterr().out


PROGRAM = """
import sys, petsc4py
petsc4py.init(sys.argv)
from petsc4py import PETSc
import rbpc

system, kept = rbpc.gallery.case1(6), []
for prefix in "destroyed_", "kept_", "shared_", "shared_":
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(prefix)
    for mu in 0, 1, 1:
        ksp.setFromOptions()
        ksp.setOperators(system.matrix([mu]))
        ksp.solve(system.rhs([mu]), system.rhs([mu]))
    kept.append(ksp) if prefix == "kept_" else ksp.destroy()
"""


def test_the_summary_is_printed_once_under_mpi(tmp_path):
    (program := tmp_path / "program.py").write_text(PROGRAM)
    flags = [
        "destroyed_pc_type python,destroyed_pc_python_type rbpc.RBIPC,destroyed_pc_rb_summary",
        "kept_ksp_type python,kept_ksp_python_type rbpc.RBKSP,kept_ksp_rb_summary",
        "shared_pc_type python,shared_pc_python_type rbpc.RBIPC,shared_pc_rb_summary",
        "shared_pc_rb_share name",
    ]
    words = [word for flag in ",".join(flags).split(",") for word in f"-{flag}".split()]
    process = run([sys.executable, program, *words], ranks=2)
    assert process.returncode == 0, process.stderr
    for prefix, solves in ("destroyed_", 3), ("kept_", 3), ("shared_", 6):
        assert process.stdout.count(f"rbpc ({prefix}) summary:") == 1
        assert f"rbpc ({prefix}) summary:\n  {solves} solves" in process.stdout
