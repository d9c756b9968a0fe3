"""Two of the sequences, with ten times the unknowns."""

from dataclasses import replace

from benchmarks.race import Rules
from benchmarks.sections import sequences

_PEERS = "Eisenstat", "kept GAMG"
_RULES = Rules(screening=2, patience=10)

RACES = {
    name: replace(sequences.RACES[name], cells=85, peers=_PEERS, rules=_RULES)
    for name in ("graded", "heat")
}
