"""Learning a sequence of nonlinear problems from their residuals and Jacobians. No hooks."""
