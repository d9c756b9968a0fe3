"""The paper's two cases, for the solvers that are handed matrices or affine terms."""

from functools import partial

from benchmarks.peers import CG, EISENSTAT, FISCHER, GAMG, KEPT, RBIPC, WARM
from benchmarks.problems import terms
from benchmarks.problems.streams import Sweep
from benchmarks.race import Entrants, Rules, race
from benchmarks.results import Race
from benchmarks.solvers import Affine, krylovs

_EISENSTAT = EISENSTAT | WARM | {"pc_eisenstat_omega": 1.8}
_PEERS = {"Eisenstat": _EISENSTAT, "kept GAMG, Fischer": GAMG | KEPT | WARM | FISCHER}


def case(number: int, tiny: bool) -> Race:
    solves, cells = (6, 4) if tiny else (100, 64)
    sweep = Sweep(terms.load(f"case{number}", cells))
    ours: Entrants = {
        **krylovs(sweep, {}, {"The two options alone": RBIPC, "The options under CG": CG | RBIPC}),
        "`Solver`": partial(Affine, sweep),
    }
    peers, rules = krylovs(sweep, CG, _PEERS), Rules(screening=3)
    return race(f"Paper's case {number}", solves, sweep.advance, ours, peers, rules)


RACES = {"case1": partial(case, 1), "case2": partial(case, 2)}
