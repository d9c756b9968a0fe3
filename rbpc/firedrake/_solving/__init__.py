"""The options of a solver, and the ways from assembled terms to a solution."""
