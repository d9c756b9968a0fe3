"""Guess, solve, learn: what every front end runs, with no knowledge of PETSc's hooks."""
