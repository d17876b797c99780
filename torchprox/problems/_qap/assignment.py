"""Frank-Wolfe steps on doubly stochastic matrices: Vogelstein et al., "Fast approximate quadratic programming for graph
matching"."""

import numpy as np

STEPS = 30  # later ones seldom change the nearest permutation
SETTLED = 0.03  # a step of this length, in units of a permutation's norm, does not either


def assign(costs: np.ndarray) -> np.ndarray:
    """The permutation p with the least Σ costs[i, p[i]]."""
    from scipy.optimize import linear_sum_assignment

    return linear_sum_assignment(costs)[1]


def frank_wolfe(flows: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """The permutation nearest to a stationary point of ⟨F, X D Xᵀ⟩, reached from the barycentre."""
    n = len(flows)
    x, identity = np.full((n, n), 1 / n), np.eye(n)
    grad = flows @ x @ distances.T + flows.T @ x @ distances
    for _ in range(STEPS):
        p = assign(grad)
        move, change = identity[p] - x, flows @ distances.T[p] + flows.T @ distances[p] - grad
        slope, curvature = np.vdot(grad, move), np.vdot(change, move)
        length = min(-slope / curvature, 1.0) if curvature > 0 else 1.0
        x, grad = x + length * move, grad + length * change
        if length**2 * np.vdot(move, move) < SETTLED**2 * n:
            break
    return assign(-x)
