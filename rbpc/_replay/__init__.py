"""``rbpc replay``: a recorded sequence of systems, solved by rbpc and by PETSc's own solvers.

`market` and `binary` read files into the `records` that a `recording` pairs up. `race` times the
`candidates` on it, and `verdict`, `report` and `plot` say how they did. `command` does all that.
"""
