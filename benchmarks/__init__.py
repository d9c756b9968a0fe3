"""rbpc beside the best stock solvers. docs/benchmarks.md has the method and the figures.

Each of the `sections` runs in a `worker` of its own. It takes `problems`, and lets `solvers` `race`
on them. The `results` are stored as they come, and `report` and `plots` show whichever exist.
"""
