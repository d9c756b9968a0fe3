"""``rbpc replay``: a recorded sequence of systems, solved by rbpc and by PETSc's own solvers.

The `readers` turn `files` into the records that a `recording` pairs up. `race` picks among the
`candidates`, a `runner` times each, and `verdict`, `report` and `plot` say how they did. `command`
does all that.
"""
