"""Refusing a function whose gradient autograd would take as zero, in whole or in part."""

import torch
from torch import Tensor

from torchprox._core.adapters import Exits
from torchprox._core.loop import generator, normal
from torchprox.linalg._autograd import gradient_of, traced
from torchprox.linalg._reductions import Map, dot, largest

MISMATCH = 0.3  # a slope that is off by this share is no rounding, and no second-order term
VISIBLE_ULPS = 1e3  # in units of eps of the value, a change that is large enough to judge by
PROBES = 3  # directions, all of which have to disagree, since one may cross a kink


def _reaches(output: Tensor, leaf: Tensor) -> bool:
    """Whether the graph of `output` leads to `leaf`."""
    nodes, seen = [output.grad_fn], set()
    while nodes:
        node = nodes.pop()
        if node is not None and node not in seen:
            if getattr(node, "variable", None) is leaf:
                return True
            seen.add(node)
            nodes += [source for source, _ in node.next_functions]
    return output is leaf


def _disagrees(f: Map, x: Tensor, source: torch.Generator) -> bool:
    """Whether autograd's slope along a random move is far outside of the two slopes that the values show."""
    eps = torch.finfo(x.dtype).eps
    move = eps ** (1 / 3) * normal(x, source) * torch.where(x == 0, largest(x) or 1.0, x.abs())
    leaf, output = traced(f, x)
    weights = normal(output, source)
    slope = dot(gradient_of(output, leaf, weights), move)
    behind, here, again, ahead = (dot(f(x + t * move).detach(), weights) for t in (-1, 0, 0, 1))
    low, high = sorted((here - behind, ahead - here))
    margin = MISMATCH * max(abs(low), abs(high)) + VISIBLE_ULPS * (eps * abs(here) + abs(again - here))
    return slope < low - margin or slope > high + margin


def check_gradient(f: Map, x: Tensor, name: str) -> None:
    """Raise unless autograd can follow f from x to its output."""
    remedy = "write it in torch operations, without NumPy, .item() or .detach()"
    try:
        with Exits() as exits:
            leaf, output = traced(f, x)
    except (RuntimeError, ValueError) as error:
        if "numpy()" not in str(error):
            return  # x0 may lie outside of the domain, and any other fault comes up again at the first step
        raise ValueError(f"{name} has no gradient, since it hands x to NumPy; {remedy}") from error
    if not output.numel():
        return
    if not _reaches(output, leaf):
        cause = "x leaves torch on the way" if exits.used else "its output does not depend on x through autograd"
        raise ValueError(f"{name} has no gradient, since {cause}; {remedy}. A constant is 0 * x.sum()")
    source = generator(0)
    if exits.used and all(_disagrees(f, x, source) for _ in range(PROBES)):
        raise ValueError(f"the gradient of {name} does not match its values, since a part of it leaves torch; {remedy}")
