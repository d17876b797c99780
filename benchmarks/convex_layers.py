"""Convex programs as layers.

A batch of 256, forward and backward in float64, beside Moreau through its own torch interface. Each time is the best of
three on new costs, and Moreau's set-up is not counted. The portfolios have 50 assets and a limit on their risk. The
control problem has 15 steps, 6 states and 3 inputs of limited norm, with the states eliminated or kept as variables.
The semidefinite layer finds the nearest correlation matrix of 6 rows. The gradient's error is that of its product with
a random direction, beside central differences. A warm start follows a change of the costs by 1%.
"""

from importlib.util import find_spec
from typing import Any, NamedTuple

import torch

from benchmarks._harness import duration, head, now, ratio, row
from benchmarks._moreau import moreau_layer
from torchprox import sets
from torchprox.problems import convex_program
from torchprox.solvers import Constraint

STEP = 1e-6  # of the central differences


class Layer(NamedTuple):
    """One problem: Q, new costs, our constraints, and the same ones as b − Ax in cones."""

    Q: torch.Tensor
    costs: Any
    constraints: list
    A: torch.Tensor
    b: torch.Tensor
    cones: dict


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def eye(size):
    return torch.eye(size, dtype=torch.float64)


def zeros(*shape):
    return torch.zeros(shape, dtype=torch.float64)


def portfolios(batch, size=50):
    root = torch.linalg.cholesky((factors := randn(size, 5)) @ factors.T / 5 + eye(size) / 2).T
    limit = 2 * float((root @ torch.full_like(root[0], 1 / size)).norm())
    A = torch.cat([zeros(1, size) + 1, -eye(size), zeros(1, size), -root])
    b = torch.cat([zeros(1) + 1, zeros(size), zeros(1) + limit, zeros(size)])
    cones = {"num_zero_cones": 1, "num_nonneg_cones": size, "so_cone_dims": [size + 1]}
    constraints = [sets.Simplex(dim=-1), (sets.L2Ball(limit, dim=-1), root)]
    return Layer(0.01 * eye(size), lambda: -randn(batch, size), constraints, A, b, cones)


def _norm_limits(inputs, steps):
    """A and b for a unit ball on each step's rows of `inputs`."""
    A = torch.cat([zeros(steps, 1, inputs.shape[1]), -inputs.view(steps, -1, inputs.shape[1])], 1)
    b = zeros(*A.shape[:2])
    b[:, 0] = 1
    return A.flatten(0, 1), b.flatten()


def control(batch, condensed, steps=15, states=6, inputs=3):
    """The states have to follow a path, which the costs hold."""
    turn = torch.linalg.matrix_exp(0.1 * ((skew := randn(states, states)) - skew.T))
    delay = eye(steps + 1)[:-1, 1:].contiguous()
    dynamics = eye(steps * states) - torch.kron(delay, turn)
    drive = torch.kron(eye(steps), 0.3 * randn(states, inputs))
    ball, cones = sets.L2Ball(dim=-1), {"so_cone_dims": [inputs + 1] * steps}

    def path():
        return 2 * randn(batch, states).repeat(1, steps)

    if condensed:
        response = torch.linalg.solve(dynamics, drive)
        Q = response.T @ response + 0.1 * eye(steps * inputs)
        limits = [Constraint(ball, shape=(steps, inputs))]
        return Layer(Q, lambda: -path() @ response, limits, *_norm_limits(eye(len(Q)), steps), cones)
    Q = torch.block_diag(eye(steps * states), 0.1 * eye(steps * inputs))
    equations, of_inputs = torch.cat([dynamics, -drive], 1), eye(len(Q))[steps * states :]
    limits = [sets.Affine(equations, zeros(len(equations))), Constraint(ball, of_inputs, shape=(steps, inputs))]
    A, b = _norm_limits(of_inputs, steps)
    A, b = torch.cat([equations, A]), torch.cat([zeros(len(equations)), b])
    cones["num_zero_cones"] = len(equations)
    return Layer(Q, lambda: torch.cat([-path(), zeros(batch, steps * inputs)], 1), limits, A, b, cones)


def correlation(batch, size=6):
    """The variables are the lower triangle, with the entries off the diagonal times √2."""
    i, j = torch.tril_indices(size, size)
    unpack = zeros(size, size, len(i))
    unpack[i, j] = unpack[j, i] = eye(len(i)) * torch.where(i == j, zeros(1) + 1, 0.5**0.5)[:, None]
    unpack, diagonal = unpack.flatten(0, 1), eye(len(i))[i == j]
    constraints = [(sets.PSD(), unpack), (sets.FixedDiagonal(1.0), unpack)]
    A, b = torch.cat([diagonal, -eye(len(i))]), torch.cat([zeros(size) + 1, zeros(len(i))])
    cones = {"num_zero_cones": size, "psd_dims": [size]}
    return Layer(eye(len(i)), lambda: randn(batch, len(i)), constraints, A, b, cones)


LAYERS = {
    "Portfolios": portfolios,
    "Control, states eliminated": lambda batch: control(batch, True),
    "Control, states kept": lambda batch: control(batch, False),
    "Nearest correlation matrix": correlation,
}


def ours(layer, q, **options):
    return convex_program(layer.Q, q, layer.constraints, differentiable=True, **options)


def both_ways(solve, q, weights):
    """The seconds, x, and the gradient in q."""
    q, start = q.detach().requires_grad_(), now()
    x = solve(q)
    (gradient,) = torch.autograd.grad(x, q, weights)
    return now() - start, x.detach(), gradient


def violation(layer, x):
    """The largest distance of any Dx from its set."""
    distances = []
    for given in layer.constraints:
        if not isinstance(given, Constraint):
            given = Constraint(*given) if isinstance(given, tuple) else Constraint(given)
        image = x if given.map is None else x @ given.map.T
        side = round(image.shape[1] ** 0.5)
        shape = (side, side) if given.space.on_matrices else given.shape or (-1,)
        distances.append(float(given.space.distance(image.view(len(x), *shape)).max()))
    return max(distances)


def figures(layer, solve, costs, weights):
    """The least seconds, the violation, and the gradient's error."""
    runs = [both_ways(solve, q, weights) for q in costs]
    _, x, gradient = runs[-1]
    direction = torch.randn_like(x)
    ahead, behind = (ours(layer, costs[-1] + sign * STEP * direction).x for sign in (1, -1))
    change = ((ahead - behind) * weights).sum() / (2 * STEP)
    return min(run[0] for run in runs), violation(layer, x), float(((gradient * direction).sum() / change - 1).abs())


def run(options):
    accuracy = "Violation", "Gradient's error"
    yield head("Layer", "Ours", "Warm", *accuracy, "Moreau", *accuracy, "Speed-up")
    batch = options.pick(256, 4)
    for name, make in LAYERS.items():
        layer = make(batch)
        costs = [layer.costs() for _ in range(3)]
        weights = torch.randn_like(costs[0])
        mine, *errors = figures(layer, lambda q: ours(layer, q).x, costs, weights)
        last = ours(layer, costs[0])
        nearby = [costs[0] * (1 + 0.01 * torch.randn_like(weights)) for _ in range(3)]
        warm = min(both_ways(lambda q: ours(layer, q, warm_start=last).x, q, weights)[0] for q in nearby)
        peer = "not installed", "", "", ""
        if find_spec("moreau"):
            solve, b = moreau_layer(layer.Q, layer.A, batch, **layer.cones), layer.b.expand(batch, -1).contiguous()
            theirs, *misses = figures(layer, lambda q: solve(layer.Q, q, layer.A, b), costs, weights)
            peer = duration(theirs), *(f"{v:.0e}" for v in misses), ratio(theirs / mine)
        yield row(name, duration(mine), duration(warm), *(f"{v:.0e}" for v in errors), *peer)
