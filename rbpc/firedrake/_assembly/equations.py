"""The matrix, load and boundary values of a problem, each kept at the best speed that it allows."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import firedrake as fd
import numpy as np

from rbpc._petsc import EPS, Array
from rbpc.firedrake._assembly.dirichlet import Dirichlet
from rbpc.firedrake._assembly.loads import BoundaryPart, LoadPart
from rbpc.firedrake._assembly.matrix import MatrixPart
from rbpc.firedrake._assembly.part import Part
from rbpc.firedrake._assembly.watch import Motion, Watch
from rbpc.firedrake._inputs.parameters import mesh_of
from rbpc.firedrake._inputs.problem import Problem
from rbpc.firedrake._symbolic.coefficients import Coefficients
from rbpc.firedrake._symbolic.expansion import NotAffineError

P = TypeVar("P", bound=Part)


@dataclass(frozen=True)
class Parts:
    """One way to the linear system. Its methods are collective."""

    matrix: MatrixPart
    load: LoadPart
    boundary: BoundaryPart

    def __iter__(self) -> Any:
        return iter((self.matrix, self.load, self.boundary))

    @classmethod
    def whole(cls, dirichlet: Dirichlet, coefficients: Coefficients) -> "Parts":
        """Parts that are not split."""
        both = dirichlet, coefficients
        return cls(MatrixPart(*both), LoadPart(*both), BoundaryPart(*both))

    def are_accurate(self, rtol: float) -> bool:
        """Whether the sums of the terms have values, and their rounding is far below ``rtol``."""
        limit = max(rtol / EPS / 100, 1e3)

        def diagonal() -> Array:
            return np.sum([w * term.diagonal for w, term in self.matrix.weighted()], axis=0)

        return (
            all(part.has_value() for part in self)
            and self.matrix.is_accurate(limit)
            and self.load.is_accurate(limit, diagonal)
        )


class Equations:
    """Follows the changes of a problem. Construction and every method are collective.

    A part whose terms a change has spoilt is assembled whole for a while. If the input changes
    again, the part is split around it; if not, the input goes into new terms.

    Attributes:
        parts: As they hold after the last `refresh`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.dirichlet = problem, Dirichlet(problem)
        self.coefficients = Coefficients(problem.parameters, problem.mesh)
        self.parts = Parts.whole(self.dirichlet, self.coefficients)
        self._watch, self._motion = Watch(problem), Motion()
        self._used = False
        self._cost = 2
        """About the assemblies that new terms take."""

    @cached_property
    def assembled(self) -> Parts:
        """The same by direct assembly, for where the terms are not accurate."""
        return Parts.whole(self.dirichlet, self.coefficients)

    @property
    def obstacle(self) -> str | None:
        """Why the problem is not affine in its parameters."""
        return next((part.obstacle for part in self.parts if part.obstacle), None)

    def refresh(self, patient: bool = True) -> None:
        """Bring the parts up to date. Unless ``patient``, take all inputs for still."""
        changed, motion = set(self._watch.changes()), self._motion
        self.parts = self._surviving(self.parts, changed)
        if "assembled" in vars(self):
            self.assembled = self._surviving(self.assembled, changed)
        if self._used:
            motion.note(changed - set(self.problem.parameters), self._cost)
        for item in [] if patient else list(motion.unsettled):
            motion.settle(item)
        self.problem.require_same_constants(self._watch.constants)
        self.coefficients.read()
        for name, part in vars(self.parts).copy().items():
            if (moving := self._due(part)) is not None:
                self.parts = Parts(**vars(self.parts) | {name: self._split(part, moving)})
        self._used = True

    def _surviving(self, parts: Parts, changed: set[Any]) -> Parts:
        if all(holds := [part.survives(changed) for part in parts]):
            return parts
        return Parts(*(p if kept else self._anew(p) for p, kept in zip(parts, holds, strict=True)))

    def _due(self, part: Part) -> list[Any] | None:
        """What a part should follow, if it is time to split it."""
        motion = self._motion
        if part.is_split and part.is_affine:
            return None
        moving = [item for item in part.inputs if item in motion.unsettled]
        if part.is_split and all(item in motion.unsettled for item in part.followed):
            return None
        return (
            moving if all(item in motion.moving and _can_follow(item) for item in moving) else None
        )

    def _split(self, old: P, moving: list[Any]) -> P:
        part = type(old)(self.dirichlet, self.coefficients)
        try:
            part.split(moving)
        except NotAffineError as error:
            part.destroy()
            part = type(old)(self.dirichlet, self.coefficients)
            part.give_up(moving, str(error))
        old.destroy()
        if isinstance(part, MatrixPart):
            self._cost = len(part.terms) + 2
        return part

    def _anew(self, part: P) -> P:
        part.destroy()
        return type(part)(self.dirichlet, self.coefficients)


def _can_follow(item: Any) -> bool:
    """Whether terms can survive its changes: not those of the mesh, or of a condition itself."""
    return mesh_of(item) is None and not isinstance(item, fd.DirichletBC)
