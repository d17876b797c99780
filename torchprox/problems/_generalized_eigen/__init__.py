"""The generalized eigenvalue problem."""
