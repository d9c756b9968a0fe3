"""The one engine under every front end."""

from dataclasses import dataclass

from rbpc._engine.ending import Report, conclude
from rbpc._engine.guess import guess
from rbpc._engine.host import Host
from rbpc._engine.learner import Learner
from rbpc._engine.solve import Solve
from rbpc._petsc import PETSc
from rbpc._petsc.options import Options
from rbpc._petsc.system import System
from rbpc._smoother.base import Smoother


@dataclass(frozen=True)
class Engine:
    """A learner and a smoother at work on a sequence of systems. Its methods are collective."""

    learner: Learner
    smoother: Smoother
    options: Options

    def solve(self, host: Host, system: System, x: PETSc.Vec) -> Report:
        """Guess, let the host solve, and learn."""
        solve = self.start(host, system, x)
        return conclude(solve, host.run(solve))

    def start(self, host: Host, system: System, x: PETSc.Vec) -> Solve:
        """The first step alone, for a host that runs by itself. `conclude` is the last."""
        solve = self.begin(host, system, x)
        guess(solve)
        if not host.rules.strict:
            solve.lead()
        return solve

    def begin(self, host: Host, system: System, x: PETSc.Vec) -> Solve:
        """A solve with no guess of ours."""
        self.learner.traits.next_solve()
        return Solve(host, system, x, self.learner, self.smoother, self.options)
