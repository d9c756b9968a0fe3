"""The command, as a user runs it."""

import json
import re
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from support import chain, options, run

from rbpc import __main__

MATRICES = [chain(1 + mu * np.linspace(0, 1, 29)) for mu in (0.1, 0.9, 0.5)]
WITHOUT = "import sys; sys.modules[{!r}] = None; from rbpc.__main__ import main; sys.exit(main())"
# The budget runs out as the user's solver starts, however long the others have taken. That then
# waits in C and keeps Python's lock, as a set-up under petsc4py does.
ENDLESS = """
import ctypes, signal, sys, threading
from rbpc.__main__ import main

begun = threading.Event()

class Timer(threading.Timer):
    def run(self):
        begun.wait()
        self.function(*self.args)

class PC:
    def setUp(self, pc):
        if pc.comm.rank == 0:
            sys.setswitchinterval(100)
            begun.set()
            signal.setitimer(signal.ITIMER_REAL, 0.1)
        ctypes.PyDLL(None).sleep(1000)

threading.Timer = Timer
sys.exit(main())
"""


def rbpc(*args, ranks=1):
    return run([sys.executable, "-m", "rbpc", *args], ranks)


@pytest.fixture
def here(untimed, capsys):
    """Runs the command in this process, whose PETSc has started and must be lent the options."""

    def command(*args):
        own, petsc = __main__._split([*map(str, args)])
        with options(" ".join(petsc)):
            status = __main__.main(own)
        stdout, stderr = capsys.readouterr()
        return SimpleNamespace(returncode=status, stdout=stdout, stderr=stderr)

    return command


@pytest.fixture
def replay(save):
    return [
        "replay",
        "--matrices",
        save("A_{}.mtx", MATRICES),
        "--rhs",
        save("b.bin", [np.ones(30)]),
    ]


def test_the_table_the_verdict_and_the_plot(replay):
    pytest.importorskip("matplotlib")
    result = rbpc(*replay, "--plot", "out.png")
    assert (result.returncode, result.stderr) == (0, "")
    assert result.stdout.startswith("3 symmetric systems of 30 unknowns on 1 rank, by cg")
    assert re.search(r"^icc +[\d.]+ +3 +\S+e-\d\d$", result.stdout, re.M)
    assert re.search("^rbpc (helps|does not help) here.*\nWhy: ", result.stdout, re.M)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


def test_json_has_the_documented_keys_and_options_pass_through(replay):
    result = rbpc("-ksp_rtol", "1e-5", *replay, "-pc_rb_max_size", "2", "--json", ranks=2)
    assert result.returncode == 0, result.stderr
    assert "icc" not in result.stderr  # Under Open MPI 5.0, a table there can cut the JSON.
    results = json.loads(result.stdout)
    assert (results["systems"], results["ranks"], results["rtol"]) == (3, 2, 1e-5)
    ours = next(solver for solver in results["solvers"] if solver["name"] == "rbpc")
    assert ours["basis_size"] <= 2 and "-pc_rb_max_size 2" in ours["options"]
    page = (Path(__file__).parents[2] / "docs/replay.md").read_text().partition("## JSON")[2]
    documented = re.findall(r"`(\w+)`", " ".join(re.findall(r"^\|[^|]*", page, re.M)))
    assert sorted(documented) == sorted([*results, *ours])


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("--rhs lost.bin", "lost.bin: No such file"),
        ("-ksp_rtol tiny", "-ksp_rtol must be a number"),
        ("-ksp_type nonsense", "KSP type nonsense"),
        ("-pc_rb_max_size 0", "-pc_rb_max_size must be"),
        ("-pc_rb_load lost.rb", "lost.rb: No such file"),
        ("-pc_rb_pool jobs", "one run could learn from another"),
        ("--plot nowhere/out.png", "nowhere/out.png: cannot write|needs matplotlib"),
    ],
)
def test_bad_input_gets_one_line(here, replay, extra, message):
    result = here(*replay, *extra.split())
    assert (result.returncode, result.stdout) == (2, "")
    assert re.fullmatch(f"rbpc replay: .*({message}).*\n", result.stderr)


def test_a_fault_on_one_rank_ends_all_of_them(replay, save):
    save("b.bin", [np.append(np.ones(29), np.nan)])
    result = rbpc(*replay, ranks=2)
    assert result.returncode == 2
    assert result.stderr.count("b.bin: it holds NaN or infinity in row 30") == 1
    assert "Traceback" not in result.stderr


def test_no_verdict_on_a_system_without_a_solution(here, save):
    names = save("A.bin", [chain(np.ones(9), ends=0.0)]), save("b.bin", [np.ones(10)])
    result = here("replay", "--matrices", names[0], "--rhs", names[1], "--json")
    assert result.returncode == 1
    assert {solver["status"] for solver in json.loads(result.stdout)["solvers"]} == {"failed"}


def test_only_the_plot_needs_matplotlib(here, replay, monkeypatch):
    command = [sys.executable, "-c", WITHOUT.format("matplotlib")]
    assert "replay" in run([*command, "--help"], check=True).stdout
    assert run([*command, *replay]).returncode == 0
    monkeypatch.setitem(sys.modules, "matplotlib.backend_bases", None)
    assert "--plot needs matplotlib" in here(*replay, "--plot", "out.png").stderr


def test_a_missing_package_is_named(replay):
    result = run([sys.executable, "-c", WITHOUT.format("tqdm"), *replay])
    assert result.returncode == 2
    assert re.fullmatch("rbpc: it needs tqdm; .* -m pip install tqdm\n", result.stderr)


def test_every_format_gives_the_same_iterations(here, replay):
    for number, A in enumerate(MATRICES):
        scipy.sparse.save_npz(f"A_{number}.npz", A)
    np.save("b.npy", np.ones(30))
    np.savetxt("b.csv", np.ones(30), header="load", comments="", newline="\r\n")
    scipy.io.savemat("all.mat", {f"K{k}": A for k, A in enumerate(MATRICES)} | {"f": np.ones(30)})
    found = []
    for A, b in [
        replay[2::2],
        ("A_*.npz", "b.npy"),
        ("all.mat:K*", "all.mat"),
        (replay[2], "b.csv"),
    ]:
        solvers = json.loads(here("replay", "--json", "--matrices", A, "--rhs", b).stdout)[
            "solvers"
        ]
        found.append([s["iterations"] for s in solvers if s["name"] in ("sor", "jacobi", "rbpc")])
    assert len(found[0]) == 3 and found == found[:1] * 4


def test_the_fracture_sequence(here, data):
    files = ["--matrices", data / "fracture/A_40[0-2]*", "--rhs", data / "fracture/b_40[0-2]*"]
    results = json.loads(here("replay", *files, "-ksp_rtol", "1e-10", "--json").stdout)
    assert (results["systems"], results["unknowns"], results["symmetric"]) == (3, 3988, True)
    solvers = {solver["name"]: solver for solver in results["solvers"]}
    assert solvers["cholesky"]["iterations"] == [1, 1, 1]
    assert all(max(solver["residuals"]) <= 1e-10 for solver in solvers.values())


@pytest.mark.parametrize(("name", "status"), [("bar", 0), ("recirc_flow", 0), ("unit_square", 1)])
def test_the_single_systems(here, data, name, status):
    """The last is singular, and its right-hand side is the null vector."""
    file = data / "single" / f"{name}.mat"
    result = here("replay", "--matrices", f"{file}:A", "--rhs", f"{file}:B", "-ksp_max_it", 500)
    assert result.returncode == status
    assert ("No verdict: no solver reached" if status else "\nWhy: ") in result.stdout


@pytest.mark.parametrize("seconds", ["0", "nan", "soon"])
def test_a_budget_is_a_positive_number(here, replay, seconds, capsys):
    with pytest.raises(SystemExit, match="2"):
        here(*replay, "--budget", seconds)
    assert "--budget: must be a positive number of seconds" in capsys.readouterr().err


def test_a_budget_that_allows_no_solve_gives_no_verdict(here, replay):
    result = here(*replay, "--budget", "1e-9")
    assert result.returncode == 1 and "Give a larger --budget" in result.stdout


def test_a_triangle_is_solved_with_a_warning(here, replay, save):
    save("A_{}.mtx", [scipy.sparse.tril(A) for A in MATRICES])
    result = here(*replay, "--json")
    assert result.returncode == 0 and "A_1.mtx is triangular" in result.stderr
    assert "the verdict is void" in json.loads(result.stdout)["caveats"][0]
    assert here(*replay, "-mat_type", "aij").stderr == ""


def test_a_set_up_that_never_ends_on_two_ranks_ends_with_the_budget(replay):
    yours = "-pc_type", "python", "-pc_python_type", "__main__.PC"
    result = run([sys.executable, "-c", ENDLESS, *replay, *yours, "--json"], 2, timeout=90)
    assert result.returncode == 0, result.stderr
    results = json.loads(result.stdout)
    assert results["best_rbpc"] == "rbpc" and results["best_stock"]
    assert "There was no time to judge: yours (python); any after it." in results["caveats"]
