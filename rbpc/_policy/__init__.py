"""Decisions, as small objects that take numbers. They need no PETSc, and read no clock."""
