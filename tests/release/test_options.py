"""The options and the command line of release 0.1.0 are still read, and mean the same."""

import json
import sys

import pytest
import scipy.io
from petsc4py import PETSc
from support import CG, RBPC, context_of, counting, make_ksp, run, sweep, to_array, to_sparse

import rbpc

MUS = [[0.0], [1.0], [0.5], [0.2], [0.8], [0.35]]


def size(ksp):
    return len(context_of(ksp).basis)


@pytest.mark.parametrize(
    ("method", "text"),
    [
        ("cg", "-pc_rb_cycle auto"),
        ("cg", "-pc_rb_cycle guess"),
        ("cg", "-pc_rb_cycle symmetric"),
        ("fcg", "-pc_rb_cycle post"),
        ("richardson", "-pc_rb_cycle post"),
        ("fcg", "-pc_rb_adaptive_gamma 2"),
    ],
)
def test_the_cycles_gain_from_a_basis(case1, basis, method, text):
    text = f"-ksp_type {method} -ksp_norm_type unpreconditioned {text}"
    ours = sweep(make_ksp(text, rbpc.RBIPC(basis)), case1, [[0.499]])
    assert ours < sweep(make_ksp(f"{text} -pc_type sor"), case1, [[0.499]])


def test_a_given_basis_grows_only_when_asked(case1, basis):
    for text, grown in (("", 3), ("-pc_rb_learn", 4)):
        sweep(ksp := make_ksp(f"{CG} {text}", rbpc.RBIPC(basis)), case1, [[0.3]])
        assert size(ksp) == grown


@pytest.mark.parametrize(("text", "sizes"), [("learn false", [0]), ("max_size 4", [1, 2, 3, 4])])
def test_the_bounds_on_learning(case1, text, sizes):
    sweep(ksp := make_ksp(f"{CG} {RBPC} -pc_rb_{text}"), case1, MUS)
    assert size(ksp) in sizes


def test_share(case1):
    first, second = (make_ksp(f"{CG} {RBPC} -pc_rb_share released") for _ in range(2))
    assert sweep(first, case1, [[0.3]]) > sweep(second, case1, [[0.3]]) == [0]


def test_save_needs_no_orderly_end_and_load_counts_as_giving(case1, tmp_path):
    path = tmp_path / "basis.rb"
    sweep(writer := make_ksp(f"{CG} {RBPC} -pc_rb_save {path}"), case1, MUS[:3])
    reader = make_ksp(f"{CG} {RBPC} -pc_rb_load {path}")
    assert sweep(reader, case1, MUS[:4])[:3] == [0, 0, 0]
    assert size(reader) == size(writer) == 3


def test_the_smoother_takes_all_its_options(case1):
    text = f"{CG} {RBPC} -pc_rb_smoother_pc_type icc -pc_rb_smoother_pc_factor_levels 1000"
    assert sweep(make_ksp(text), case1, [[0.3]]) <= [1]


def test_the_monitor(case1, capfd):
    sweep(make_ksp(f"{CG} {RBPC} -pc_rb_monitor"), case1, MUS[:2])
    assert capfd.readouterr().out.count(": N = ") == 2


@pytest.mark.parametrize("event", ["RBGuess", "RBSmootherSetUp", "RBFinish", "RBLearn"])
def test_the_logged_events(case1, event):
    with counting(event) as count:
        sweep(make_ksp(f"{CG} {RBPC}"), case1, MUS[:2])
    assert count[0] > 0


def test_the_options_of_a_solver(case1, basis):
    options = {"pc_rb_smoother_pc_type": "cholesky", "pc_rb_cycle": "guess"}
    assert rbpc.Solver(case1, basis, options=options).solve([0.3]).iterations == 1
    assert rbpc.Solver(case1, basis, method="rbi").solve([0.3]).residual <= 1e-8
    assert len(rbpc.greedy(case1, MUS, indicator="l1", max_size=2)) == 2


def command(*words, **settings):
    return run([sys.executable, "-m", "rbpc", *words], **settings)


def test_the_version_flag():
    assert command("--version").stdout.split() == ["rbpc", rbpc.__version__]


def test_replay(tmp_path):
    system, viewer = rbpc.gallery.case1(4), PETSc.Viewer().createBinary(f"{tmp_path}/A.bin", "w")
    for index, mu in enumerate(MUS[:2]):
        system.matrix(mu).view(viewer)
        scipy.io.mmwrite(tmp_path / f"b_{index}.mtx", to_array(system.rhs(mu))[:, None])
    viewer.destroy()
    scipy.io.mmwrite(tmp_path / "A.mtx", to_sparse(system.matrix([0.3])))
    files = "--matrices A.bin A.mtx --rhs b_*.mtx b_0.mtx --json --plot replay.png"
    petsc = "-ksp_rtol 1e-6 -pc_type asm -pc_rb_smoother_pc_type icc -mat_block_size 1"
    process = command("replay", *files.split(), *petsc.split(), cwd=tmp_path)
    assert process.returncode == 0, process.stderr

    result = json.loads(process.stdout)
    solved = [result[key] for key in ("systems", "unknowns", "symmetric", "ranks", "rtol")]
    assert solved == [3, 125, True, 1, 1e-6]
    assert {"helps", "best_rbpc", "best_stock", "speedup", "break_even"} <= result.keys()
    keys = {"name", "options", "status", "basis_size", "seconds", "iterations", "residuals"}
    assert all(keys <= solver.keys() for solver in result["solvers"])
    assert {solver["status"] for solver in result["solvers"]} <= {"ok", "failed", "stopped"}
    assert (tmp_path / "replay.png").read_bytes().startswith(b"\x89PNG")


def test_replay_exits_with_2_for_bad_input(tmp_path):
    process = command("replay", "--matrices", "A.bin", "--rhs", "b.bin", cwd=tmp_path)
    assert process.returncode == 2
    assert "A.bin" in process.stderr
