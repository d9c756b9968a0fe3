"""The solutions of both cases on the plane z = ½. Collective on the world."""

import firedrake as fd
import numpy as np

import rbpc
from benchmarks.problems.grid import Array
from benchmarks.race import WORLD
from demos import cases

_PARAMETERS: dict[str, list[list[float]]] = {"case1": [[0], [2]], "case2": [[0, 0], [2, 1]]}


def solutions(cells: int) -> list[tuple[str, Array]]:
    """Those of the paper's first figure, at the vertices in the layer nearest the middle."""
    found = []
    for problem, mus in _PARAMETERS.items():
        forms = getattr(cases, problem)(cells, WORLD)
        mesh = forms.u.function_space().mesh()
        points = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(mesh.coordinates)
        i, j, k = np.rint(points.dat.data_ro * cells).astype(int).T
        middle = k == cells // 2
        solver = rbpc.Solver(forms.system())
        for mu in mus:
            x, values = solver.solve(mu).x, np.zeros((cells + 1, cells + 1))
            values[j[middle], i[middle]] = x.array_r[middle]
            x.destroy()
            title = f"{problem.replace('case', 'Case ')}, μ = {', '.join(f'{m:g}' for m in mu)}"
            found.append((title, WORLD.allreduce(values)))
    return found
