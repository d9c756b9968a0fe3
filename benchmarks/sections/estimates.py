"""The speed-up that ``stats`` estimates, beside that measured against the same smoother alone."""

from dataclasses import replace
from functools import partial

from benchmarks.peers import RBIPC
from benchmarks.problems.streams import Distributed
from benchmarks.race import race
from benchmarks.results import Race
from benchmarks.sections import sequences
from benchmarks.solvers import krylovs


def _against_no_basis(entry: sequences.Entry, tiny: bool) -> Race:
    solves, cells = (6, 10) if tiny else (entry.solves, entry.cells)
    stream = Distributed(entry.systems(solves, cells))
    ours = krylovs(stream, entry.method, {"rbpc": RBIPC})
    alone = krylovs(stream, entry.method, {"no basis": RBIPC | {"pc_rb_learn": False}})
    return race(entry.title, solves, stream.advance, ours, alone, replace(entry.rules, patience=4))


RACES = {name: partial(_against_no_basis, entry) for name, entry in sequences.RACES.items()}
