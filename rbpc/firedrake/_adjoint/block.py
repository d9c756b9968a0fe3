"""A solve on pyadjoint's tape."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from pyadjoint import Block, stop_annotating

from rbpc._petsc import Array
from rbpc.firedrake._adjoint.residual import Residual
from rbpc.firedrake._adjoint.sensitivity import Sensitivity
from rbpc.firedrake._inputs.conditions import imposing, value_state
from rbpc.firedrake._inputs.parameters import contents, holding, mesh_of
from rbpc.firedrake._inputs.problem import entries, fill
from rbpc.firedrake._solving.routes import Routes

Dependencies = Sequence[tuple[int, Any]]


class ConstantsOnTape:
    """Tells the Constants that differ between the recorded solves of one solver.

    Firedrake replays no Constant. Such a one, like the time, must be replayed as it was. Any other
    takes its present value, as it does under Firedrake's own solver.
    """

    def __init__(self) -> None:
        self.varying: set[Any] = set()
        self._first: dict[Any, list[Array]] = {}

    def record(self, inputs: Sequence[Any]) -> dict[Any, list[Array]]:
        """The present values of the Constants among the inputs."""
        now = {item: contents(item) for item in inputs if isinstance(item, fd.Constant)}
        for constant, value in now.items():
            if not np.array_equal(value, self._first.setdefault(constant, value)):
                self.varying.add(constant)
        return now


class SolveBlock(Block):
    """Replays a solve through the solver that made it, so that terms and bases serve again.

    For that, the problem's own Functions hold the tape's values for the length of each call.
    """

    def __init__(self, routes: Routes, constants: ConstantsOnTape) -> None:
        super().__init__()
        self._routes, self._constants = routes, constants
        self._problem = problem = routes.equations.problem
        inputs = problem.inputs()
        self._recorded = constants.record(inputs)
        self._conditions = [value_state(bc) for bc in problem.bcs]
        self._variables = [item for item in inputs if not isinstance(item, fd.Constant)]
        for item in self._variables:
            self.add_dependency(item if (mesh := mesh_of(item)) is None else mesh)
        for constant in self._recorded:
            self.add_dependency(constant)

    def __str__(self) -> str:
        return "ParametricSolver"

    # The inherited forms of these two would copy all the mesh's coordinates, moved or not.
    def recompute(self, markings: bool = False) -> None:
        (output,) = self.get_outputs()
        if not output.is_control and (output.is_control_dependent or not markings):
            with self._as_taped():
                self._routes.solve(solution := fd.Function(self._problem.space))
            output.checkpoint = maybe_disk_checkpoint(solution)

    def evaluate_adj(self, markings: bool = False) -> None:
        seed, numbered = self.get_outputs()[0].adj_value, enumerate(self.get_dependencies())
        relevant = [(k, item) for k, item in numbered if item.is_control_dependent or not markings]
        if seed is None or not relevant:
            return
        with self._as_taped():
            first = self._sensitivity(entries(seed))
            self.adj_state = first.multiplier, first.reaction
            for index, dependency in relevant:
                if index < len(self._variables):
                    dependency.add_adj_output(self._dual(index, first.by(self._variables[index])))

    def evaluate_tlm_component(
        self, inputs: Any, tlm_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        with self._as_taped():
            slope = Residual.at(self._routes.equations.dirichlet, self._state())
            slope = slope.along(self._directions())
            tangent = self._routes.solve_tangent(slope.load(), slope.boundary())
        return fill(fd.Function(self._problem.space), tangent)

    def prepare_evaluate_hessian(
        self, inputs: Any, hessian_inputs: Any, adj_inputs: Any, relevant: Dependencies
    ) -> dict[int, Array]:
        if self.adj_state is None:
            raise RuntimeError("evaluate the derivative before the Hessian")
        state, directions = self._state(), self._directions()
        tangent = self.get_outputs()[0].tlm_value
        with self._as_taped():
            first = Residual.at(self._routes.equations.dirichlet, state).tested(*self.adj_state)
            coupling = first.along(directions).gradient(state)
            second = self._sensitivity(entries(hessian_inputs[0]) + coupling)
            slope = first.along(directions | ({} if tangent is None else {state: tangent}))
            variables = {k: self._variables[k] for k, _ in relevant if k < len(self._variables)}
            return {index: second.by(m) + slope.gradient(m) for index, m in variables.items()}

    def evaluate_hessian_component(
        self,
        inputs: Any,
        hessian_inputs: Any,
        adj_inputs: Any,
        block_variable: Any,
        idx: int,
        relevant: Dependencies,
        prepared: Any = None,
    ) -> Any:
        return self._dual(idx, prepared[idx]) if idx in prepared else None

    def _sensitivity(self, seed: Array) -> Sensitivity:
        parts, multiplier = self._routes.solve_adjoint(seed)
        return Sensitivity(self._routes.equations, parts, self._state(), seed, multiplier)

    def _state(self) -> Any:
        """The solution, as a Function that no form holds."""
        return fd.Function(self._problem.space, val=self.get_outputs()[0].saved_output.dat)

    def _directions(self) -> dict[Any, Any]:
        pairs = zip(self._variables, self.get_dependencies(), strict=False)
        return {variable: d.tlm_value for variable, d in pairs if d.tlm_value is not None}

    def _dual(self, index: int, local: Array) -> Any:
        return fill(fd.Function(self._variables[index].function_space().dual()), local)

    @contextmanager
    def _as_taped(self) -> Iterator[None]:
        dependencies = self.get_dependencies()
        for dependency in dependencies[len(self._variables) :]:
            if dependency.is_control_dependent:
                raise TypeError(
                    f"the Constant {dependency.output.name} is a control, or depends on one, but "
                    "Firedrake differentiates by no Constant; use a Function in the Real space"
                )
        values = {c: v for c, v in self._recorded.items() if c in self._constants.varying}
        with stop_annotating():
            for variable, dependency in zip(self._variables, dependencies, strict=False):
                if mesh_of(variable) is None:
                    values[variable] = contents(dependency.saved_output)
                elif (saved := dependency.checkpoint) is not None:
                    moved = not np.array_equal(saved.dat.data_ro, variable.dat.data_ro)
                    # As under Firedrake's own blocks, the mesh then stays where the tape has it.
                    if self._problem.comm.any(moved):
                        variable.assign(saved)
            with holding(values), imposing(self._problem.bcs, self._conditions):
                yield
