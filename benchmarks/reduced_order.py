"""pyMOR's weak greedy and reconstruction, which run on one rank."""

from typing import Any

import numpy as np
from pymor.algorithms.greedy import rb_greedy
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import GenericParameterFunctional
from pymor.reductors.coercive import CoerciveRBReductor
from pymor.solvers.interface import Solver
from scipy.sparse import csr_matrix

from benchmarks.problems import Workload
from benchmarks.solvers import Contender, Krylov


class Pymor(Contender):
    """Trained to the same residual as rbpc, on snapshots that PETSc solves with ``options``.

    A timed solve is the reduced solve and the reconstruction, without the error estimate.
    """

    certified = True

    def __init__(self, work: Workload, options: dict[str, Any]) -> None:
        super().__init__(work, options)
        assert work.family
        set_log_levels({"pymor": "ERROR"})
        system, training, self._mus = work.family.system, work.family.training, work.family.mus

        def combination(arrays: list[Any], function: Any, solver: Any = None) -> LincombOperator:
            weights = [
                GenericParameterFunctional(
                    lambda mu, q=q: function(mu["mu"])[q], {"mu": training.shape[1]}
                )
                for q in range(len(arrays))
            ]
            return LincombOperator([NumpyMatrixOperator(a) for a in arrays], weights, solver=solver)

        snapshots = Krylov(work, options | {"ksp_rtol": work.rtol / 100})
        matrices = [csr_matrix(A.getValuesCSR()[::-1], A.getSize()) for A in system.matrices]
        loads = [f.array_r[:, None] for f in system.vectors]
        model = StationaryModel(
            combination(matrices, system.theta, _Snapshots(snapshots)),
            combination(loads, system.phi),
        )
        # Without an inner product or a coercivity bound, its estimate is the residual's norm.
        self._reductor = CoerciveRBReductor(model)
        atol = work.rtol * min(system.rhs(mu, work.b).norm() for mu in training[:20])
        points = [model.parameters.parse(mu) for mu in training]
        self._model = rb_greedy(model, self._reductor, points, atol=atol, max_extensions=100)["rom"]
        snapshots.destroy()

    def solve(self, index: int) -> int:
        solution = self._reductor.reconstruct(self._model.solve(self._mus[index]))
        self.x.destroy()
        self.x = type(self.x)().createWithArray(solution.to_numpy().ravel())
        return 0

    def basis(self) -> list[np.ndarray]:
        return list(self._reductor.bases["RB"].to_numpy().T)


class _Snapshots(Solver):
    def __init__(self, krylov: Krylov) -> None:
        self.krylov = krylov

    def _solve(self, operator: Any, V: Any, mu: Any, initial_guess: Any) -> tuple[Any, Any]:
        work = self.krylov.work
        assert work.family
        work.family.system.matrix(mu["mu"], work.A)
        work.b.array[:] = V.to_numpy().ravel()
        self.krylov.solve(0)
        return operator.source.from_numpy(self.krylov.x.array_r[:, None].copy()), {}
