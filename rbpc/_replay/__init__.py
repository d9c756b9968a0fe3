"""``rbpc replay``: a recorded sequence of systems, solved by rbpc and by PETSc's own solvers.

The `readers` turn `files` into the records that a `recording` pairs up. `race` shares a `budget` of
time among the `candidates`, and sets each its `limits`. A `runner` times each on a `solver`, and
`verdict`, `report` and `plot` say how those `runs` went. `command` does all that.
"""
