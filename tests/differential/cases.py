"""Numbered cases: each number stands for a sequence and a program, drawn at random."""

import random
from dataclasses import fields, replace

from differential.comparison import compare
from differential.programs import draw_program
from differential.runs import WORLD
from differential.sequences import draw_sequence

CASES_IN_A_SEED = 10**6


def draw(number):
    """The sequence and the program. They depend on the ranks and on PETSc's build too."""
    generator = random.Random(number)

    def one_of(*values):
        return generator.choice(values)

    sequence = draw_sequence(one_of)
    return sequence, draw_program(one_of, sequence)


def sweep(first, solves):
    """Yields the number and the findings of each case from ``first``, until so many solves."""
    while solves > 0:
        yield first, (findings := compare(*draw(first)))
        first, solves = first + 1, solves - findings.solves


def report(number, findings):
    """A case's first breach, and the command that shows it again."""
    launcher = f"mpiexec -n {WORLD.size} " * (WORLD.size > 1)
    index, kind, text = findings.breaches[0]
    command = f"cd tests && {launcher}python -m differential --case {number}"
    return f"{kind} in solve {index}: {text}\n  {command}"


def describe(item):
    """A sequence or a program, as Python and without the fields that have their defaults."""
    given = (f.name for f in fields(item) if getattr(item, f.name) != f.default)
    return f"{type(item).__name__}({', '.join(f'{n}={getattr(item, n)!r}' for n in given)})"


def shrink(sequence, program):
    """The simplest case that a greedy search finds with the same kind of breach."""
    index, kind, _ = compare(sequence, program).breaches[0]
    case = replace(sequence, changes=sequence.changes[: index + 1]), program
    while simpler := next((other for other in _simpler(*case) if _shows(kind, *other)), None):
        case = simpler
    return case


def _shows(kind, sequence, program):
    return kind in [breach[1] for breach in compare(sequence, program).breaches]


def _simpler(sequence, program):
    changes = sequence.changes
    if sequence.recovers_from is None and len(changes) > 1:
        for length in (1, 2, 4):
            if length < len(changes):
                yield replace(sequence, changes=changes[-length:]), program
        for index in range(len(changes)):
            yield replace(sequence, changes=changes[:index] + changes[index + 1 :]), program
    for field in fields(program):
        if (
            field.name not in ("host", "method", "smoother")
            and getattr(program, field.name) != field.default
        ):
            yield sequence, replace(program, **{field.name: field.default})
    for field in fields(sequence):
        if field.name not in ("changes", "seed") and getattr(sequence, field.name) != field.default:
            yield replace(sequence, **{field.name: field.default}), program
