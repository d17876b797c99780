"""Batches of dense quadratic programs, behind `project_polyhedron` and `problems.quadratic_program`."""
