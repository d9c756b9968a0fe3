"""The paper's experiments and the cache of terms, on tiny meshes."""

import json
from dataclasses import replace

import numpy as np
import pytest
from mpi4py import MPI

pytest.importorskip("firedrake")

import rbpc
from benchmarks.problems import terms
from benchmarks.results import ROOT
from demos import cases, markdown
from demos.paper import slices, sweeps, tables
from demos.paper.__main__ import main
from demos.paper.experiments import Study


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """One that all ranks share, which also holds the cache."""
    shared = MPI.COMM_WORLD.bcast(tmp_path)
    monkeypatch.setenv("RBPC_CACHE", str(shared))
    return shared


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("problem", "modes"), [("case2", 0), ("elasticity", 6)])
def test_the_cache_gives_what_firedrake_assembles(folder, monkeypatch, problem, modes):
    # A second mesh might be partitioned differently.
    forms = getattr(cases, problem)(3)
    assembled = forms.system()
    monkeypatch.setattr(cases, problem, lambda cells, comm: forms)
    terms.fill(problem, 3)
    monkeypatch.delattr(cases, problem)
    family = terms.load(problem, 3)
    for mu in (family.mus[-1], family.training[0]):
        A, b = family.system.matrix(mu), family.system.rhs(mu)
        assert A.equal(assembled.matrix(mu)) and b.equal(assembled.rhs(mu))
    space = A.getNearNullSpace()
    assert (len(space.getVecs()) if space else 0) == modes
    assert A.getBlockSize() == assembled.matrices[0].getBlockSize()


@pytest.mark.parallel([1, 2])
def test_the_slices_show_the_exact_solution_and_the_boundary_values():
    (_, poisson), _, _, (_, wavy) = slices.solutions(8)
    x = np.linspace(0, 1, 9)
    assert poisson == pytest.approx(np.outer(np.sin(np.pi * x), np.sin(np.pi * x)), abs=0.05)
    assert wavy[0] == pytest.approx(np.cos(10 * np.pi * (x + 0.5)), abs=1e-6)


def test_a_scheme_that_stalls_is_shown_as_failed():
    family = terms.Family.over(rbpc.gallery.case1(8), [(0, 1)])
    basis = rbpc.greedy(family.system, family.training, max_size=1)
    with pytest.warns(RuntimeWarning, match="not symmetric"):
        printed = sweeps.run(family, "RBCG as printed", 2, basis)
    study = Study.of("case1", 8, family)
    study.main = [sweeps.run(family, scheme, 2) for scheme in ("CG", "GAMG-CG")] + [printed]
    assert [sweep.failures for sweep in study.main] == [0, 0, 2]
    assert "2 of 2 failed" in tables.sweeps(study).splitlines()[-1]


@pytest.mark.parallel([1, 2])
def test_all_experiments_run(folder):
    for flags in (["--large"], []):
        main([*flags, "--cells", "6", "--solves", "2", "--output", str(folder)])
    MPI.COMM_WORLD.barrier()
    assert len(list(folder.glob("*.png"))) == 7
    stored = {file.stem: json.loads(file.read_text()) for file in folder.glob("*.json")}
    studies = {name: Study.from_dict(study) for name, study in stored.items()}
    for sweep in (sweep for study in studies.values() for sweep in study.main):
        assert sweep.failures == 0
        last = [history[-1] for history in sweep.histories]
        assert last == pytest.approx(sweep.residuals, abs=1e-12)

    def verdict(study):
        rows = tables.claims({"case1": study}).splitlines()
        return next(row for row in rows if "1/10 of CG's steps" in row).split("|")[3].strip()

    one = studies["case1"]
    as_slow_as_cg = replace(one.main[-1], histories=one.sweep("CG").histories)
    assert verdict(one) == "holds"
    assert verdict(replace(one, main=[*one.main[:-1], as_slow_as_cg])) == "**does not hold**"


def test_every_table_has_its_place_in_the_docs(tmp_path):
    page = tmp_path / "page.md"
    page.write_text((ROOT / "docs" / "paper.md").read_text())
    markdown.rewrite(page, dict.fromkeys(["case1", "case2", "large", "machine", "claims"], "@"))
    assert page.read_text().count("@") == 5
