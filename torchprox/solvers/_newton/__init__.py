"""The augmented Lagrangian method with Newton steps. It is `ialm`'s default, and checks and finishes other methods."""
