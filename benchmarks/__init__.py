"""rbpc beside the best stock solvers. docs/benchmarks.md has the method and the figures.

The driver imports no PETSc: `sections` says what to measure, `jobs` starts a `worker` for each
measurement, and `tables` and `targets` read the `runs` that come back.
"""
