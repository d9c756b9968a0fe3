"""Sequences of bistable problems, and how often RBSNES ends on another branch than Newton."""

from collections import Counter

import numpy as np
from nonlinear.problems import EXACT, RBSNES, Bistable, Program, distance

STARTS = ("last", "constant", "two wells", "perturbed", "fixed")


def count_departures(seed, solves):
    """Draw a problem and a way to start, and solve with both solvers from the same starts."""
    random = np.random.default_rng(seed)
    settings = {
        "shape": [(10, 2), (24, 1)][random.integers(2)],
        "boundary": random.choice(["none", "left out", "enforced"]),
        "strength": random.choice([4.0, 10.0, 40.0]),
        "bias": random.choice([0.2, 0.35, 0.6]),
    }
    text = f"{EXACT} -snes_linesearch_type {random.choice(['bt', 'basic'])}"
    ours, stock = (Program(Bistable(**settings), f"{kind} {text}") for kind in (RBSNES, ""))
    habit, wanders = STARTS[seed % len(STARTS)], random.random() < 0.5
    x, mu, counts = ours.problem.x, random.uniform(size=2), Counter()
    u = fixed = np.full(len(x), random.uniform(0.7, 1.5))
    for _ in range(solves):
        mu = (
            np.abs(1 - np.abs(1 - mu - 0.15 * random.normal(size=2)))
            if wanders
            else random.random(2)
        )
        start = {
            "last": u,
            "constant": np.full(len(x), random.uniform(-2, 2)),
            "two wells": random.choice([-1, 1]) * random.uniform(0.6, 1.4) + 0 * x,
            "perturbed": u + 0.3 * random.normal() * np.cos(np.pi * random.integers(3) * x),
            "fixed": fixed,
        }[habit]
        theirs, mine = stock.solve(mu, start), ours.solve(mu, start)
        if stock.snes.getConvergedReason() > 0:
            assert ours.snes.getConvergedReason() > 0
            counts["solves"] += 1
            counts["without a Jacobian"] += not ours.calls["jacobians"]
            counts["departures"] += bool(distance(mine, theirs) > 1e-3)
            u = theirs
    return counts
