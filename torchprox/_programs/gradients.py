"""The gradients of a solved batch, from its optimality conditions."""

import warnings
from collections.abc import Callable

import torch
from torch import Tensor

from torchprox._core.iterate import ConvergenceWarning
from torchprox._programs.program import Point, Program, product
from torchprox.linalg._implicit import implicit


def warn_not_unique(name: str) -> None:
    """For a `solve` whose equations have no solution."""
    message = f"the gradient of {name} is unreliable, as it is where the solution is not unique"
    warnings.warn(message, ConvergenceWarning, stacklevel=3)


def with_gradients(
    program: Program,
    point: Point,
    solved: Tensor,
    stiff: Tensor | float,
    solve: Callable[[Tensor, bool], Tensor],
    name: str,
) -> Tensor:
    """x, with gradients to the program's data. A sample that the column `solved` does not mark passes on none.

    The conditions are Qx + q + Dᵀy = 0 and σ (Dx − P(Dx + y/σ)) = 0, for σ = `stiff`. `solve(rows, transposed)` is an
    engine's product with the inverse of their Jacobian.
    """
    (x, z, y), size = (part.where(solved, 0.0) for part in point), point.x.shape[1]

    def conditions(both: Tensor) -> Tensor:
        x, y = both[:, :size], both[:, size:]
        image = product(program.D, x)
        image = z + (image - image.detach())  # exactly on the set, or a stiff point might fall inside it
        return torch.cat([program.slope(x, y), stiff * (image - program.project(image + y / stiff))], 1)

    return implicit(conditions, torch.cat([x, y], 1), name, solve=solve)[:, :size].where(solved, point.x)
