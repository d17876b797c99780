"""Batches of convex quadratic programs."""
