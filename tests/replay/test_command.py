"""The command, as a user runs it."""

import json
import re
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from support import chain, run

MATRICES = [chain(1 + mu * np.linspace(0, 1, 29)) for mu in (0.1, 0.9, 0.5)]
WITHOUT = "import sys; sys.modules[{!r}] = None; from rbpc.__main__ import main; sys.exit(main())"


def rbpc(*args, ranks=1):
    return run([sys.executable, "-m", "rbpc", *args], ranks)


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
    assert re.search("^rbpc (helps|does not help) here", result.stdout, re.M)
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
        ("--plot nowhere/out.png", "nowhere/out.png: cannot write|needs matplotlib"),
    ],
)
def test_bad_input_gets_one_line(replay, extra, message):
    result = rbpc(*replay, *extra.split())
    assert (result.returncode, result.stdout) == (2, "")
    assert re.fullmatch(f"rbpc replay: .*({message}).*\n", result.stderr)


def test_a_fault_on_one_rank_ends_all_of_them(replay, save):
    save("b.bin", [np.append(np.ones(29), np.nan)])
    result = rbpc(*replay, ranks=2)
    assert result.returncode == 2
    assert result.stderr.count("b.bin: it holds NaN or infinity in row 30") == 1
    assert "Traceback" not in result.stderr


def test_no_verdict_on_a_system_without_a_solution(save):
    names = save("A.bin", [chain(np.ones(9), ends=0.0)]), save("b.bin", [np.ones(10)])
    result = rbpc("replay", "--matrices", names[0], "--rhs", names[1], "--json")
    assert result.returncode == 1
    assert {solver["status"] for solver in json.loads(result.stdout)["solvers"]} == {"failed"}


def test_only_the_plot_needs_matplotlib(replay):
    command = [sys.executable, "-c", WITHOUT.format("matplotlib")]
    assert "replay" in run([*command, "--help"], check=True).stdout
    assert run([*command, *replay]).returncode == 0
    assert "--plot needs matplotlib" in run([*command, *replay, "--plot", "out.png"]).stderr


def test_a_missing_package_is_named(replay):
    result = run([sys.executable, "-c", WITHOUT.format("tqdm"), *replay])
    assert result.returncode == 2
    assert re.fullmatch("rbpc: it needs tqdm; .* -m pip install tqdm\n", result.stderr)


def test_every_format_gives_the_same_iterations(replay):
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
        solvers = json.loads(rbpc("replay", "--json", "--matrices", A, "--rhs", b).stdout)[
            "solvers"
        ]
        found.append([s["iterations"] for s in solvers if s["name"] in ("sor", "jacobi", "rbpc")])
    assert len(found[0]) == 3 and found == found[:1] * 4


def test_the_fracture_sequence(data):
    files = ["--matrices", data / "fracture/A_40[0-2]*", "--rhs", data / "fracture/b_40[0-2]*"]
    results = json.loads(rbpc("replay", *files, "-ksp_rtol", "1e-10", "--json").stdout)
    assert (results["systems"], results["unknowns"], results["symmetric"]) == (3, 3988, True)
    solvers = {solver["name"]: solver for solver in results["solvers"]}
    assert solvers["cholesky"]["iterations"] == [1, 1, 1]
    assert all(max(solver["residuals"]) <= 1e-10 for solver in solvers.values())
