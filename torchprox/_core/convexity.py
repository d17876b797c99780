"""Catching a user's set that is taken as convex and is not."""

import contextlib
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox._core.iterate import has_values, quietly, user_level
from torchprox._core.operator import PureTorch, flatten
from torchprox._core.points import work_dtype
from torchprox._core.set import Set

SCALES = 1.0, 0.03, 30.0  # of the random points, so that one of them suits the size of the set
GAP = 0.02  # the distance of a midpoint from the set, over that between its ends, which no rounding explains
DISTINCT = 1e-3  # the relative distance from which two members count as two


def _has_a_gap(space: Set, first: list[Tensor], second: list[Tensor]) -> bool:
    """Whether the set lacks the midpoint of the projections of two points."""
    first, second = space.prox_parameters(first, 1.0), space.prox_parameters(second, 1.0)
    middle = [(a + b) / 2 for a, b in zip(first, second, strict=True)]
    outside = (flatten(space.prox_parameters(middle, 1.0)) - flatten(middle)).norm()
    apart = (flatten(first) - flatten(second)).norm()
    return bool(apart > DISTINCT * flatten(middle).norm() and outside > GAP * apart)


def is_falsely_convex(space: Set, tensors: Sequence[Tensor], device: torch.device) -> bool:
    """Whether random points, shaped as the tensors, prove that a set of the user's is not convex as it claims."""
    is_own = isinstance(space, PureTorch) and space.vmappable
    if is_own or not space.convex or not has_values(torch.empty(0, device=device)):
        return False
    source = torch.Generator("cpu").manual_seed(0)
    tensors = tensors if space.joins_parameters else tensors[:1]

    def draw(scale: float) -> list[Tensor]:
        drawn = (torch.randn(t.shape, generator=source, dtype=work_dtype(t.dtype), device="cpu") for t in tensors)
        return [(scale * t).to(device) for t in drawn]

    # A projection that refuses these points proves nothing, and its real input will show any fault of its own.
    with torch.no_grad(), quietly(), contextlib.suppress(ValueError, RuntimeError, TypeError):
        return any(_has_a_gap(space, draw(scale), draw(scale)) for scale in SCALES)
    return False


def correct_convexity(space: Set, tensors: Sequence[Tensor], device: torch.device) -> None:
    """Mark a set as not convex if `is_falsely_convex`, since the methods for convex sets work badly on it."""
    if is_falsely_convex(space, tensors, device):
        vars(space)["convex"] = False
        message = f"{space!r} is taken as not convex, since the midpoint of two of its members lies outside it"
        warnings.warn(f"{message}; declare `convex = False` in {type(space).__name__}", stacklevel=user_level())
