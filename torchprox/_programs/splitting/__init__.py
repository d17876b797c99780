"""Douglas-Rachford steps on conic programs: one prox projects on the cones, and the other solves a linear system."""
