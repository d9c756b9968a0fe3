"""A sequence solved with rbpc and without, and the promises that span more than one solve."""

import time
import traceback
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from differential.promise import ROUNDING, Solve
from differential.runs import MIDWAY, WORLD, Run
from differential.sequences import WATCHED
from numpy.linalg import norm
from support import to_dense

import rbpc

# Two solvers that have seen different systems differ by chance, by up to this factor of work
LUCK = 2
# and this many products with the matrix in each solve.
SPARE_PRODUCTS = 20
# A program is given up once its failures have taken so many iterations.
IN_VAIN = 1500
_AFTER_ERRORS = WORLD.Dup()


@dataclass
class Findings:
    """``breaches`` holds the number of a solve, a kind of breach and its details."""

    solves: int = 0
    breaches: list[tuple[int, str, str]] = field(default_factory=list)
    refused: str = ""
    """The error with which PETSc itself has ended the program, without rbpc."""


def compare(sequence, program):
    """Solve a sequence with rbpc and without, up to the first solve with a breach. Collective."""
    comparison = _Comparison(sequence, program)
    with np.errstate(all="ignore"):
        try:
            comparison.run()
        except Exception as error:
            comparison.abandon(error)
    return comparison.findings


class _Comparison:
    """Beside the two runs, a third with rbpc starts afresh after the last odd system."""

    def __init__(self, sequence, program):
        self.sequence, self.program, self.findings = sequence, program, Findings()
        self.stock, self.ours = Run(program, with_rbpc=False), Run(program, with_rbpc=True)
        self.fresh = Run(program, with_rbpc=True) if self._can_recover() else None
        self.outcomes = {run: [] for run in (self.stock, self.ours, self.fresh) if run}
        self.running, self.misjudged = None, 0

    def run(self):
        random, last = np.random.default_rng(self.sequence.seed), None
        for index, system in enumerate(self.sequence):
            solve = Solve(self.program, system, self._start(system, last, random), self.stock)
            stock, ours = self._solve(solve, self.stock), self._solve(solve, self.ours)
            if self.fresh and index >= self.sequence.recovers_from:
                self._solve(solve, self.fresh)
            self.findings.solves += 1
            self.findings.breaches += [(index, *found) for found in self._check(solve, ours, stock)]
            if self.findings.breaches or self._is_hopeless():
                break
            last = system
        else:
            for check in (self._recovery(system), self._at_the_end()):
                self.findings.breaches += [(index, *breach) for breach in check]
        for run in self.outcomes:
            run.close()

    def abandon(self, error):
        _meet_after(error)
        for run in self.outcomes:
            run.abandon()
        if self.running is None:
            raise error
        while error.__cause__:
            error = error.__cause__
        where = traceback.extract_tb(error.__traceback__)[-1]
        lines = [line for line in str(error).splitlines() if "() at " not in line]
        text = f"{type(error).__name__} in {where.name}: {' '.join(lines)}"
        if self.running is self.stock:
            self.findings.refused = text
        else:
            self.findings.breaches.append((self.findings.solves, "raised", text))

    def _solve(self, solve, run):
        self.running = run
        self.outcomes[run].append(outcome := solve.run(run))
        self.running = None
        return outcome

    def _check(self, solve, ours, stock):
        ends = [f"{outcome.reason} in {outcome.iterations}" for outcome in (ours, stock)]
        for check in (Solve.breaches, self._first_solve, self._flags, self._default_smoother):
            for kind, text in check(solve, ours, stock):
                yield kind, f"{text} (reason {ends[0]}; stock {ends[1]})"

    def _is_hopeless(self):
        """Whether it has spent thousands of iterations in vain, with rbpc and without."""
        pairs = zip(self.outcomes[self.ours], self.outcomes[self.stock], strict=True)
        return sum(s.iterations for o, s in pairs if max(o.reason, s.reason) < 0) > IN_VAIN

    def _start(self, system, last, random):
        start, noise = np.zeros_like(system.b), random.normal(size=len(system.b))
        if self.program.guess == "random":
            return start + noise * norm(system.solution) / len(noise) ** 0.5
        return start + last.solution if self.program.guess == "last" and last else start

    def _first_solve(self, solve, ours, stock):
        """With no basis yet, a named method and PC must take the steps that they take alone."""
        named = self.program.host in ("RBIPC", "RBKSP") and not self.program.flag.endswith("cycle")
        if not (named and self.ours.solves == 1 and solve.system.finite):
            return
        mine, theirs = (dict(reversed(o.monitored)) for o in (ours, stock))
        # Down to where rounding tells. At a restart, one may see the norm before and one after.
        most = 12 if "drifts" in self.program.traits else 40
        steps = [k for k in range(most) if k in mine and theirs.get(k, 0) > 1e-6 * theirs.get(0, 0)]
        apart = {k for k in steps if abs(mine[k] - theirs[k]) > 0.01 * theirs[k]}
        if odd := [k for k, after in pairwise(steps) if {k, after} <= apart]:
            k = odd[0]
            yield "tuning lost", f"the norm at step {k} is {mine[k]:.3e}; stock {theirs[k]:.3e}"

    def _flags(self, solve, ours, stock):
        """What the program has asked for must stay in force."""
        match self.program.flag:
            case "reuse" if self.program.host != "auto":
                # A set-up that rbpc has put off may still be due, and one after each failure.
                since = self.outcomes[self.ours][MIDWAY:]
                count = sum(o.lu + o.cholesky for o in since)
                if count > 2 + sum(o.reason < 0 for o in since):
                    yield "reuse flag lost", f"{count:.0f} factorisations since it was set"
            case "printed reason":
                if ("did not" in (line := self.ours.printed_reason())) != (ours.reason < 0):
                    yield "printed reason", repr(line.strip())
            case "spectrum" if self.program.in_ksp and min(ours.reason, stock.reason) > 0:
                iterated = min(ours.iterations, stock.iterations) > 1
                if iterated and not self.ours.ksp.computeExtremeSingularValues()[0] > 0:
                    yield "no spectrum", "though the solve has iterated"

    def _default_smoother(self, solve, ours, stock):
        program, system = self.program, solve.system
        if program.host != "auto":
            return
        if program.form == "aij" and (ours.cholesky or self.misjudged):
            # It may try one, on the evidence of the matrices before.
            self.misjudged = (self.misjudged + bool(ours.cholesky)) * (system.asymmetry > 0.01)
        if self.misjudged > 1:
            yield "symmetry misjudged", "two unsymmetric matrices have been factorised by Cholesky"
        if program.method == "preonly" and ours.reason > 0 and not ours.has_warned("preonly"):
            allowed = program.rtol * norm(system.b) + ROUNDING * norm(system.rounding(ours.x))
            if not norm(system.residual(ours.x)) <= allowed:
                yield "one sweep", "is returned as the solution, with no warning"

    def _can_recover(self):
        steady = self.program.flag not in ("reuse", "Fischer") and self.program.norm != "none"
        return steady and self.sequence.recovers_from is not None

    def _recovery(self, system):
        """Twenty solves after an odd system, rbpc is as fast as a solver made just after it."""
        if self.fresh is None:
            return
        ours, fresh = (self.outcomes[run][-WATCHED:] for run in (self.ours, self.fresh))
        if all(outcome.reason > 0 for outcome in self.outcomes[self.fresh]):
            product = 2 * system.A.nnz / WORLD.size
            mine, theirs = (np.mean([o.flops for o in run]) / product for run in (ours, fresh))
            if mine > LUCK * theirs + SPARE_PRODUCTS:
                yield "no recovery", f"the work of {mine:.0f} products a solve; afresh {theirs:.0f}"
            # PETSc does not count the work of an external package.
            mine, theirs = (sum(o.lu + o.cholesky for o in run) for run in (ours, fresh))
            if mine > 2 and not theirs:
                yield "no recovery", f"{mine:.0f} factorisations; afresh none"

    def _at_the_end(self):
        ours, flag = self.ours, self.program.flag
        basis = (ours.ksp if self.program.in_ksp else ours.ksp.pc).getPythonContext().basis
        ours.end()
        if flag == "saves" and len(basis):
            WORLD.barrier()
            saved = rbpc.Basis.load(ours.folder / "files" / "basis.rb")
            if len(saved) != len(basis) or not _same_span(saved, basis):
                yield "stale file", f"its {len(saved)} vectors are not the last {len(basis)}"


def _meet_after(error):
    """End the job if an error has come on some ranks only, since the others wait for these."""
    meeting, deadline = _AFTER_ERRORS.Ibarrier(), time.monotonic() + 30
    while not meeting.Test():
        if time.monotonic() > deadline:
            traceback.print_exception(error)
            WORLD.Abort(1)


def _same_span(one, other):
    U, V = map(to_dense, (one, other))
    return norm(V - U @ (U.conj().T @ V)) < 1e-3
