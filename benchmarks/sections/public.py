"""Small two-dimensional problems of other people's, where a sparse factorisation is at its best."""

import os
from functools import partial
from pathlib import Path

from benchmarks.peers import CG, CHOLESKY, KEPT, MUMPS, RBIPC, WARM
from benchmarks.problems import public
from benchmarks.problems.streams import Distributed, Sweep
from benchmarks.race import Entrants, Rules, race
from benchmarks.results import Race
from benchmarks.solvers import Affine, krylovs

_DATA = os.environ.get("RBPC_TEST_DATA", "")
_PEERS = {"Cholesky": CHOLESKY, "MUMPS": MUMPS}


def thermal_block(tiny: bool) -> Race:
    sweep = Sweep(public.thermal_block(Path(_DATA)))
    ours: Entrants = {**krylovs(sweep, CG, {"rbpc": RBIPC}), "`Solver`": partial(Affine, sweep)}
    peers = krylovs(sweep, CG, _PEERS)
    return race("Thermal block", 4 if tiny else 500, sweep.advance, ours, peers, Rules())


def fracture(tiny: bool) -> Race:
    stream, method = Distributed(public.fracture(Path(_DATA))), CG | {"ksp_rtol": 1e-10}
    ours = krylovs(stream, method, {"rbpc": RBIPC})
    peers = krylovs(stream, method, _PEERS | {"kept Cholesky": CHOLESKY | KEPT | WARM})
    return race("Fracture", 2 if tiny else 10, stream.advance, ours, peers, Rules(rtol=1e-10))


RACES = {"thermal_block": thermal_block, "fracture": fracture} if _DATA else {}
