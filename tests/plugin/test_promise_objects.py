"""A program's matrices, options and KSP work as they do with the stock PC."""

import copy
import pickle
import warnings

import numpy as np
import pytest
from petsc4py import PETSc
from plugin.promise import DIRECT, STOCK, each_host, parallel, plate, residual, solution
from support import Counted, chain, make_ksp, options, to_array, to_dense, to_mat, to_vec

import rbpc

S, F = plate(12), np.ones(144)


def settings(ksp):
    flag = getattr(ksp, "getErrorIfNotConverged", lambda: None)()
    return ksp.getInitialGuessNonzero(), ksp.getTolerances(), ksp.getNormType(), flag


def interrupt(*_):
    raise TimeoutError


@parallel
@each_host
@pytest.mark.parametrize("callback", ["monitor", "test"])
@pytest.mark.parametrize("then", ["same", "another PC", "reset"])
def test_a_callback_that_raises_leaves_the_settings(host, callback, then):
    ksp = host.ksp("sor", more="-ksp_error_if_not_converged -ksp_divtol 123")
    solution(ksp, S, F)
    before = settings(ksp)
    (ksp.setMonitor if callback == "monitor" else ksp.setConvergenceTest)(interrupt)
    with pytest.raises((TimeoutError, PETSc.Error)):
        solution(ksp, plate(12, 1.0), F)
    ksp.monitorCancel()
    ksp.setConvergenceTest(None)
    if then == "another PC":
        ksp.pc.setType("jacobi")
    elif then == "reset":
        ksp.reset()
    ksp.setOperators(to_mat(S))
    ksp.solve(to_vec(F), x := to_vec(np.nan * F))
    assert residual(to_array(x), S, F) <= 1e-7
    assert settings(ksp) == before


@parallel
@each_host
def test_settings_changed_between_solves_stay_changed(host):
    ksp = host.ksp("sor")
    for nonzero, divtol in ((False, 50.0), (True, 70.0), (False, 90.0)):
        ksp.setInitialGuessNonzero(nonzero)
        ksp.setTolerances(divtol=divtol)
        solution(ksp, plate(12, divtol / 100), F)
        assert (ksp.getInitialGuessNonzero(), ksp.getTolerances()[2]) == (nonzero, divtol)


@parallel
@each_host
@pytest.mark.parametrize(("own", "given"), [("Heat_", "heat_"), ("heat_", "HEAT_")])
def test_a_prefix_in_another_case(host, own, given):
    ksp = PETSc.KSP().create()
    ksp.setOptionsPrefix(own)
    with options(host.options(DIRECT, rb="-learn false"), given):
        ksp.setFromOptions()
    assert host.iterations(ksp, S, F) == 1
    assert len(host.context(ksp).basis) == 0


@parallel
@each_host
@pytest.mark.parametrize("early", [False, True])
def test_a_dm_given_before_or_after_the_options(host, early):
    def count(host):
        ksp, grid = PETSc.KSP().create(), PETSc.DMDA().create([33], stencil_width=1)
        ksp.setOptionsPrefix("grid_")
        with options(host.options("mg -pc_mg_levels 3 -pc_mg_galerkin both"), "grid_"):
            if not early:
                ksp.setFromOptions()
            ksp.setDM(grid)
            ksp.setDMActive(*([ksp.DMActive.ALL] if hasattr(ksp, "DMActive") else []), False)
            if early:
                ksp.setFromOptions()
            return host.iterations(ksp, to_mat(chain(np.ones(32))), F[:33])

    assert count(host) <= 2 * count(STOCK)


class Ghosted:
    """A matrix whose product reads the ghosts of the Vecs that it has made."""

    def __init__(self, matrix):
        self.size = matrix.shape[0]
        self.start, self.stop = to_mat(matrix).getOwnershipRange()
        self.ghosts = [i for i in (self.start - 1, self.stop) if 0 <= i < self.size]
        self.rows = matrix[self.start : self.stop][:, [*range(self.start, self.stop), *self.ghosts]]

    def createVecs(self, A):
        sizes = self.stop - self.start, self.size
        return [PETSc.Vec().createGhost(self.ghosts, sizes) for _ in range(2)]

    def mult(self, A, x, y):
        x.ghostUpdate()
        with x.localForm() as local:
            y.array[:] = self.rows @ local.array_r


@pytest.mark.parallel([2, 3])
@each_host
@pytest.mark.parametrize("method", ["cg", "gmres"])
@pytest.mark.parametrize("rb", ["", "-max_size 3"])
def test_a_matrix_that_needs_ghosted_vecs(host, method, rb):
    ksp = host.ksp("none", method, rb=rb)
    for step in range(8):
        matrix, f = chain(1 + step % 2 * np.linspace(0, 1, 23)), np.linspace(0, 1, 24) ** step
        context = Ghosted(matrix)
        A = PETSc.Mat().createPython([(context.stop - context.start, 24)] * 2, context)
        A.setUp()
        assert residual(solution(ksp, A, f), matrix, f) <= 1e-8
        assert ksp.reason > 0


def interpolation():
    """petsc4py makes a MAIJ matrix only so. Between equal grids it is the identity."""
    grids = [PETSc.DMDA().create([9], dof=2, stencil_width=1) for _ in range(2)]
    return grids[0].createInterpolation(grids[1])[0]


WITHOUT_ROWS = {
    "maij": interpolation,
    "normal": lambda: PETSc.Mat().createNormal(to_mat(plate(4))),
    "transpose": lambda: PETSc.Mat().createTranspose(to_mat(plate(4))),
    "python": lambda: Counted(to_mat(plate(4))).as_mat(),
    "nest of python": lambda: PETSc.Mat().createNest([[Counted(to_mat(plate(4))).as_mat()]]),
}


@parallel
@each_host
@pytest.mark.parametrize("kind", WITHOUT_ROWS)
def test_a_matrix_that_gives_no_rows(host, kind):
    A, ksp = WITHOUT_ROWS[kind](), host.ksp("none")
    for power in (0, 1, 2, 1):
        f = np.linspace(0, 1, A.getSize()[0]) ** power
        x = solution(ksp, A, f)
        assert ksp.reason > 0
        image = to_array(A * to_vec(x, A.getLocalSize()[0]))
        assert np.linalg.norm(image - f) <= 1e-8 * np.linalg.norm(f)


@parallel
@each_host
@pytest.mark.parametrize("rows", [range(12), [0, 77, 143]])
@pytest.mark.parametrize("diagonal", [1.0, 1e6])
def test_zero_values_imposed_by_rows_alone_bring_no_warning(host, rows, diagonal):
    ksp, f = host.ksp("sor"), F * ~np.isin(np.arange(144), rows)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for mu in (0.0, 0.5, 1.0, 0.7):
            A = to_mat(plate(12, mu))
            A.zeroRows(rows, diag=diagonal)
            x = solution(ksp, A, f)
            assert ksp.reason > 0
            assert np.linalg.norm(to_array(A * to_vec(x)) - f) <= 1e-8 * np.linalg.norm(f)


@parallel
@pytest.mark.parametrize(
    "duplicate",
    [copy.deepcopy, lambda b: pickle.loads(pickle.dumps(b))],
    ids=["deepcopy", "pickle"],
)
def test_a_basis_is_copied_whole_or_refuses_clearly(duplicate):
    basis = rbpc.Basis([to_vec(np.arange(16.0) ** power) for power in range(2)])
    before = to_dense(basis)
    try:
        twin = duplicate(basis)
    except (TypeError, pickle.PicklingError) as refusal:
        assert "save" in str(refusal)
        return
    assert np.array_equal(to_dense(twin), before)
    ksp = make_ksp("-pc_rb_learn", rbpc.RBIPC(twin))
    solution(ksp, plate(4), np.cos(np.arange(16)))
    assert (len(twin), len(basis)) == (3, 2)
    assert np.array_equal(to_dense(basis), before)


@pytest.mark.parametrize("host", ["RBIPC", "RBKSP"])
def test_block_jacobi_follows_a_new_matrix_in_a_transposed_solve(host):
    """Its blocks keep their set-up once told to, and a transposed solve does not tell them anew."""
    text = {
        "RBIPC": "-pc_type python -pc_python_type rbpc.RBIPC -pc_rb_smoother_pc_type bjacobi",
        "RBKSP": "-ksp_type python -ksp_python_type rbpc.RBKSP -pc_type bjacobi",
    }
    ksp, random = make_ksp(text[host]), np.random.default_rng(0)
    first, second = (chain(random.uniform(1, 100, 50)) for _ in range(2))
    b, x = to_vec(np.ones(51)), to_vec(np.zeros(51))
    ksp.setOperators(to_mat(first))
    for _ in range(4):
        ksp.solve(b, x)
    ksp.setOperators(to_mat(second))
    ksp.solveTranspose(b, x)
    # On a chain, the incomplete factors of the present matrix are exact.
    assert ksp.getIterationNumber() == 1
    assert np.allclose(second.T @ to_array(x), 1, rtol=1e-8)
