"""Batches of quadratic objectives over convex sets, which are known by their projections."""
