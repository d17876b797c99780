"""Random programs over the convex sets, for Clarabel to judge.

Each has one to three sets, on x or on Dx. By chance its Q is singular or zero, its optimum is the origin, and its
variables and rows have units from 1e-3 to 1e3.
"""

import warnings

import cvxpy as cp
import numpy as np
import torch

import torchprox as tp
from tests.solvers.extremes import Verdict
from torchprox import sets
from torchprox.calculus import Shifted


def a_set(rng, inside):
    """A set that holds this point, and the same for CVXPY."""
    size, room, t = len(inside), rng.uniform(0.2, 2), torch.tensor
    normal, side = rng.normal(size=size), int(size**0.5)
    corner, apex = inside - room * rng.dirichlet(np.ones(size)), inside - room * np.eye(size)[-1]
    choices = [
        (sets.Box(t(inside - room), t(inside + 1)), lambda v: [v >= inside - room, v <= inside + 1]),
        (Shifted(sets.L2Ball(room), t(inside)), lambda v: [cp.norm(v - inside) <= room]),
        (Shifted(sets.L1Ball(room), t(inside)), lambda v: [cp.norm(v - inside, 1) <= room]),
        (Shifted(sets.Simplex(room), t(corner)), lambda v: [v >= corner, cp.sum(v - corner) == room]),
        (Shifted(sets.SecondOrderCone(), t(apex)), lambda v: [cp.norm((v - apex)[:-1]) <= (v - apex)[-1]]),
        (sets.Halfspace(t(normal), normal @ inside + room), lambda v: [normal @ v <= normal @ inside + room]),
        (sets.Hyperplane(t(normal), normal @ inside), lambda v: [normal @ v == normal @ inside]),
    ]
    if side**2 == size:
        middle = inside.reshape(side, side)

        def square(v):
            return cp.reshape(v, (side, side), order="C") - middle

        choices += [
            (Shifted(sets.SpectralBall(room), t(middle)), lambda v: [cp.sigma_max(square(v)) <= room]),
            (Shifted(sets.NuclearBall(room), t(middle)), lambda v: [cp.normNuc(square(v)) <= room]),
            (
                Shifted(sets.PSD(), t(middle - room * np.eye(side))),
                lambda v: [square(v) + room * np.eye(side) >> 0, square(v) == square(v).T],
            ),
        ]
    return choices[rng.integers(len(choices))]


def verdict(seed):
    """None if Clarabel has no clear answer."""
    rng = np.random.default_rng(seed)
    size, at_origin = rng.integers(2, 10), rng.random() < 0.15
    root, q = rng.normal(size=(rng.choice([0, 1, size // 2, size]), size)), rng.normal(size=size)
    inside, x = rng.uniform(0, 1, size) * (not at_origin), cp.Variable(size)
    units = 10 ** (rng.uniform(-3, 3, size) * (rng.random() < 0.4))
    limits, rules = [sets.Box(0.0, torch.tensor(2 / units))], [x >= 0, x <= 2]
    if rng.random() < 0.3 and not at_origin:
        limits, rules = [], []
    for _ in range(rng.integers(1, 4)):
        D = np.eye(size) if rng.random() < 0.3 else rng.normal(size=(rng.choice([2, 3, 4, 9]), size))
        space, rule = a_set(rng, D @ inside)
        limits.append((space, torch.tensor(D * units)))
        rules += rule(D @ x)
    q = abs(q) if at_origin else q
    model = cp.Problem(cp.Minimize(q @ x + (cp.sum_squares(root @ x) / 2 if len(root) else 0)), rules)
    with warnings.catch_warnings(action="ignore"):
        try:
            model.solve(cp.CLARABEL)
        except cp.SolverError:
            return None
        result = tp.problems.convex_program(
            torch.tensor((root * units).T @ (root * units)), torch.tensor(q * units), limits
        )
    if model.status not in ("optimal", "unbounded"):
        return None
    return Verdict(str(result.status), result.objective, model.value, 1e-6, 1e2)  # Clarabel's own accuracy
