"""The sequences from applications, at PETSc's default tolerance."""

from dataclasses import replace

from benchmarks.sections import sequences

RACES = {
    name: replace(entry, rules=replace(entry.rules, rtol=1e-5, patience=entry.rules.patience / 2))
    for name, entry in sequences.RACES.items()
}
