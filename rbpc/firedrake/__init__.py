"""Certified reduced-basis solves from Firedrake forms, whose affine terms are found in the UFL."""

from rbpc.firedrake._assembly.system import affine_system
from rbpc.firedrake._checkpoint import load_basis, save_basis
from rbpc.firedrake._solver import ParametricSolver
from rbpc.firedrake._symbolic.expansion import NotAffineError

__all__ = ["NotAffineError", "ParametricSolver", "affine_system", "load_basis", "save_basis"]
