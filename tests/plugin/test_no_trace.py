"""Twenty solves after an odd system, rbpc is as fast as a solver that has never met it."""

import numpy as np
import pytest
import scipy.sparse as sp
from plugin.promise import RBKSP, parallel, pinned, plate, solution
from support import RBPC, make_ksp

SIDE = 24
SIZE = SIDE**2
F, NOISE = np.ones(SIZE), np.random.default_rng(0).normal(size=(70, SIZE))


def changed(value):
    S = plate(SIDE).tolil()
    S[100, 100] = value
    return S


ODD = {
    "NaN": lambda: [(changed(np.nan), F)],
    "NaN load": lambda: [(plate(SIDE), F * np.nan)],
    "indefinite": lambda: [(plate(SIDE) - 0.05 * sp.eye(SIZE), F)],
    "unsymmetric": lambda: [(plate(SIDE) + 0.5 * sp.eye(SIZE, k=1), F)],
    "zero on the diagonal": lambda: [(changed(0.0), F)],
    "penalty": lambda: [pinned(plate(SIDE), F, range(SIDE))],
    "huge load": lambda: [(plate(SIDE), 1e100 * NOISE[0])],
    "noise": lambda: [(plate(SIDE), f) for f in NOISE[:40]],
}


def late_iterations(text, odd, loads, when):
    ksp = make_ksp(f"{text} -ksp_max_it 2000")
    sweep = [(plate(SIDE, mu), f) for mu, f in zip(np.cos(np.arange(30)) ** 2, loads, strict=True)]
    for S, f in [*sweep[:when], *odd, *sweep[:20]]:
        solution(ksp, S, f)
    context = (ksp if ksp.getType() == "python" else ksp.pc).getPythonContext()
    before = context.stats.iterations
    for S, f in sweep[20:]:
        solution(ksp, S, f)
        assert ksp.reason > 0
    return context.stats.iterations - before


@parallel
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("text", [RBPC, f"{RBKSP} -pc_type jacobi"], ids=["RBIPC", "RBKSP"])
@pytest.mark.parametrize("learnable", [True, False])
def test_an_odd_system_leaves_no_trace(text, learnable):
    loads = [F] * 30 if learnable else NOISE[40:]
    fresh = late_iterations(text, [], loads, 0)
    for index, (name, odd) in enumerate(ODD.items()):
        late = late_iterations(text, odd(), loads, when=3 * (index % 2))
        # By chance, a guess or two may fall just short: a whole solve takes 90 steps of Jacobi.
        assert late <= 1.2 * fresh + 30, name
