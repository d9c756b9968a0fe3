"""The parts of the benchmark. Each module's ``RACES`` maps names to functions of ``tiny``."""

from typing import NamedTuple


class Section(NamedTuple):
    summary: str
    module: str
    minutes: float
    """About how long it takes on two idle cores."""
    ranks: int = 1
    compiles: bool = False
    """Whether a tiny run must come first, so that no race times Firedrake's compiler."""


SECTIONS = {
    "sequences": Section("The two options on sequences from applications", "sequences", 3.5),
    "parallel": Section("The same on two ranks", "sequences", 3, ranks=2),
    "estimates": Section("The same, beside rbpc's own estimate of its gain", "estimates", 2.5),
    "loose": Section("The same on one rank, at PETSc's default tolerance", "loose", 2),
    "awkward": Section("The default smoother on awkward matrices", "awkward", 1),
    "pool": Section("Jobs that learn together, and jobs that are killed", "pool", 3),
    "paper": Section("The paper's two cases, from their matrices", "paper", 1),
    "forms": Section("The same from Firedrake's forms", "forms", 2, compiles=True),
    "public": Section("Public problems, if RBPC_TEST_DATA names them", "public", 0.3),
    "scale": Section("Two sequences with ten times the unknowns", "scale", 3),
    "own_pc": Section(
        "RBKSP around the program's own preconditioner", "own_pc", 1.5, compiles=True
    ),
    "beyond": Section("ParametricSolver on flow and waves", "beyond", 1.5, compiles=True),
    "outputs": Section("Solver.evaluate against pyMOR", "outputs", 3),
    "programs": Section("RBSNES on whole programs", "programs", 7, compiles=True),
    "loops": Section("ParametricSolver in a time loop and a fit", "loops", 3, compiles=True),
}
