"""What docs/method.md promises of one solve, beside the same program without rbpc.

Each check yields a kind of breach, and its details.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from differential.methods import TRUST_REGIONS, VERSION
from differential.programs import VARYING, Program
from differential.runs import MIDWAY, REASONS, Run
from differential.sequences import System
from numpy.linalg import norm
from petsc4py import PETSc

# A Krylov method tests a recurrence, which drifts from the residual that it stands for.
DRIFT = 1.5
# After so many iterations it may have drifted further, and an own test sees nothing else.
LONG_RECURRENCE = 200
# Multiples of the least that rounding leaves in a residual.
ROUNDING = 100
# Two answers that pass the same test may still differ in their errors by this factor.
COMPARABLE = 100
# With each row divided by its diagonal, a residual may be this many times the tolerance.
SCALED = 10
# That is not checked of a guess that passes, unless the rows that it samples differ by more than
# this factor. A sample is sure to reach the smallest tenth.
EVEN = 1000
# From another start, a solve that needs more than this share of its iterations may run out.
COMFORTABLE = 1 / 5
LEAST_SQUARES = [code for name, code in vars(REASONS).items() if "NORMAL" in name]
# PETSc's other methods may themselves pass their limit, by up to so many iterations.
PUNCTUAL, OVERRUN = ("cg", "fcg", "gmres", "fgmres", "bcgs", "gcr", "richardson"), 4


@dataclass(frozen=True)
class Solve:
    """One system of a sequence, and what the program asks of its solution.

    ``yardstick`` is the run without rbpc, whose PC defines a preconditioned norm.
    """

    program: Program
    system: System
    start: np.ndarray
    yardstick: Run

    def measure(self, r, kind=None):
        """The program's norm of a residual."""
        # MINRES calls it preconditioned, and measures the natural norm.
        kind = kind or ("natural" if self.program.method == "minres" else self.program.norm)
        if kind == "unpreconditioned":
            return norm(r)
        z = self.system.without_null(self.yardstick.precondition(r))
        return norm(z) if kind == "preconditioned" else abs(np.vdot(r, z)) ** 0.5

    @cached_property
    def reference(self):
        """The residual to which PETSc's tolerance is relative."""
        from_start = self.program.test == "first residual" or not self.system.b.any()
        return self.system.residual(self.start) if from_start else self.system.b

    @cached_property
    def own_limit(self):
        if not (factor := {"stricter": 1e-2, "looser": 10}.get(self.program.test)):
            return None
        self.yardstick.pose(self.system)
        self.yardstick.ksp.pc.setUp()
        return factor * self.program.rtol * self.measure(self.reference)

    @cached_property
    def limit(self):
        """The largest norm that the program's test accepts."""
        relative = self.program.rtol * self.measure(self.reference)
        return max(relative, self.program.atol) if self.own_limit is None else self.own_limit

    @cached_property
    def radius(self):
        """Of a trust region, which holds the solution at times."""
        if self.program.method not in TRUST_REGIONS:
            return None
        length = norm(self.system.solution)
        return length * (0.6 + np.frexp(length)[0] / 2) or 1.0

    def run(self, run):
        outcome = run.solve(self.system, self.start, self.own_limit, self.radius)
        # QCG minimises xᵀAx/2 + bᵀx.
        return replace(outcome, x=-outcome.x) if self.program.method == "qcg" else outcome

    def breaches(self, ours, stock):
        """Each way in which our outcome breaks the promise."""
        if ours.disturbed and not stock.disturbed:
            yield "disturbed", "the KSP's settings or the load have changed"
        most = self.program.max_it + OVERRUN * (self.program.method not in PUNCTUAL)
        most = max(most, stock.iterations, *(step for step, _ in stock.monitored))
        if (steps := max([ours.iterations, *(step for step, _ in ours.monitored)])) > most:
            yield "too many iterations", f"{steps}, under a limit of {self.program.max_it}"
        if not self.claims_success(ours):
            yield from self._failure(ours, stock)
        elif not (np.isfinite(ours.x).all() and self.system.finite):
            if not (self.has_last_word and self.claims_success(stock)):
                yield "not finite", "yet converged"
        elif self.radius:
            yield from self._trust_region(ours, stock)
        else:
            yield from self._least_steps(ours, stock)
            yield from self._own_test(ours, stock)
            yield from self._true_residual(ours, stock)
            yield from self._small_rows(ours, stock)
            yield from self._null_space(ours, stock)

    def claims_success(self, outcome):
        """A fixed number of steps, and MINRES at its bound on x, give positive reasons too."""
        at_a_limit = outcome.reason in (REASONS.CONVERGED_ITS, REASONS.CONVERGED_STEP_LENGTH)
        tested = self.program.norm != "none"
        return outcome.reason > 0 and tested and (bool(self.radius) or not at_a_limit)

    @property
    def has_last_word(self):
        """Whether the program has a test of its own, so that rbpc may not iterate on."""
        return self.own_limit is not None or (
            "final" in self.program.traits and not self.program.in_ksp
        )

    def _failure(self, ours, stock):
        program = self.program
        if ours.reason == REASONS.CONVERGED_STEP_LENGTH:
            return  # MINRES bounds x from its first step on, whatever the PC.
        if program.flag.endswith("cycle") or program.flag == "diagonal scale":
            return  # There is no second run.
        if program.flag == "Fischer":
            return  # PETSc forms each program's start from that program's own solutions.
        if program.flag == "reuse" and self.yardstick.solves > MIDWAY:
            return  # The set-up that it keeps may be older than stock's, or have failed in use.
        if stock.reason == REASONS.DIVERGED_PCSETUP_FAILED != ours.reason:
            if ours.reason > 0 and not np.isfinite(ours.x).all():
                yield "failure lost", "the PC's set-up fails"
        elif program.norm == "none":
            yield from self._fixed_steps(ours, stock)
        elif self._is_comfortable(stock) and self._attainable(stock) and self._suits_smoother():
            yield "failed", "where the stock PC converges"

    def _fixed_steps(self, ours, stock):
        """With no test to pass, a named smoother must get about as far as it does alone."""
        if self.program.host in ("RBIPC", "RBKSP") and stock.reason > 0 and self.system.finite:
            yield from self._no_worse(ours, stock, self.program.rtol * norm(self.system.b))

    def _is_comfortable(self, outcome):
        return (
            self.claims_success(outcome) and outcome.iterations <= COMFORTABLE * self.program.max_it
        )

    def _alone(self, **changes):
        """The outcome of a new stock KSP with other settings; None if PETSc refuses them."""
        run = Run(replace(self.program, flag="", **changes), with_rbpc=False)
        try:
            outcome = run.solve(self.system, self.start, radius=self.radius)
        except PETSc.Error:
            run.abandon()
            return None
        run.close()
        return outcome

    def _attainable(self, stock):
        """Whether the stock solver reaches the true residual too, if it is asked to."""
        if self.radius:
            return True
        if self.own_limit is not None:
            return self.measure(self.system.residual(stock.x)) <= DRIFT * self.limit
        for rtol in self.program.rtol * np.array([1e-2, 1e-4]):
            if self._meets_true_residual(stock.x):
                break
            stock = self._alone(rtol=rtol, atol=0.0, test="default")
            if stock is None or not self._is_comfortable(stock):
                return False
        return self._meets_true_residual(stock.x)

    def _suits_smoother(self):
        """Where the smoother cannot choose itself, it is what it starts as: SOR, or Jacobi."""
        if (program := self.program).host != "auto":
            return True
        takes_guess = program.test not in ("first residual", "least residual")
        takes_guess &= program.flag not in ("Knoll", "spectrum") and "cold" not in program.traits
        takes_guess &= program.method not in ("cgne", "cgls", "lsqr")
        stored = program.form in ("aij", "other Pmat", "shell with Pmat")
        if stored and takes_guess and program.max_it >= 100 and "stationary" not in program.traits:
            return True
        outcomes = (self._alone(smoother=name) for name in ("sor", "jacobi")[: 2 - stored])
        return all(
            o and self._is_comfortable(o) and self._meets_true_residual(o.x) for o in outcomes
        )

    def _meets_true_residual(self, x):
        return norm(self.system.residual(x)) <= self.program.rtol * norm(self.reference)

    def _rounding(self, x):
        return ROUNDING * self.system.rounding(np.maximum(abs(x), abs(self.start)))

    def _trust_region(self, ours, stock):
        if norm(ours.x) > max(self.radius, norm(stock.x)) * (1 + 1e-6):
            yield "trust region", f"the step is {norm(ours.x) / self.radius:.3g} times the radius"
        if ours.reason == stock.reason == REASONS.CONVERGED_RTOL and self.program.host != "auto":
            yield from self._no_worse(ours, stock, self.program.rtol * norm(self.system.b))

    def _no_worse(self, ours, stock, limit):
        reached, theirs = (norm(self.system.residual(o.x)) for o in (ours, stock))
        allowed = max(DRIFT * limit, COMPARABLE * theirs) + norm(self._rounding(stock.x))
        if np.isfinite(theirs) and not reached <= allowed:
            yield "worse than stock", f"the residual is {reached:.2e}; stock {theirs:.2e}"

    def _least_steps(self, ours, stock):
        hasty = self.program.test == "three steps" and ours.iterations < min(3, stock.iterations)
        # A method ends at once on a residual that vanishes.
        if hasty and norm(self.system.residual(ours.x)) > norm(self._rounding(ours.x)):
            yield "too few iterations", f"{ours.iterations}, where at least 3 were asked for"

    def _knows_norm(self):
        """Whether `measure` is what the KSP tests."""
        program = self.program
        if "estimates" in program.traits or program.flag == "diagonal scale":
            return False
        if program.host == "RBKSP default" and program.mode is None and program.side != "left":
            return False  # RBKSP is not told the method, and so not its default norm either.
        if "drifts" in program.traits and self.own_limit is not None:
            return False
        if program.norm == "unpreconditioned":
            return True
        if program.method == "minres" and VERSION < (3, 19):
            return (
                False  # It tests the first preconditioned norm times the fall of the natural one.
            )
        one_pc = program.host != "auto" and program.smoother not in VARYING
        one_pc &= program.in_ksp or program.method != "richardson"  # It gets the paper's cycle.
        one_pc &= not program.flag.endswith("cycle") and program.side == "left"
        return one_pc and not (program.flag == "reuse" and self.yardstick.solves > MIDWAY)

    def _own_test(self, ours, stock):
        program = self.program
        if not self._knows_norm() or (self.own_limit and ours.iterations > LONG_RECURRENCE):
            return
        # RBKSP does not set the PC up for a guess that passes on its true residual.
        spared = program.in_ksp and ours.iterations == 0 and self.own_limit is None
        if spared and self._meets_true_residual(ours.x):
            return
        reached, limit = self.measure(self.system.residual(ours.x)), self.limit
        from_load = self.reference is self.system.b and self.own_limit is None
        guessed = program.guess != "zero" or program.flag in ("Knoll", "Fischer")
        if program.method == "minres" and guessed and from_load:
            # Given a guess, it holds its natural norm against the load's preconditioned one.
            limit = max(program.rtol * self.measure(self.reference, "preconditioned"), program.atol)
        if reached > DRIFT * limit:
            theirs = self.claims_success(stock) and self.measure(self.system.residual(stock.x))
            # Where stock's own recurrence has drifted past the test, ours may drift further.
            theirs *= COMPARABLE if theirs > DRIFT * limit else DRIFT
            if reached > max(theirs, self.measure(self._rounding(ours.x))):
                yield "program's norm", f"{reached:.2e}, above {limit:.2e}"

    @cached_property
    def _tolerance(self):
        """For the true residual, relative to the load; None where none is promised."""
        b, program = self.system.b, self.program
        if self.has_last_word or program.flag == "diagonal scale" or not b.any():
            return None
        return max(program.rtol * max(norm(self.reference), norm(b)), program.atol) / norm(b)

    def _true_residual(self, ours, stock):
        if self._tolerance is not None:
            reached = norm(self.system.residual(ours.x))
            limit = self._tolerance * norm(self.system.b)
            if reached > DRIFT * limit and reached > DRIFT * limit + norm(self._rounding(ours.x)):
                yield "true residual", f"{reached:.2e}, above {limit:.2e}"

    def _small_rows(self, ours, stock):
        """Or else rbpc warns, and then its error must be comparable with stock's."""
        system, program = self.system, self.program
        unknown = program.form == "shell" or not (
            program.form == "aij" or system.A.diagonal().all()
        )
        least_squares = ours.reason in LEAST_SQUARES
        if unknown or least_squares or program.flag == "diagonal scale" or not system.b.any():
            return
        r = system.residual(ours.x)
        relative = self._tolerance or max(program.rtol, norm(r) / norm(system.b))
        relative = max(relative, program.atol / norm(system.b))
        allowed = SCALED * relative * norm(system.b / system.diagonal)
        if (reached := norm(r / system.diagonal)) <= DRIFT * allowed:
            return
        sums = abs(system.operator).sum(1).A1
        even = sums.max() <= EVEN * np.quantile(sums, 0.1)
        if even and ours.iterations == 0 and (program.norm == "unpreconditioned" or self.own_limit):
            return
        allowed = DRIFT * allowed + norm(self._rounding(ours.x) / system.diagonal)
        if reached > allowed and not ours.has_warned("may be wrong in the small"):
            yield "small rows", f"the scaled residual is {reached:.2e}, above {allowed:.2e}"
        elif reached > allowed and self.claims_success(stock) and program.reruns_as_stock:
            size, error, theirs = norm(system.solution), system.error(ours.x), system.error(stock.x)
            if COMPARABLE * theirs < min(error, size) and error > system.amplification * allowed:
                yield "error", f"{error / size:.2e}; stock {theirs / size:.2e}"

    def _null_space(self, ours, stock):
        if self.system.null is not None and self.claims_success(stock):
            moved, theirs = (
                abs(np.vdot(self.system.null, o.x - self.start)) for o in (ours, stock)
            )
            # Preconditioned from the right, some methods let x drift there themselves.
            if theirs < 1e-10 * (norm(ours.x) + norm(self.start)) < moved / 1e4:
                yield "null space", f"moved by {moved:.2e}; stock {theirs:.2e}"
