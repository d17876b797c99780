"""Layers with a constraint for each sample.

The projection on polyhedra with a bound for each sample, forward and backward in float64, with gradients to x, A and b.
Each time is the best of three, or of thirty on one sample, with new matrices every time, so that no factor is reused.
Moreau has its defaults, and its set-up is not counted. The speed-up is that of `quadratic_program`, which also checks
each answer on the data as it was given. The gradient's error is that of its product with a random direction, beside
central differences.
"""

import itertools
import warnings
from importlib.util import find_spec

import torch

from benchmarks._harness import duration, head, now, ratio, row
from benchmarks._moreau import moreau_layer
from torchprox import functional as P
from torchprox.problems import quadratic_program

SHAPES = (100, 50, 50), (24, 0, 61)  # variables, equalities and inequalities
SINGLE = 10, 3, 20


def instance(size, equalities, inequalities, own, batch=256):
    """x, A and b. Each polyhedron holds a random point."""
    A = torch.randn(*[batch] * own, equalities + inequalities, size, dtype=torch.float64)
    inside, slack = (
        torch.randn(batch, size, 1, dtype=torch.float64),
        torch.rand(batch, A.shape[-2], dtype=torch.float64),
    )
    slack[:, :equalities] = 0
    return torch.randn(batch, size, dtype=torch.float64), A, (A @ inside)[..., 0] + slack


def lower_of(b, equalities):
    return b.where(torch.arange(b.shape[1]) < equalities, -torch.inf)


def ours(x, A, b, equalities):
    return P.project_polyhedron(x, A, b, lower_of(b, equalities))


def as_program(x, A, b, equalities):
    return quadratic_program(torch.eye(x.shape[1], dtype=x.dtype), -x, A, b, lower_of(b, equalities), True).x


def moreau(shape, own, batch):
    identity, A = torch.eye(shape[0], dtype=torch.float64), instance(*shape, own, batch)[1]
    with warnings.catch_warnings(action="ignore"):  # it says which method it has chosen
        layer = moreau_layer(identity, A, batch, num_zero_cones=shape[1], num_nonneg_cones=shape[2])
    return lambda x, A, b, _: layer(identity, -x, A, b)


def both_ways(layer, inputs, equalities, weights):
    leaves = [v.detach().requires_grad_() for v in inputs]
    u = layer(*leaves, equalities)
    return u.detach(), torch.autograd.grad(u, leaves, weights)


def errors(layer, inputs, equalities):
    """The violation, and the gradient's relative error."""
    (_, A, b), weights, moves = inputs, torch.randn_like(inputs[0]), [1e-8 * torch.randn_like(v) for v in inputs]
    u, grads = both_ways(layer, inputs, equalities, weights)
    values = (A @ u[..., None])[..., 0]
    ends = [ours(*(v + sign * move for v, move in zip(inputs, moves, strict=True)), equalities) for sign in (1, -1)]
    change = ((ends[0] - ends[1]) * weights).sum() / 2
    predicted = sum((grad * move).sum() for grad, move in zip(grads, moves, strict=True))
    return float((values - values.clamp(lower_of(b, equalities), b)).abs().max()), float((predicted / change - 1).abs())


def seconds(layer, shape, own, batch):
    times = []
    for _ in range(3 if batch > 1 else 30):
        inputs, start = instance(*shape, own, batch), now()
        both_ways(layer, inputs, shape[1], torch.ones_like(inputs[0]))
        times.append(now() - start)
    return min(times)


def run(options):
    names = "`quadratic_program`", "`project_polyhedron`", "Moreau", "Speed-up", "Violation", "Gradient's error"
    yield head("Variables, equalities, inequalities", "Batch", "A", *names)
    for shape, batch, own in [
        *itertools.product(SHAPES, options.pick((64, 256), (4,)), (False, True)),
        (SINGLE, 1, False),
    ]:
        program, projection = (seconds(layer, shape, own, batch) for layer in (as_program, ours))
        peer = "not installed", ""
        if find_spec("moreau"):
            theirs = seconds(moreau(shape, own, batch), shape, own, batch)
            peer = duration(theirs), ratio(theirs / program)
        figures = (f"{v:.0e}" for v in errors(as_program, instance(*shape, own, batch), shape[1]))
        sharing = "each its own" if own else "shared"
        yield row(", ".join(map(str, shape)), batch, sharing, duration(program), duration(projection), *peer, *figures)
