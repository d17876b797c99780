"""Local search over the supports of min xᵀGx − 2cᵀx, where G has a unit diagonal. Supports are the rows of a batch."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

GAIN = 1e-12  # a fall of the value, whose scale is 1, that is not rounding
DEPENDENT = 1e-10  # a column with less than this of its square outside the others' span adds nothing


def _blocks(gram: Tensor, supports: Tensor) -> Tensor:
    blocks = gram[supports[:, :, None], supports[:, None, :]]
    blocks.diagonal(dim1=1, dim2=2).add_(DEPENDENT / 100)
    return blocks


def exchanges(blocks: Tensor, rows: Tensor, c: Tensor, supports: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For each support: its value, the change from adding each column, and the change from each swap (out, in).

    `rows` holds the rows of G on each support, and `blocks` their columns on it.
    """
    inverse, own = torch.linalg.inv_ex(blocks).inverse, c[supports][:, :, None]
    x, reach, pivots = inverse @ own, inverse @ rows, inverse.diagonal(dim1=1, dim2=2)[:, :, None]
    slope = c - x.mT @ rows
    room = (1 - (rows * reach).sum(1, keepdim=True)).clamp(min=0)
    taken = torch.zeros_like(room).scatter_(2, supports[:, None], math.inf)
    added = taken - slope.square() / room.masked_fill(room < DEPENDENT, math.inf)
    freed = torch.addcmul(room + DEPENDENT, reach, reach / pivots)
    swapped = torch.addcmul(slope, reach, x / pivots).square_().div_(freed).neg_().add_(x.square() / pivots).add_(taken)
    return -(x * own).sum((1, 2)), added[:, 0], swapped


def grow(gram: Tensor, c: Tensor, support: Tensor, k: int) -> Tensor:
    """Forward selection, from `support` up to k columns, by a Cholesky factor that gains a row at each step."""
    factor, slope, room, chosen = c.new_zeros(k, len(c)), c.clone(), torch.ones_like(c), support.new_empty(k)
    taken = torch.zeros_like(c)
    for i in range(k):
        gains = slope.square() / room.masked_fill(room < DEPENDENT, math.inf) - taken
        chosen[i : i + 1] = j = support[i : i + 1] if i < len(support) else gains.argmax()[None]
        root = room[j].masked_fill(room[j] < DEPENDENT, math.inf).sqrt()
        factor[i] = (gram[j][0] - factor[:i, j][:, 0] @ factor[:i]) / root
        slope, room = slope - factor[i] * slope[j] / root, room - factor[i].square()
        taken.index_fill_(0, j, math.inf)
    return chosen


def fit(gram: Tensor, c: Tensor, supports: Tensor, limits: Tensor | None) -> Tensor:
    """The value of each support, with |x| ≤ limits by a few active-set steps. It is that of a feasible point."""
    blocks, own = _blocks(gram, supports), c[supports]
    x = torch.linalg.solve_ex(blocks, own).result
    if limits is not None:
        cap, target, identity = limits[supports], x, torch.eye(x.shape[1], dtype=x.dtype, device=x.device)
        for _ in range(6):
            held = target.abs() > cap
            if not held.any():
                break
            system = torch.where(held[:, :, None], identity, blocks)
            x = torch.linalg.solve_ex(system, torch.where(held, target.clamp(-cap, cap), own)).result
            target = x + own - (blocks @ x[:, :, None])[:, :, 0]
        x = x.clamp(-cap, cap)
    return (x * ((blocks @ x[:, :, None])[:, :, 0] - 2 * own)).sum(1).nan_to_num(math.inf)


def distinct(supports: Tensor) -> Tensor:
    """The supports, sorted, with no repeats."""
    return torch.tensor(sorted({tuple(row) for row in supports.sort(1).values.tolist()}), device=supports.device)


def swap(gram: Tensor, c: Tensor, supports: Tensor, limits: Tensor | None, expired: Callable[[], bool]) -> Tensor:
    """Take the best swap in each support until none helps. Under limits, the 24 best without them are tried."""
    supports, d = supports.clone(), len(c)
    values, live = fit(gram, c, supports, limits), torch.arange(len(supports), device=c.device)
    tries = 1 if limits is None else min(24, supports.shape[1] * (d - supports.shape[1]))
    while len(live) and supports.shape[1] < d and not expired():
        current = supports[live]
        changes = (
            exchanges(_blocks(gram, current), gram[current], c, current)[2].flatten(1).nan_to_num_(math.inf, math.inf)
        )
        moves = changes.argmin(1, keepdim=True) if tries == 1 else changes.topk(tries, largest=False).indices
        trials = current[:, None].repeat(1, tries, 1).scatter_(2, moves[:, :, None] // d, moves[:, :, None] % d)
        found, at = fit(gram, c, trials.flatten(0, 1), limits).view(-1, tries).min(1)
        better = found < values[live] - GAIN
        live, trials = live[better], trials[better]
        supports[live], values[live] = trials[torch.arange(len(live), device=c.device), at[better]], found[better]
    return supports
