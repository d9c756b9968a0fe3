"""RBKSP around a preconditioner, against the same preconditioner alone."""

from collections.abc import Callable
from functools import partial

from petsc4py import PETSc

from benchmarks.peers import CG, GAMG, ICC, RBKSP, Options
from benchmarks.problems import forms, sequences
from benchmarks.problems.streams import Distributed
from benchmarks.race import Rules, race
from benchmarks.results import Race
from benchmarks.solvers import krylovs
from benchmarks.variational import FormSweep, Variational, uniform
from demos.cases import Problem


def around(options: Options) -> Options:
    """The same Krylov method and preconditioner, inside RBKSP."""
    return options | RBKSP | {"ksp_rb_inner_ksp_type": options["ksp_type"]}


def firedrake(
    title: str, make: Callable[[int], tuple[Problem, Options]], cells: int, tiny: bool
) -> Race:
    """Only KSPSolve is timed, with the set-ups in it: the assembly is the same on both sides."""
    solves, (problem, options) = 4 if tiny else 200, make(4 if tiny else cells)
    sweep = FormSweep(problem, uniform(problem, solves))
    PETSc.Log.begin()
    event = PETSc.Log.Event("KSPSolve")
    rules = Rules(patience=4, clock=lambda: event.getPerfInfo()["time"])
    ours = {"RBKSP": partial(Variational, sweep, around(options))}
    peers = {"the same alone": partial(Variational, sweep, options)}
    return race(title, solves, sweep.advance, ours, peers, rules)


def noise(name: str, options: Options, tiny: bool) -> Race:
    """Both run to the end, since the difference is small."""
    solves, cells = (4, 8) if tiny else (100, 38)
    stream = Distributed(sequences.noise(solves, cells))
    ours = krylovs(stream, {}, {"RBKSP": around(CG | options)})
    peers = krylovs(stream, CG, {"the same alone": options})
    return race(f"Random loads, {name}", solves, stream.advance, ours, peers, Rules(patience=60))


RACES = {
    "noise_icc": partial(noise, "ICC", ICC),
    "noise_gamg": partial(noise, "GAMG", GAMG),
    "poisson": partial(firedrake, "Poisson, `mg`", forms.poisson_with_multigrid, 32),
    "stokes": partial(firedrake, "Stokes, Schur split", forms.stokes_with_schur, 48),
}
