"""Certified reduced-basis solves from Firedrake forms, whose affine terms are found in the UFL."""

from rbpc.firedrake._expansion import NotAffineError
from rbpc.firedrake._system import affine_system

__all__ = ["NotAffineError", "affine_system"]
