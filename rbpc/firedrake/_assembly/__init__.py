"""The assembled terms of the matrix, load and boundary values, kept up to date."""
