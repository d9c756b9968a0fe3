"""What evaluate keeps, what it costs, and how it refuses bad input."""

import io
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI
from outputs import studies
from outputs.studies import full_solves, worst
from support import counting, to_mat, to_vec

import rbpc
from rbpc._outputs import batch, calibration
from rbpc._outputs import study as driver
from rbpc._outputs.allowance import Allowance


@pytest.fixture
def study():
    return studies.blocks(8)


def test_a_second_call_costs_one_check_whatever_its_length(study):
    solver, outputs = study.solver(), study.given()
    solver.evaluate(study.points(2000), outputs, rtol=1e-5)
    products = []
    for count in (100, 5000):
        before = full_solves(solver)
        with counting("MatMult") as counted:
            solver.evaluate(study.points(count, 1), outputs, rtol=1e-3)
        assert full_solves(solver) - before == 1
        products += counted
    assert max(products) < 50
    assert len(solver.basis) == 0


def test_single_samples_are_learned_too(study):
    solver, outputs = study.solver(), study.given()
    mus = 0.5 + 0.02 * study.points(80)
    results = [solver.evaluate([mu], outputs, rtol=1e-4, gradient=True) for mu in mus]
    values, gradients = (np.vstack([vars(r)[k] for r in results]) for k in ("values", "gradients"))
    np.testing.assert_allclose(values, study.exact(mus), rtol=1e-4)
    assert studies.gradient_error(study, mus[-5:], gradients[-5:]) < 1e-3
    assert solver.stats.hits > 55


def test_other_outputs_start_from_the_same_basis(study):
    mus, solver = study.points(300), study.solver()
    solver.evaluate(mus, study.given())
    first, study.outputs = full_solves(solver), [sp.eye(64), study.outputs[1]]
    assert worst(study, mus, solver.evaluate(mus, study.given()), 1e-6)[0] <= 1
    assert full_solves(solver) < 1.7 * first


@pytest.mark.parallel([1, 2])
def test_changes_to_the_terms_and_outputs_are_seen(study):
    study.outputs = [study.outputs[0], sp.eye(64)]
    mus, solver, outputs = study.points(60), study.solver(), study.given()
    first = solver.evaluate(mus, outputs, rtol=1e-4).values
    for output in outputs:
        output.scale(3)
    np.testing.assert_allclose(solver.evaluate(mus, outputs, rtol=1e-4).values, 3 * first, 2e-4)
    solver._system.vectors[0].scale(2)
    values = solver.evaluate(mus, outputs, rtol=1e-4).values
    np.testing.assert_allclose(values, first * [6, 12], 2e-4)


def test_memory_beyond_the_result_is_flat(study, monkeypatch):
    monkeypatch.setattr(driver, "_BATCH_NUMBERS", 2**15)
    solver, outputs, peaks = study.solver(), study.given(), []
    for count in (2000, 2000, 20_000):
        mus = study.points(count)
        tracemalloc.start()
        result = solver.evaluate(mus, outputs, rtol=1e-2)
        peaks.append(tracemalloc.get_traced_memory()[1] - 2 * result.values.nbytes)
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]
    np.testing.assert_allclose(result.values[::400], study.exact(mus[::400]), rtol=1e-2)


def test_an_estimate_that_is_too_low_is_caught_and_earlier_batches_are_done_again(
    study, monkeypatch
):
    """Every ratio but those of the audits is hidden, and the first batch is not audited."""
    note, audit, audits = calibration.Calibration.note, driver.Study._audit, []

    def only_from_audits(self, size, first, second=None):
        note(self, size, first if audits and second is None else 1e-9 * first)

    def from_the_second_batch(self, batch):
        audits.extend(batch.samples.numbers[:1][batch.samples.numbers[:1] > 0])
        return not audits or audit(self, batch)

    monkeypatch.setattr(driver, "_BATCH_NUMBERS", 1)
    monkeypatch.setattr(calibration, "_LEAST", 1e-4)
    monkeypatch.setattr(batch.Batch, "_compare", lambda *arguments: None)
    monkeypatch.setattr(calibration.Calibration, "note", only_from_audits)
    monkeypatch.setattr(driver.Study, "_audit", from_the_second_batch)
    mus = study.points(600)
    assert worst(study, mus, study.solver().evaluate(mus, study.given()), 1e-6)[0] <= 1
    assert len(audits) > 0


def test_learning_is_cut_short_where_the_errors_do_not_fall():
    rooms = []
    for last in (1e3, 9e5):
        allowance = Allowance(10**5, 8e5)
        allowance.ask(1600)
        allowance.note(20, 1e6)
        allowance.note(40, last)
        rooms.append(allowance.room(40))
    assert rooms == [32 + 400, 32 + 100]


def test_the_smoother_of_the_options_does_the_full_solves(study):
    solver = study.solver(options={"pc_rb_smoother_pc_type": "lu"})
    solver.evaluate(study.points(100), study.given())
    assert solver.stats.iterations > 0
    jacobi = study.solver(options={"pc_rb_smoother_pc_type": "jacobi"})
    jacobi.evaluate(study.points(100), study.given())
    assert jacobi.stats.iterations > 2 * solver.stats.iterations


@pytest.mark.parametrize("terminal", [True, False])
def test_a_progress_bar_shows_on_a_terminal_only(study, monkeypatch, terminal):
    monkeypatch.setattr("sys.stderr", screen := io.StringIO())
    monkeypatch.setattr(driver, "_DELAY", 0)
    screen.isatty = lambda: terminal
    study.solver().evaluate(study.points(50), study.given())
    assert ("/50" in screen.getvalue()) == terminal


def test_the_shapes_of_the_result():
    study = studies.Study(studies.families.diffusion(), studies.probes(12))
    solver, outputs = study.solver(), study.given()
    assert solver.evaluate([], outputs).values.shape == (0, 3)
    result = solver.evaluate((mu for mu in range(2)), outputs[0], gradient=True)
    assert isinstance(result, rbpc.Evaluation)
    assert (result.errors.shape, result.gradients.shape) == ((2, 1), (2, 1, 1))
    assert repr(result) == "<Evaluation of 1 outputs at 2 samples, with gradients>"


def test_a_zero_load_and_a_zero_output(study):
    study.family.phi = lambda mu: [max(mu[0] - 0.3, 0)]
    study.outputs[0] = np.zeros(64)
    mus = study.points(100)
    result = study.solver().evaluate(mus, study.given())
    np.testing.assert_allclose(result.values, study.exact(mus), rtol=1e-6)


def spoilt(mus, row, value):
    mus = mus.astype(type(value))
    mus[row, 2] = value
    return mus


@pytest.mark.parallel([1, 2, 3])
def test_bad_input_is_named_on_every_rank_and_changes_nothing(study):
    solver, outputs, mus = study.solver(), study.given(), study.points(40)
    solver.solve(mus[0])
    before, good = solver.basis.vectors[0].array_r.copy(), outputs[0]
    cases = [
        (mus[None], outputs, {}, ValueError, r"shape .*\(1, 40, 4\)"),
        (mus[:, :3], outputs, {}, ValueError, "sample 0.*4 coefficients"),
        ([[1, 1, 1, 1], [1, 1]], outputs, {}, ValueError, "sample 1.*length"),
        (spoilt(mus, 31, np.nan), outputs, {}, ValueError, "sample 31.*finite"),
        (spoilt(mus, 7, 1j), outputs, {}, ValueError, "sample 7.*real"),
        (spoilt(mus, 23, 0.0), outputs, {}, rbpc.ConvergenceError, "sample 23.*singular"),
        (mus, [], {}, ValueError, "empty"),
        (mus, [good, np.ones(64)], {}, TypeError, "output 1"),
        (mus, [good, to_vec(np.ones(65))], {}, ValueError, "output 1 has size 65"),
        (mus, [good, to_mat(sp.eye(9))], {}, ValueError, "output 1 has size"),
        (mus, [good, to_vec(np.append(np.ones(63), np.nan))], {}, ValueError, "output 1.*NaN"),
        (mus, outputs, {"rtol": 1}, ValueError, "rtol"),
        (mus, outputs, {"atol": -1}, ValueError, "atol"),
        (mus, outputs, {"rtol": 0}, ValueError, "both 0"),
    ]
    if (world := MPI.COMM_WORLD).size > 1:
        cases += [
            (mus + world.rank, outputs, {}, ValueError, "different mus"),
            (spoilt(mus, 3, np.inf) if world.rank else mus, outputs, {}, ValueError, "sample 3"),
            (
                mus,
                [to_vec(np.ones(64), 64 * (world.rank == 0))],
                {},
                ValueError,
                "output 0.*layout",
            ),
        ]
    for given, wanted, settings, kind, text in cases:
        with pytest.raises(kind, match=text):
            solver.evaluate(given, wanted, **settings)
    assert len(solver.basis) == 1
    assert (solver.basis.vectors[0].array_r == before).all()
    assert worst(study, mus, solver.evaluate(mus, outputs), 1e-6)[0] <= 1


def test_a_sample_at_a_resonance_is_named():
    study = studies.helmholtz(8)
    mus = study.points(100)
    mus[61] = 9 * np.sqrt(np.linalg.eigvalsh(study.family.matrices[0].toarray())[0])
    with pytest.raises(rbpc.ConvergenceError, match="sample 61"):
        study.solver().evaluate(mus, study.given())


def test_a_sample_that_theta_refuses_is_named(study):
    study.family.theta = lambda mu: [*mu[:3], 1 / float(mu[3])]
    mus = study.points(100)
    mus[77, 3] = 0
    with pytest.raises(ValueError, match=r"sample 77.*ZeroDivisionError"):
        study.solver().evaluate(mus, study.given())
