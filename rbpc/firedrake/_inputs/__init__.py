"""What the user gives: forms, boundary conditions, parameters and null spaces."""
