"""Layers with a constraint for each sample.

The projection of a batch of 256 on polyhedra with a bound for each sample, forward and backward in float64, with
gradients to x, A and b. Each time is the best of three, with new matrices every time, so that no factor is reused. qpth
has its defaults. The gradient's error is that of its product with a random direction, beside central differences.
Memory is the peak of a fresh process above its level before the call.
"""

import itertools
from importlib.util import find_spec

import torch

from benchmarks._harness import alone, duration, head, now, ratio, row, with_growth
from torchprox import functional as P

SHAPES = (100, 50, 50), (24, 0, 61)  # variables, equalities and inequalities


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


def qpth(x, A, b, equalities):
    from qpth.qp import QPFunction

    equations = (A[..., :equalities, :], b[:, :equalities]) if equalities else (x.new_empty(0),) * 2
    identity = torch.eye(x.shape[1], dtype=x.dtype)
    return QPFunction(verbose=-1)(identity, -x, A[..., equalities:, :], b[:, equalities:], *equations)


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
    for _ in range(3):
        inputs, start = instance(*shape, own, batch), now()
        both_ways(layer, inputs, shape[1], torch.ones_like(inputs[0]))
        times.append(now() - start)
    return min(times)


def megabytes(shape, own):
    both_ways(ours, small := instance(*shape, own, 2), shape[1], small[0])
    inputs = instance(*shape, own)
    return with_growth(lambda: both_ways(ours, inputs, shape[1], inputs[0]))[1]


def run(options):
    yield head(
        "Variables, equalities, inequalities",
        "A",
        "Ours",
        "qpth",
        "Speed-up",
        "Violation",
        "Gradient's error",
        "Memory",
    )
    batch = options.pick(256, 4)
    for shape, own in itertools.product(SHAPES, (False, True)):
        mine, theirs = seconds(ours, shape, own, batch), find_spec("qpth") and seconds(qpth, shape, own, batch)
        figures = (f"{v:.0e}" for v in errors(ours, instance(*shape, own, batch), shape[1]))
        peer = (duration(theirs), ratio(theirs / mine)) if theirs else ("not installed", "")
        memory = "" if options.quick else alone(megabytes, shape, own)[0]
        yield row(
            ", ".join(map(str, shape)), "each its own" if own else "shared", duration(mine), *peer, *figures, memory
        )
