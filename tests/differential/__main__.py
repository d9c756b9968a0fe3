"""A long run of the differential test, or one case of it. Run it from the folder ``tests``.

    python -m differential --solves 100000 --seed 7
    python -m differential --case 7000123 --shrink

A long run goes on past a breach, and ends with a tally. Both work under ``mpiexec``.
"""

import argparse
import faulthandler
import sys
import time
from collections import Counter

from differential.cases import CASES_IN_A_SEED, describe, draw, report, shrink, sweep
from differential.comparison import compare
from differential.runs import WORLD
from tqdm import tqdm

LONGEST_CASE = 200  # In seconds. After that it is taken to hang.


def say(text):
    if WORLD.rank == 0:
        tqdm.write(text)
        sys.stdout.flush()


def hunt(seed, solves):
    """Whether no case has a breach."""
    kinds, cases, refused, done = Counter(), 0, 0, 0
    with tqdm(total=solves, unit="solve", disable=WORLD.rank > 0 or None) as progress:
        for number, findings in sweep(seed * CASES_IN_A_SEED, solves):
            cases, refused, done = (
                cases + 1,
                refused + bool(findings.refused),
                done + findings.solves,
            )
            progress.update(findings.solves)
            progress.set_description_str(f"case {number + 1}", refresh=False)
            faulthandler.dump_traceback_later(LONGEST_CASE, exit=True)
            if findings.breaches:
                kinds[findings.breaches[0][1]] += 1
                say(report(number, findings))
    say(f"{done} solves of {cases} programs on {WORLD.size} rank(s) in {time.process_time():.0f} s")
    say(f"{refused} programs were cut short by an error of PETSc's own, without rbpc")
    say(f"{kinds.total()} programs broke the promise")
    for kind, count in kinds.most_common():
        say(f"{count:6}  {kind}")
    return not kinds


def show(number, shrinks):
    """Whether the case has no breach."""
    sequence, program = draw(number)
    if shrinks and compare(sequence, program).breaches:
        sequence, program = shrink(sequence, program)
    say(f"{describe(sequence)}\n{describe(program)}\n{program.options(with_rbpc=True)}")
    findings = compare(sequence, program)
    for breach in findings.breaches:
        say("solve {}, {}: {}".format(*breach))
    if findings.refused:
        say(f"without rbpc, PETSc raises {findings.refused}")
    return not findings.breaches


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--solves", type=int, default=10_000, help="at least so many, with rbpc")
    parser.add_argument("--seed", type=int, default=1, help="the tests use 0")
    parser.add_argument("--case", type=int, help="run only this one")
    parser.add_argument("--shrink", action="store_true", help="and simplify it first")
    args = parser.parse_args()
    sys.exit(
        not (hunt(args.seed, args.solves) if args.case is None else show(args.case, args.shrink))
    )
