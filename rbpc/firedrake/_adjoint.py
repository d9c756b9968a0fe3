"""A solve on pyadjoint's tape."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint
from pyadjoint import Block

from rbpc._petsc import Array
from rbpc.firedrake._parameters import contents, holding, mesh_of
from rbpc.firedrake._problem import entries, fill, imposing, value_state
from rbpc.firedrake._residual import Residual
from rbpc.firedrake._routes import Routes
from rbpc.firedrake._sensitivity import Sensitivity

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

    def recompute_component(
        self, inputs: Sequence[Any], block_variable: Any, idx: int, prepared: None
    ) -> Any:
        solution = fd.Function(self._problem.space)
        with self._as_taped(inputs):
            self._routes.solve(solution)
        return maybe_disk_checkpoint(solution)

    def prepare_evaluate_adj(
        self, inputs: Sequence[Any], adj_inputs: Sequence[Any], relevant: Dependencies
    ) -> dict[int, Array]:
        with self._as_taped(inputs):
            first = self._sensitivity(entries(adj_inputs[0]))
            self.adj_state = first.multiplier, first.reaction
            return {index: first.by(self._variables[index]) for index, _ in relevant}

    def evaluate_adj_component(
        self, inputs: Any, adj_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        return self._dual(idx, prepared[idx])

    def evaluate_tlm_component(
        self, inputs: Any, tlm_inputs: Any, block_variable: Any, idx: int, prepared: Any = None
    ) -> Any:
        with self._as_taped(inputs):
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
        with self._as_taped(inputs):
            first = Residual.at(self._routes.equations.dirichlet, state).tested(*self.adj_state)
            coupling = first.along(directions).gradient(state)
            second = self._sensitivity(entries(hessian_inputs[0]) + coupling)
            slope = first.along(directions | ({} if tangent is None else {state: tangent}))
            variables = {index: self._variables[index] for index, _ in relevant}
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
        return self._dual(idx, prepared[idx])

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
    def _as_taped(self, inputs: Sequence[Any]) -> Iterator[None]:
        for dependency in self.get_dependencies()[len(self._variables) :]:
            if dependency.is_control_dependent:
                raise TypeError(
                    f"the Constant {dependency.output.name} is a control, or depends on one, but "
                    "Firedrake differentiates by no Constant; use a Function in the Real space"
                )
        values = {c: v for c, v in self._recorded.items() if c in self._constants.varying}
        # A mesh has put its coordinates back itself.
        for variable, saved in zip(self._variables, inputs, strict=False):
            if saved is not variable and mesh_of(variable) is None:
                values[variable] = contents(saved)
        with holding(values), imposing(self._problem.bcs, self._conditions):
            yield
