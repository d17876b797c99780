"""Least squares over a nonconvex set, for many right sides: Douglas-Rachford splitting while γ falls.

The objective is ⟨V, V G⟩/2 − ⟨V, B⟩, for a batch of positive definite G with a diagonal near 1.
"""

from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox.functional._low_bits.grids import Grids
from torchprox.linalg._iterative.cg import cg_steps
from torchprox.solvers._methods.splitting import reflect

PANEL = 32  # columns whose gradients one matrix product gives

Schedule = Sequence[tuple[float, int]]
"""Pairs of a penalty 1/γ and a number of steps. Each pair costs one inverse."""


def split_squares(
    gram: Tensor,
    pull: Tensor,
    start: Tensor,
    project: Callable[[Tensor, float], Tensor],
    schedule: Schedule,
    relaxation: float,
) -> Tensor:
    """The last point of the set. `project` also gets the share of the run that is done, and may tighten with it."""
    total, done, z, last = sum(steps for _, steps in schedule), 0, start, schedule[0][0]
    x = y = start
    for penalty, steps in schedule:
        shifted = gram.clone()
        shifted.diagonal(0, -2, -1).add_(penalty)
        inverse = torch.cholesky_inverse(torch.linalg.cholesky(shifted))
        z, last = torch.lerp(y, z, last / penalty), penalty  # the same point and multiplier under the new γ

        def squares(v: Tensor, gamma: float, inverse: Tensor = inverse) -> Tensor:
            return pull.add(v, alpha=1 / gamma) @ inverse

        for _ in range(steps):
            done += 1
            y, x = reflect(lambda v, _, share=done / total: project(v, share), squares, z, 1 / penalty)  # type: ignore[misc]
            z = z.add(x - y, alpha=relaxation)
    return project(z, 1.0)


def refit(gram: Tensor, pull: Tensor, start: Tensor, mask: Tensor, steps: int) -> Tensor:
    """Conjugate gradient steps for each row, on the entries that `mask` marks."""

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return torch.linalg.vecdot(a, b)[..., None]

    moves = cg_steps(lambda v: (v @ gram).mul_(mask), (pull - start @ gram).mul_(mask), inner)
    return (start + next(islice(moves, steps - 1, None))[0]).where(mask, 0.0)


def _descend_panel(
    moves: Tensor, values: Tensor, coupling: Tensor, spacing: Tensor, lowest: Tensor, *kind: Any
) -> Tensor:
    """One column after another moves to the point of its grid that is nearest to where it would go by itself."""
    moves, columns = moves.clone(), []
    for j in range(values.shape[1]):
        new = Grids(spacing[:, j], lowest[:, j], *kind).nearest(values[:, j] + moves[:, j])
        columns.append(new.where(spacing[:, j] != 0, 0.0))
        moves[:, j + 1 :].addcmul_(coupling[:, j + 1 :, j, None], (values[:, j] - columns[j])[:, None])
    return torch.stack(columns, 1)


@_kernels.twin("grids.descend", _kernels.like_rows, numba=False)
def _descend_evenly(
    moves: Tensor, values: Tensor, coupling: Tensor, spacing: Tensor, lowest: Tensor, top: int, halves: bool
) -> Tensor:
    return _descend_panel(moves, values, coupling, spacing, lowest, top, halves)


def descend_entries(gram: Tensor, pull: Tensor, v: Tensor, grids: Grids, sweeps: int) -> Tensor:
    """Exact coordinate descent, with a grid for each entry. A scale of zero holds an entry at zero."""
    v, spacing, lowest = (t.mT.contiguous() for t in (v, grids.scale, grids.lowest))
    steps = gram / gram.diagonal(0, -2, -1)[..., None]
    goal = pull.mT / gram.diagonal(0, -2, -1)[..., None]
    for _ in range(sweeps):
        for start in range(0, v.shape[1], PANEL):
            at = slice(start, start + PANEL)
            moves, own = goal[:, at] - steps[:, at] @ v, (spacing[:, at], lowest[:, at], grids.top, grids.halves)
            panel = moves, v[:, at], steps[:, at, at], *own
            v[:, at] = _descend_evenly(*panel) if grids.floats is None else _descend_panel(*panel, grids.floats)
    return v.mT
