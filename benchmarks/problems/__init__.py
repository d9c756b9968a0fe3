"""What the solvers are given."""
