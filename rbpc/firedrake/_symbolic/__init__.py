"""The split of UFL forms into affine terms. Nothing here assembles."""
