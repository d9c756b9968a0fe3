"""Systems of known affine terms: reduced solutions, their certificates, and the greedy."""
