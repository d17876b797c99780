"""The number of a factor's columns, which falls and grows as the run goes."""

import copy
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox._programs.factored.factor import Factor
from torchprox._programs.factored.model import QuadraticModel
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._reductions import norm

FAINT = 1e-4  # a column with less than this share of the largest one's energy may be idle
ROUNDING = 1e-14  # of the Lagrangian


def least_rank(model: QuadraticModel) -> int:
    """That which the frames need."""
    return max((frames.height for frames in model.frames), default=1)


def random_factor(model: QuadraticModel, rank: int | None, source: torch.Generator) -> Tensor:
    """A random start with the trace that the model suggests, by default of a rank near log n / 2."""
    rank = max(rank or min(model.max_rank, max(2, math.ceil(math.log(model.size) / 2))), least_rank(model))
    u = torch.randn(model.size, rank, generator=source, dtype=model.b.dtype, device="cpu").to(model.b.device)
    return u * (math.sqrt(min(model.trace or 1.0, math.sqrt(model.size))) / norm(u))


def narrow(factor: Factor) -> Factor:
    """The factor with orthogonal columns, less those of the faintest whose loss does not raise the Lagrangian.

    The dual matrix pushes an idle column toward zero, so its loss is a gain. That of a needed one is not.
    """
    energy, turn = eigh((factor.u.T @ factor.u).nan_to_num())
    factor.move_to(factor.u @ turn)  # which also drops the rounding that the updates along lines have gathered
    fewest = least_rank(factor.model)
    # At least `low` columns can go, and at most `high`.
    best, low, high = factor, 0, min(int((energy <= FAINT * energy[-1]).sum()), len(energy) - fewest)
    value = factor.value() if high else 0.0
    while low < high:
        count, trial = (low + high + 1) // 2 if low else 1, copy.copy(factor)
        trial.move_to(factor.u[:, count:].clone(memory_format=torch.contiguous_format))
        if trial.value() <= value + ROUNDING * abs(value):
            best, low = trial, count
        else:
            high = count - 1
    return best


def widen(factor: Factor, directions: Tensor) -> None:
    """Step along directions of negative curvature, in new columns. Those of the factor are as `narrow` left them."""
    model, rank = factor.model, factor.u.shape[1]
    if model.max_rank == 1:
        factor.search(-directions.copysign(factor.u))
        return
    directions = directions[:, : max(1, model.max_rank - rank)]
    kept = min(rank, max(model.max_rank - directions.shape[1], least_rank(model)))
    factor.move_to(pad(factor.u[:, -kept:], (0, directions.shape[1])))
    factor.gradient()
    factor.search(pad(directions, (kept, 0)))
