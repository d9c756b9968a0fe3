"""PETSc's hooks for a Python PC and a Python KSP, and what they read from their host."""
