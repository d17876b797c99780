"""Backward elimination of whole units of inputs from least squares with many right sides.

With K the inverse of the Gram matrix and V the solution, dropping the columns u costs tr(V_u K_uu⁻¹ V_uᵀ), once the
others have made up for them. This is Hassibi and Stork's optimal brain surgeon. Matrices come in a batch.
"""

import math

import torch
from torch import Tensor

ROUNDS = 8  # inversions. Between two, units go one at a time from a pool of the cheapest.
POOL = 3  # times as many as go in a round


def _columns_by_unit(units: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The columns of each unit as the rows of a table, and which of its entries are not filling."""
    sizes = torch.zeros(count + 1, dtype=torch.long, device="cpu").index_add_(0, units, torch.ones_like(units))[:count]
    places = torch.arange(max(int(sizes.max()), 1), device="cpu")
    is_real = places < sizes[:, None]
    return units.argsort(stable=True)[((sizes.cumsum(0) - sizes)[:, None] + places) * is_real], is_real


def _costs(inverse: Tensor, solution: Tensor, columns: Tensor, is_real: Tensor) -> Tensor:
    identity = torch.eye(columns.shape[1], dtype=inverse.dtype, device=inverse.device)
    blocks = inverse[:, columns[:, :, None], columns[:, None]].where(is_real[:, :, None] & is_real[:, None], identity)
    parts = (solution[:, :, columns] * is_real).transpose(1, 2)
    return torch.linalg.solve_ex(blocks, parts.mT @ parts).result.diagonal(0, 2, 3).sum((0, 2))


def _drop_in_turn(inverse: Tensor, solution: Tensor, is_real: Tensor, extra: Tensor, count: int) -> Tensor:
    """Which units go, of a pool in which unit i has the i-th run of columns."""
    columns = torch.arange(is_real.numel(), device=inverse.device).view(is_real.shape)
    gone = torch.zeros_like(is_real[:, 0])
    for _ in range(count):
        costs = _costs(inverse, solution, columns, is_real & ~gone[:, None]) + extra
        unit = costs.nan_to_num(0.0).masked_fill(gone, math.inf).argmin()
        own = columns[unit][is_real[unit]]
        spread = torch.linalg.solve_ex(inverse[:, own[:, None], own], inverse[:, own]).result
        inverse, solution = inverse - inverse[:, :, own] @ spread, solution - solution[:, :, own] @ spread
        gone[unit] = True
    return gone


def eliminate(gram: Tensor, pull: Tensor, units: Tensor, other_costs: Tensor, keep: int) -> Tensor:
    """The mask of the `keep` units that stay, in min ⟨V, V gram⟩/2 − ⟨V, pull⟩.

    `units` has the unit of each column, or their count for a column that stays. `other_costs` are what each unit is
    worth elsewhere if nothing makes up for it. They are taken to shrink by the share that they do here.
    """
    count = len(other_costs)
    columns, is_real = (t.to(gram.device) for t in _columns_by_unit(units.cpu(), count))
    kept, units = torch.ones(count + 1, dtype=torch.bool, device=gram.device), units.to(gram.device)
    left, step = count - keep, math.ceil((count - keep) / ROUNDS)
    while left > 0:
        is_live = kept[units]
        masked = (gram * (is_live[:, None] & is_live)).diagonal_scatter(gram.diagonal(0, 1, 2), 0, 1, 2)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(masked))
        solution = (pull * is_live) @ inverse
        costs = _costs(inverse, solution, columns, is_real)
        alone = (solution.square().sum(1) * gram.diagonal(0, 1, 2)).sum(0)[columns][is_real].sum()
        extra = other_costs * (costs.sum() / alone).nan_to_num(1.0)
        going = min(step, left)
        pool = (costs + extra).masked_fill(~kept[:-1], math.inf).topk(min(POOL * going, left + keep), largest=False)[1]
        own = columns[pool].flatten()
        gone = _drop_in_turn(inverse[:, own[:, None], own], solution[:, :, own], is_real[pool], extra[pool], going)
        kept[pool[gone]], left = False, left - going
    return kept[:-1]
