"""Work at full size: corrections to learn, samples solved to the tolerance, and true errors.

Every function is collective. A ``sample`` is a `Samples` of one.
"""

from typing import NamedTuple

import numpy as np

from rbpc._outputs.batch import Estimates
from rbpc._outputs.calibration import Constants
from rbpc._outputs.evaluation import Request
from rbpc._outputs.family import products, without_null_space
from rbpc._outputs.model import NOISE, Model, Solution
from rbpc._outputs.samples import Samples
from rbpc._petsc import EPS, Array, Scalar

# A sample is solved to a residual of rtol / 10, or of this if less, and then refined.
_LOOSEST = 1e-6
# The digits of one refinement. A slow mode may survive it, so the error that it leaves is taken to
# be a multiple of its change to a value.
_REFINING_DIGITS, _LEFT = 2.0, 3.0
# That change may cancel by chance, so this share of what it would be without cancelling is added.
_UNCANCELLED = 0.1
# A refinement that is over this share of the last one is rounding error.
_STALLED = 0.25
# On the ratios that one solve shows. The first order has either sign, and may be small by chance,
# so it is also taken to be at least a share of its bound by Cauchy and Schwarz.
MARGIN, _SHARE_OF_BOUND = 3.0, 0.5


class Correction(NamedTuple):
    """What a reduced solution lacked, and the image of that under A(μ)."""

    guess: Array
    step: Array
    image: Array


def guesses(model: Model, coefficients: Array) -> Array:
    """W·a for each row a; zero where the reduced problem had no solution."""
    return model.space.combine(np.where(np.isfinite(coefficients), coefficients, 0))


def correct(model: Model, sample: Samples, x: Array, digits: float) -> Correction | None:
    """So many digits more of the solution than x has; None if the smoother cannot give them."""
    family = model.space.family
    family.move_to(sample)
    step = _step(model, sample, sample.phi[0] @ family.loads, x, digits, False)
    return None if step is None else Correction(x, step, family.multiply(step, False))


def correct_adjoint(
    model: Model, sample: Samples, x: Array, z: Array, adjoint: int, digits: float
) -> Array | None:
    """The same for one adjoint problem, from its guess z. The sentinel follows the last."""
    family, loads = model.space.family, [*_adjoint_loads(model, sample, x), *model.sentinel]
    load = without_null_space(family, loads[adjoint][None])[0]
    family.move_to(sample)
    return _step(model, sample, load, z, digits, True)


def smooth_noise(model: Model, sample: Samples) -> Array:
    """A random load that excites every mode, and most of all those that are near resonance."""
    family, weights = model.space.family, model.space.sketch.weights
    roots = np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)
    noise = roots * np.random.default_rng(family.comm.rank).standard_normal((1, len(roots)))
    load = without_null_space(family, noise.astype(Scalar))[0]
    family.move_to(sample)
    step = _step(model, sample, load, 0 * load, _REFINING_DIGITS, True)
    return load if step is None else step * roots**2


def settle(
    model: Model, sample: Samples, starts: Array, request: Request
) -> tuple[Estimates, Correction, list[Array]]:
    """Solve a sample in full; its estimates, its correction, and for a gradient the adjoints'.

    ``starts`` holds a guess for the solution, and for a gradient one for each adjoint too.
    """
    family, outputs = model.space.family, model.outputs
    family.move_to(sample)
    load, guess = sample.phi[0] @ family.loads, starts[0]
    x = family.solve(load, guess, min(request.rtol / 10, _LOOSEST), False)
    x, terms, errors = _refined(model, sample, load, x, request)
    sensitivities, adjoints = np.empty((1, len(outputs.adjoints), 0), Scalar), []
    if len(starts) > 1:
        loads = without_null_space(family, _adjoint_loads(model, sample, x))
        # An output that is small beside the solution needs as many digits more of its adjoint.
        weights = model.space.sketch.weights_at(sample.theta[0])
        parts = loads.conj() @ x, abs(loads) ** 2 @ weights**2, abs(x) ** 2 @ weights**-2
        pairings, *squares = abs(family.comm.sum(np.broadcast_arrays(*parts)))
        rtols = request.residuals(pairings, np.sqrt(squares[0] * squares[1])) / 10
        problems = zip(loads, starts[1:], family.comm.agree(rtols), strict=True)
        adjoints = [family.solve(g, z, rtol, True) for g, z, rtol in problems]
        images = [-products(term, x[None]) for term in family.matrices]
        sensitivities = family.comm.sum(np.conj(adjoints) @ np.vstack([*images, family.loads]).T)
    estimates = Estimates(terms, errors, 0 * errors, np.zeros(1), np.zeros(1), sensitivities)
    step = np.where(abs(x - guess) < NOISE * abs(x), 0, x - guess)
    return (
        estimates,
        Correction(guess, step, family.multiply(step, False)),
        [*(adjoints - starts[1:] if adjoints else ())],
    )


def ratios(
    model: Model, samples: Samples, solution: Solution, corrections: dict[int, Correction]
) -> list[Constants]:
    """The constants that the corrections of some rows of a reduced solution call for."""
    outputs, comm, found = model.outputs, model.space.family.comm, []
    projected, _ = model.space.project(np.array([each.image for each in corrections.values()]))
    for (row, (x, e, image)), dots in zip(corrections.items(), projected, strict=True):
        # With the adjoint's share taken off, the error of the correction itself hardly matters.
        z = solution.coefficients[row, 1 : 1 + len(outputs.adjoints)]
        linear = comm.sum(_adjoint_loads(model, samples[[row]], x).conj() @ e)
        error = abs(outputs.change((linear - z.conj() @ dots)[None]))[0] - solution.rounding[row]
        squares = outputs.pairings(e[None], 0 * outputs.vectors, outputs.images(e[None]))[0]
        energy, *second = abs(comm.sum([np.vdot(e, image), *squares]))
        bound = energy / solution.residuals[row, 0] ** 2
        first = np.fmax(MARGIN * error / model.products(solution)[row], _SHARE_OF_BOUND * bound)
        both = first, MARGIN * np.array(second) / solution.displacement[row]
        found.append(Constants(*(np.where(np.isfinite(part), part, 0) for part in both)))
    return comm.agree(found)


def _adjoint_loads(model: Model, sample: Samples, x: Array) -> Array:
    outputs = model.outputs
    loads: Array = outputs.loads(sample.psi, outputs.vectors, outputs.images(x[None]))[0]
    return loads


def _step(
    model: Model, sample: Samples, b: Array, x: Array, digits: float, adjoint: bool
) -> Array | None:
    """A correction to x."""
    family, sketch = model.space.family, model.space.sketch
    if adjoint and sketch.hermitian and not sample.theta.imag.any():
        adjoint, b = False, b * (sketch.weights > 0)
    r = b - family.multiply(x, adjoint)
    # Behind a penalty, the rounding of a row that is met would outweigh all other rows.
    r[abs(r) < NOISE * abs(b)] = 0
    if adjoint:
        r *= sketch.weights > 0
    return family.correct(r, digits, sketch.weights_at(sample.theta[0]), adjoint)


def _refined(
    model: Model, sample: Samples, b: Array, x: Array, request: Request
) -> tuple[Array, Array, Array]:
    """Refine x until its outputs are steady; it, its terms and their outputs' errors.

    A small residual is not enough for an output that is small beside the solution.
    """
    family, outputs, comm = model.space.family, model.outputs, model.space.family.comm
    weights, previous = model.space.sketch.weights, np.inf
    while True:
        step = _step(model, sample, b, x, _REFINING_DIGITS, False)
        # Where nothing more can be solved for, what is left is the rounding of the residual.
        step = EPS * x if step is None else step
        x = without_null_space(family, (x + step)[None])[0]
        images = outputs.images(x[None])
        terms = comm.sum(outputs.pairings(x[None], outputs.vectors, images)) + outputs.constants
        g = outputs.loads(sample.psi, outputs.vectors, images)[0]
        spread = abs(g) @ (_LEFT * _UNCANCELLED * abs(step) + EPS * abs(x))
        change, spread, reach = comm.sum([g.conj() @ step, spread, abs(g) @ weights])
        errors = _LEFT * abs(outputs.change(change[None])) + abs(outputs.change(spread[None]))
        errors += outputs.rounding(sample.psi, terms)
        # The step may have missed the rows of an output, and the next may be anywhere.
        (largest,) = comm.max([(abs(step) / np.where(weights > 0, weights, np.inf)).max(initial=0)])
        unseen = abs(outputs.change(reach[None])) * largest * 10**-_REFINING_DIGITS
        steady = (errors + unseen <= request.allowed(outputs.total(sample.psi * terms))).all()
        if comm.agree(steady or not largest < _STALLED * previous):
            return x, terms, errors
        previous = largest
