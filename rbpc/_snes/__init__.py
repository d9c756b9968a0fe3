"""PETSc's hooks for RBSNES, and what is read from a SNES or lent to it. No mathematics."""
