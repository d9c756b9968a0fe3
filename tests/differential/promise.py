"""What rbpc promises of one solve, beside the same program without it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from differential.programs import MAX_IT, REASONS, TRUST_REGIONS, Program, Run, as_mat
from differential.sequences import System
from numpy.linalg import norm
from petsc4py import PETSc
from support import make_ksp, to_array

# A Krylov method tests a recurrence, which drifts from the residual that it stands for.
DRIFT = 1.5
# Multiples of the least that rounding leaves in a residual.
ROUNDING = 100
# Two answers that pass the same test may still differ in their errors by this factor.
COMPARABLE = 100
# With each row divided by its diagonal, a residual may be this many times the tolerance.
SCALED = 10


class Yardstick:
    """The program's norm of a residual, from a stock PC that has seen no other matrix."""

    def __init__(self, program, system):
        self.system = system
        # MINRES calls it preconditioned, and measures the natural norm.
        self.kind = "natural" if program.method == "minres" else program.norm
        self.ksp = None
        if self.kind != "unpreconditioned":
            self.ksp = make_ksp(f"-ksp_type {program.method} {program.stock_pc}")
            self.ksp.setOperators(A := as_mat(system))
            self.ksp.setUp()
            self.r, self.z = A.createVecs()
            A.destroy()

    def __call__(self, r, kind=None):
        if self.ksp is None:
            return norm(r)
        self.r.array[:] = r[slice(*self.r.getOwnershipRange())]
        (self.ksp.pc.applyTranspose if self.system.transposed else self.ksp.pc.apply)(
            self.r, self.z
        )
        z = self.system.without_null(to_array(self.z))
        return norm(z) if (kind or self.kind) == "preconditioned" else abs(np.vdot(r, z)) ** 0.5

    def destroy(self):
        if self.ksp is not None:
            for item in (self.ksp, self.r, self.z):
                item.destroy()


@dataclass(frozen=True)
class Solve:
    """One system of a sequence, and what the program asks of its solution."""

    program: Program
    system: System
    start: np.ndarray
    measure: Yardstick

    @cached_property
    def reference(self):
        """The residual to which PETSc's tolerance is relative."""
        from_start = self.program.test == "first residual" or not self.system.b.any()
        return self.system.residual(self.start) if from_start else self.system.b

    @cached_property
    def own_limit(self):
        factor = {"stricter": 1e-2, "looser": 10}.get(self.program.test)
        return factor and factor * self.program.rtol * self.measure(self.reference)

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
        return run.solve(self.system, self.start, self.own_limit, self.radius)

    def breaches(self, ours, stock):
        """Each way in which our outcome breaks the promise."""
        if ours.disturbed and not stock.disturbed:
            yield "the KSP's settings or the load have changed"
        if not self._claims_success(ours):
            yield from self._failure(ours, stock)
        elif not np.isfinite(ours.x).all():
            yield "converged to what is not finite"
        elif self.radius:
            if norm(ours.x) > max(self.radius, norm(stock.x)) * (1 + 1e-6):
                yield f"the step is {norm(ours.x) / self.radius:.3g} times the radius"
        else:
            yield from self._own_test(ours, stock)
            yield from self._true_residual(ours)
            yield from self._error(ours, stock)
            yield from self._null_space(ours, stock)

    def _claims_success(self, outcome):
        """GCR out of iterations and MINRES at its bound on x give positive reasons too."""
        at_a_limit = outcome.reason in (REASONS.CONVERGED_ITS, REASONS.CONVERGED_STEP_LENGTH)
        return outcome.reason > 0 and (bool(self.radius) or not at_a_limit)

    def _failure(self, ours, stock):
        if ours.reason == REASONS.CONVERGED_STEP_LENGTH:
            return  # MINRES bounds x from its first step on, whatever the PC.
        if stock.reason == REASONS.DIVERGED_PCSETUP_FAILED != ours.reason:
            if self.program.host != "auto":
                yield "the PC's failure is lost"
        # From another start, a solve that only just converges may only just fail.
        elif (
            self._claims_success(stock)
            and stock.iterations <= MAX_IT / 5
            and self._attainable(stock)
        ):
            yield "failed where the stock PC converges"

    def _attainable(self, stock):
        """Whether the stock solver is right, and reaches the true residual if it is asked to."""
        if self.measure(self.system.residual(stock.x)) > DRIFT * self.limit:
            return False
        for rtol in self.program.rtol * np.array([1e-2, 1e-4]):
            if self._meets_true_residual(stock.x):
                break
            run = Run(replace(self.program, rtol=rtol, atol=0.0, test="default"), with_rbpc=False)
            stock = run.solve(self.system, self.start, radius=self.radius)
            run.destroy()
            if not self._claims_success(stock) or stock.iterations > MAX_IT / 5:
                return False
        return self._meets_true_residual(stock.x)

    def _meets_true_residual(self, x):
        return norm(self.system.residual(x)) <= self.program.rtol * norm(self.reference)

    def _own_test(self, ours, stock):
        hasty = self.program.test == "three steps" and ours.iterations < min(3, stock.iterations)
        # A method ends at once on a residual that vanishes.
        if hasty and norm(self.system.residual(ours.x)) > norm(self._rounding(ours.x)):
            yield f"{ours.iterations} iterations, where at least 3 were asked for"
        if self.program.host == "auto" and self.program.norm != "unpreconditioned":
            return
        if self.program.method == "minres" and PETSc.Sys.getVersion() < (3, 19):
            return  # It tests the first preconditioned norm times the fall of the natural one.
        # RBKSP does not set the PC up for a guess that passes on its true residual.
        spared = self.program.host == "RBKSP" and ours.iterations == 0 and self.own_limit is None
        if spared and self._meets_true_residual(ours.x):
            return
        reached, limit = self.measure(self.system.residual(ours.x)), self.limit
        from_load = self.reference is self.system.b and self.own_limit is None
        if self.program.method == "minres" and self.program.guess != "zero" and from_load:
            # Given a guess, it holds its natural norm against the load's preconditioned one.
            relative = self.program.rtol * self.measure(self.reference, "preconditioned")
            limit = max(relative, self.program.atol)
        if reached > DRIFT * limit:
            theirs = (
                self.measure(self.system.residual(stock.x)) if self._claims_success(stock) else 0
            )
            floor = self.measure(self._rounding(ours.x))
            if reached > max(DRIFT * theirs, floor):
                yield f"the program's norm is {reached:.2e}, above {limit:.2e}"

    def _rounding(self, x):
        return ROUNDING * self.system.rounding(np.maximum(abs(x), abs(self.start)))

    def _true_residual(self, ours):
        """Promised under a relative test, unless rbpc has left the solve to a named PC."""
        b, program = self.system.b, self.program
        left_alone = ours.backed_off and program.host != "auto"
        if self.own_limit is None and self.limit > program.atol and b.any() and not left_alone:
            reached = norm(self.system.residual(ours.x))
            limit = max(program.rtol * max(norm(self.reference), norm(b)), program.atol)
            if reached > DRIFT * limit + norm(self._rounding(ours.x)):
                yield f"the true residual is {reached:.2e}, above {limit:.2e}"

    def _error(self, ours, stock):
        """Comparable with stock's, or with what the tolerance allows if all rows are alike."""
        system, size = self.system, norm(self.system.solution)
        error, theirs = system.error(ours.x), system.error(stock.x)
        if self._claims_success(stock) and COMPARABLE * theirs < min(error, size):
            relative = max(self.limit / (self.measure(self.reference) or 1), self.program.rtol)
            allowed = SCALED * relative * abs(self.reference) + self._rounding(ours.x)
            if error > DRIFT * system.amplification * norm(allowed / system.diagonal):
                yield f"the error is {error / size:.2e}; stock {theirs / size:.2e}"

    def _null_space(self, ours, stock):
        if self.system.null is not None and self._claims_success(stock):
            moved, theirs = (
                abs(np.vdot(self.system.null, o.x - self.start)) for o in (ours, stock)
            )
            # Preconditioned from the right, some methods let x drift there themselves.
            if theirs < 1e-10 * (norm(ours.x) + norm(self.start)) < moved / 1e4:
                yield f"moved by {moved:.2e} in the null space; stock {theirs:.2e}"


def compare(sequence, program):
    """Solve a sequence with and without rbpc. Yields the breaches of the promise in each solve."""
    runs = Run(program, with_rbpc=True), Run(program, with_rbpc=False)
    random, last = np.random.default_rng(sequence.seed), 0
    for system in sequence:
        size = len(system.b)
        noise = random.normal(size=size) * norm(system.solution) / size**0.5
        start = np.zeros_like(system.b) + {"zero": 0, "last": last, "random": noise}[program.guess]
        solve = Solve(program, system, start, Yardstick(program, system))
        ours, stock = map(solve.run, runs)
        ends = (
            f"reason {ours.reason} in {ours.iterations}; stock {stock.reason} in {stock.iterations}"
        )
        with np.errstate(all="ignore"):
            breaches = [f"{breach} ({ends})" for breach in solve.breaches(ours, stock)]
        solve.measure.destroy()
        yield breaches
        last = system.solution
    for run in runs:
        run.destroy()
