"""The reduced problem: Galerkin solutions and adjoints on one basis, for many samples at once.

The error of an output is then r_dᴴA⁻¹r_p, where r_p and r_d are the residuals of the solution and
of the adjoint. Nothing here has the size of the mesh, except in `update`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import get_lapack_funcs

from rbpc._outputs.family import without_null_space
from rbpc._outputs.samples import Samples
from rbpc._outputs.space import Projection, Space
from rbpc._outputs.terms import Images, Outputs
from rbpc._petsc import COMPLEX, EPS, Array, Scalar

_posv, _potrs, _gesv, _getrs = get_lapack_funcs(("posv", "potrs", "gesv", "getrs"), dtype=Scalar)

NOISE = 16 * EPS
"""A residual below this share of its load is rounding error."""

# The entries of the reduced matrices that are formed at a time: they should stay in the cache.
_CACHED = 2**18
# The rounding error of a reduced output, in units of EPS times the sizes of what is summed.
_ROUNDING = 4.0
# An entry of the reduced matrix has that error even if this much smaller than the diagonal.
_FAINT = 1e-6
# Terms whose sum is below this share of their sizes may cancel altogether for some other vector.
_CANCELLING = 0.6


@dataclass(frozen=True)
class Solution:
    """The reduced solutions of some samples, with a row for each.

    Each sample has several problems: first the solution's, then the adjoints, and last the
    sentinel's if there is one.
    """

    coefficients: Array
    """Samples × problems × vectors."""
    terms: Array
    """The value of each term of the outputs, before it is weighted by ψ."""
    sketches: Array
    """Of the residuals: samples × problems × sums × groups."""
    residuals: Array
    """Their norms: samples × problems."""
    relative: Array
    """The same, over the norms of the loads."""
    displacement: Array
    """The squared norm of the solution's residual over the diagonal: the scale of |error|²."""
    rounding: Array
    """Samples × outputs."""
    energies: Array
    """Samples × problems, without the sentinel's: the energy norms of the solutions, roughly."""


class Model:
    """The family and the outputs on a basis. Only `update` is collective.

    Attributes:
        sentinel: The load of one more adjoint problem, which belongs to no output.
    """

    def __init__(self, space: Space, outputs: Outputs) -> None:
        self.space, self.sentinel = space, np.empty((0, space.family.sizes[0]), Scalar)
        reach = space.sketch.reach
        self._terms = list(map(partial(Projection, space), space.family.matrices, reach))
        # The sketch of the terms has a block of sums for each term and group that it reaches.
        self._block_terms = np.repeat(np.arange(len(reach)), [*map(len, reach)])
        self._block_groups = np.eye(len(space.sketch.groups))[np.concatenate(reach)]
        self.use(outputs)

    def use(self, outputs: Outputs) -> None:
        """Carry on with other outputs."""
        self.outputs, self._state = outputs, (-1, -1)
        self._quadratic = {j: Projection(self.space, M) for j, M in outputs.matrices.items()}

    def update(self) -> None:
        """Take in what is new in the basis, the outputs and the sentinel. Collective."""
        space, family = self.space, self.space.family
        if self._state == (state := (len(space), len(self.sentinel))):
            return
        for projection in [*self._terms, *self._quadratic.values()]:
            projection.update()
        self._matrices = np.array([term.matrix.T for term in self._terms])
        sizes = np.tensordot(space.sketch.typical, abs(self._matrices), 1)
        couplings = sizes / np.sqrt(np.outer(sizes.diagonal(), sizes.diagonal()))
        # Rounding passes between all vectors, except to one that holds the values of a penalty.
        self._couplings = np.fmin(couplings / _FAINT, 1)
        sums = np.concatenate([term.sums for term in self._terms], axis=3)
        self._sums = _flat(sums)
        duals = without_null_space(family, np.vstack([self.outputs.vectors, self.sentinel]))
        dots, sums = space.project(np.vstack([family.loads, duals]))
        self._loads, self._duals = np.split(dots, [len(family.loads)])
        self._load_sums, self._dual_sums = np.split(_flat(sums), [len(family.loads)])
        self._state = state

    def solve(self, samples: Samples, size: int) -> Solution:
        """On the first ``size`` vectors. A singular reduced matrix gives NaN."""
        matrices = self._matrices[:, :size, :size].reshape(len(self._matrices), -1)
        coefficients = self._right(samples, self._loads[:, :size], self._duals[:, :size], {})
        hermitian = self.space.sketch.hermitian and not samples.theta.imag.any()
        step = max(_CACHED // max(size, 1) ** 2, 8)
        for start in range(0, len(samples) if size else 0, step):
            piece = slice(start, start + step)
            self._galerkin(samples[piece], matrices, coefficients[piece], hermitian)
        a = coefficients[:, 0]
        terms = self.outputs.pairings(a, self._duals[: len(self.outputs.owners)], self._images(a))
        terms += self.outputs.constants
        rounding = self._rounding(samples, coefficients, terms)
        return Solution(coefficients, terms, *self._residuals(samples, coefficients), *rounding)

    def products(self, solution: Solution) -> Array:
        """‖r_p‖·‖r_d‖, as samples × outputs."""
        primal, duals = np.split(solution.residuals[:, : 1 + len(self.outputs.adjoints)], [1], 1)
        return self.outputs.change(primal * duals)

    def responses(self, samples: Samples, solution: Solution) -> Array:
        """zᴴf, as samples × adjoints: the change of an output with the size of the load."""
        z = solution.coefficients[:, 1 : 1 + len(self.outputs.adjoints)]
        loads = samples.phi @ self._loads[:, : z.shape[2]]
        responses: Array = np.einsum("mdn,mn->md", z.conj(), loads)
        return responses

    def sensitivities(self, samples: Samples, solution: Solution) -> Array:
        """zᴴ·∂(f − A·x)/∂θ and the same by φ, as samples × adjoints × coefficients."""
        size = solution.coefficients.shape[2]
        a = solution.coefficients[:, 0]
        z = solution.coefficients[:, 1 : 1 + len(self.outputs.adjoints)].conj()
        images = np.matmul(-a, self._matrices[:, :size, :size]).transpose(1, 2, 0)
        return np.concatenate([z @ images, z @ self._loads[:, :size].T], axis=2)

    def may_resonate(self, theta: Array, size: int) -> bool:
        """Whether on the leading vectors some A(μ) is indefinite, or its terms largely cancel."""
        quotients = np.diagonal(self._matrices, axis1=1, axis2=2)[:, :size]
        net, gross = theta @ quotients, abs(theta) @ abs(quotients)
        opposed = (net * net[:, :1].conj()).real < 0
        return bool(opposed.any() or (abs(net) < _CANCELLING * gross).any())

    def _right(self, samples: Samples, loads: Array, duals: Array, images: Images) -> Array:
        """The load of each problem, in any coordinates, as samples × problems × entries."""
        vectors, sentinel = np.split(duals, [len(self.outputs.owners)])
        parts = [(samples.phi @ loads)[:, None], self.outputs.loads(samples.psi, vectors, images)]
        parts.append(np.broadcast_to(sentinel, (len(samples), *sentinel.shape)))
        # In any other order, LAPACK would quietly solve in a copy.
        return np.ascontiguousarray(np.hstack(parts))

    def _images(self, a: Array) -> Images:
        size = a.shape[1]
        matrices = {j: M.matrix[:size, :size] for j, M in self._quadratic.items()}
        return {j: (a @ M.T, a @ M.conj()) for j, M in matrices.items()}

    def _galerkin(self, samples: Samples, terms: Array, right: Array, hermitian: bool) -> None:
        """Turn loads into solutions, in place: by Cholesky where that works, and else by LU."""
        count, _, size = right.shape
        # LAPACK works in place on these transposed views, whose columns are contiguous.
        matrices = (samples.theta @ terms).reshape(count, size, size).transpose(0, 2, 1)
        columns, loads = right.transpose(0, 2, 1), right.copy() if hermitian else right
        adjoint: list[Callable[[Array], object]] = []
        if hermitian and not self._quadratic:
            failed = [_posv(A, b, 1, 1, 1)[2] for A, b in zip(matrices, columns, strict=True)]
        elif hermitian:
            failed = [
                _posv(A, b[:, :1], 1, 1, 1)[2] for A, b in zip(matrices, columns, strict=True)
            ]
            adjoint = [partial(_potrs, A, lower=1, overwrite_b=1) for A in matrices]
        else:
            done = [_gesv(A, b[:, :1], 1, 1) for A, b in zip(matrices, columns, strict=True)]
            failed = [info for *_, info in done]
            adjoint = [partial(_getrs, A, p, trans=1 + COMPLEX, overwrite_b=1) for A, p, *_ in done]
        if self._quadratic:
            duals, images = self._duals[:, :size], self._images(right[:, 0])
            right[:, 1:] = self._right(samples, self._loads[:, :size], duals, images)[:, 1:]
        for solve, b in zip(adjoint, columns, strict=False):
            solve(b[:, 1:])
        if len(rows := np.flatnonzero(failed)):
            again = loads[rows] if hermitian else np.full_like(right[rows], np.nan)
            if hermitian:
                self._galerkin(samples[rows], terms, again, False)
            right[rows] = again

    def _residuals(
        self, samples: Samples, coefficients: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The fields of a `Solution` from ``sketches`` to ``displacement``."""
        sketch, (count, problems, size) = self.space.sketch, coefficients.shape
        a, shape = coefficients[:, 0], (count, problems, sketch.sums, -1)
        images = {j: tuple(a @ _flat(M.sums)[:, :size]) for j, M in self._quadratic.items()}
        loads = self._right(samples, self._load_sums, self._dual_sums, images).reshape(shape)
        theta = np.tile(samples.theta[:, self._block_terms], sketch.sums)
        residuals = np.empty_like(loads)
        for p in range(problems):
            blocks = coefficients[:, p] @ self._sums[min(p, 1), :size]
            blocks *= theta.conj() if p else theta
            sums = blocks.reshape(count * sketch.sums, -1) @ self._block_groups
            np.subtract(loads[:, p], sums.reshape(count, sketch.sums, -1), out=residuals[:, p])
        softness = 1 / sketch.scales(samples.theta).T[:, :, None]
        squares, whole = _squares(residuals), _squares(loads)
        # The rounding of a penalty would hide all other residuals.
        squares[:, :, sketch.pinned] *= (squares >= NOISE**2 * whole)[:, :, sketch.pinned]
        norms, whole = (np.sqrt(part @ softness)[..., 0] for part in (squares, whole))
        relative = np.where(norms == 0, 0, norms / whole)
        return residuals, norms, relative, (squares[:, 0] * softness[..., 0] ** 2).sum(axis=1)

    def _rounding(self, samples: Samples, coefficients: Array, terms: Array) -> tuple[Array, Array]:
        """That of each output, from the reduced matrix and from its own sums; and the energies."""
        outputs, size = self.outputs, coefficients.shape[2]
        pivots = abs(np.diagonal(self._matrices, axis1=1, axis2=2)[:, :size])
        roots = np.sqrt(abs(samples.theta) @ pivots)
        energies = abs(coefficients[:, : 1 + len(outputs.adjoints)]) * roots[:, None]
        felt = energies[:, 0] @ self._couplings[:size, :size]
        solving = outputs.change(np.einsum("mpn,mn->mp", energies[:, 1:], felt))
        rounding = _ROUNDING * EPS * solving + outputs.rounding(samples.psi, terms)
        norms = np.sqrt(np.einsum("mpn,mpn->mp", energies, energies))
        return rounding, norms


def _flat(sketches: Array) -> Array:
    """With one axis in place of those of the sums and the groups."""
    *others, sums, groups = sketches.shape
    return sketches.reshape(*others, sums * groups)


def _squares(sketches: Array) -> Array:
    """The squared norm in each group, as samples × problems × groups."""
    squares: Array = np.einsum("mpkg,mpkg->mpg", sketches.conj(), sketches).real
    return squares
