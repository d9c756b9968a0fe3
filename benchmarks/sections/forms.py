"""The paper's two cases from Firedrake's forms, with assembly on both sides."""

from functools import partial

from benchmarks.peers import CG, GAMG
from benchmarks.race import Rules, race
from benchmarks.results import Race
from benchmarks.variational import AffineSweep, Parametric, Variational, uniform
from demos import cases


def case(number: int, tiny: bool) -> Race:
    solves, cells = (4, 3) if tiny else (100, 64)
    problem = getattr(cases, f"case{number}")(cells)
    sweep = AffineSweep(problem, uniform(problem, solves))
    ours = {"`ParametricSolver`": partial(Parametric, sweep)}
    peers = {"Firedrake, GAMG": partial(Variational, sweep, CG | GAMG)}
    return race(f"Paper's case {number}", solves, sweep.advance, ours, peers, Rules(patience=4))


RACES = {"case1": partial(case, 1), "case2": partial(case, 2)}
