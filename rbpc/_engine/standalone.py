"""The engine with a host of rbpc's own, for the front ends that own the convergence test."""

import math
from dataclasses import replace

from rbpc._engine.attempt import Attempt
from rbpc._engine.engine import Engine, complete
from rbpc._engine.lesson import Report
from rbpc._engine.rules import Rules
from rbpc._petsc import COMPLEX, PETSc
from rbpc._petsc.krylov import Reason, Run, correct
from rbpc._petsc.system import System


def solve_alone(engine: Engine, rules: Rules, system: System, x: PETSc.Vec) -> Report:
    """A solve under `Rules.untested`. Collective."""
    b = system.b
    if not rules.has_start:
        x.zeroEntries()
    report = complete(engine.solve(rules, system, x), _run_cycles)
    if not (math.isnan(report.residual) and report.reason > 0):
        return report
    b.stateIncrease()
    if not b.norm() < math.inf:
        return replace(report, reason=Reason.DIVERGED_NANORINF)
    x.zeroEntries()  # There is no load, or none that a solution could match.
    return replace(report, first_residual=0.0, residual=0.0)


def _run_cycles(attempt: Attempt) -> Run:
    """The host: it runs the paper's cycles, and leaves all else to the engine's own iterations."""
    plan, pc, rules = attempt.plan, attempt.pc, attempt.plan.rules
    if plan.options.cycle == "guess" or rules.weights is not None or plan.goal.trivial:
        return Run(Reason.CONVERGED_ATOL)
    start = plan.goal.measure(plan.x)
    if not 0 < (digits := start.gap.wanted().plain) < math.inf:
        return Run(Reason.CONVERGED_ATOL)
    pc.prepare(pc.digits)
    # In complex numbers, PETSc's flexible CG crawls unless the cycle is Hermitian.
    general = rules.method == "fcg" and (COMPLEX or not plan.learner.traits.hermitian)
    run = correct(
        plan.system,
        start.r,
        step := plan.system.vector(),
        "gmres" if general else rules.method,
        lambda r, z: pc.apply(r, z, plan.system.transposed),
        digits=digits,
        limit=rules.max_iterations,
    )
    if run.digits > 0:
        plan.x.axpy(1.0, step)
    # After a breakdown, the engine's own iterations may yet succeed.
    return run if run.ran_out_of_steps else replace(run, reason=Reason.CONVERGED_ATOL)
