"""Certified reduced-basis solves from Firedrake forms, whose affine terms are found in the UFL."""

from rbpc.firedrake._checkpoint import load_basis, save_basis
from rbpc.firedrake._expansion import NotAffineError
from rbpc.firedrake._solver import ParametricSolver
from rbpc.firedrake._system import affine_system

__all__ = ["NotAffineError", "ParametricSolver", "affine_system", "load_basis", "save_basis"]
