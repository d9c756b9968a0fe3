"""The combination of the basis vectors that a solve starts from."""
