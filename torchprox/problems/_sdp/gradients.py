"""Gradients of an SDP's solution, from its optimality conditions."""

import torch
from torch import Tensor

from torchprox._core.points import row_norms
from torchprox._core.result import Result
from torchprox._programs.sizes import positive
from torchprox.linalg._implicit import implicit
from torchprox.linalg._live import times
from torchprox.problems._sdp.tensors import Tensors

NULL = 1e-7  # a relative singular value of a factor that is the root of a rounding error


def _following(factor: Tensor, change: Tensor, is_matrix: bool) -> Tensor:
    """A factor U whose UUᴴ changes as X does, to the first order. That keeps the rank, as a solution does."""
    if not is_matrix:
        return factor + change.view(factor.shape) / (2 * factor).where(factor > NULL * factor.amax(-1, True), torch.inf)
    inverse = torch.linalg.pinv(factor, rtol=NULL)
    moved = change.view(*factor.shape[:-1], -1) @ inverse.mH
    return factor + moved - factor @ (inverse @ moved) / 2


def attach_gradients(result: Result, given: Tensors, y: Tensor, solved: Tensor) -> None:
    """Give `x`, `multipliers` and `objective` their gradients, in place. `y` is that of the minimization, as rows."""
    is_solved = solved.reshape(-1, 1)
    x, y = given.of_factors(result.x).where(is_solved, 0.0), y.where(is_solved, 0.0)
    with torch.no_grad():  # in these units the conditions are well scaled, which GMRES needs
        lengths = positive(torch.linalg.vector_norm(given.A, dim=-1))
        step = positive(row_norms(x)) / positive(row_norms(given.cost - times(given.A.mT, y)))
        weights = step * lengths

    def conditions(both: Tensor) -> Tensor:
        x, pull = both[:, : given.cost.shape[1]], both[:, given.cost.shape[1] :]
        slack = given.cost - times(given.A.mT, pull / weights)
        miss = (times(given.A, x) - given.b) / lengths
        is_loose = (miss - pull) * given.side < 0
        found = torch.cat([x - given.project(x - step * slack), pull.where(is_loose, miss)], 1)
        return found.where(is_solved, both)

    both = implicit(conditions, torch.cat([x, y * weights], 1), "sdp")
    moved, pull = (both - both.detach()).split([x.shape[1], y.shape[1]], 1)
    parts = zip(result.x, given.parts(moved), given.blocks, strict=True)
    result.x = [_following(factor, change, size > 0) for factor, change, size in parts]
    multipliers = result.extras["multipliers"]
    change = given.sign * (pull / weights)[:, : multipliers.shape[-1]]
    result.extras["multipliers"] = multipliers + change.reshape(multipliers.shape)

    # The optimum changes as the Lagrangian does, which needs no solve, and holds even if X is not unique.
    lagrangian = given.sign * ((given.cost * x).sum(1) - (y * (times(given.A, x) - given.b)).sum(1))
    result.objective = result.objective + (lagrangian - lagrangian.detach()).view(given.batch)
