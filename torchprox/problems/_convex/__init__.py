"""A batch of convex programs as a layer."""
