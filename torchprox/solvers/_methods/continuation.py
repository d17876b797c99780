"""Least squares over a nonconvex set, for many right sides: Douglas-Rachford splitting while γ falls.

The objective is ⟨V, V G⟩/2 − ⟨V, B⟩, for a batch of positive definite G with a diagonal near 1.
"""

from collections.abc import Callable, Sequence
from itertools import islice

import torch
from torch import Tensor

from torchprox.linalg._cg import cg_steps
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


def descend_entries(
    gram: Tensor, pull: Tensor, v: Tensor, nearest: Callable[[Tensor, int], Tensor], sweeps: int
) -> Tensor:
    """Exact coordinate descent on a separable set. `nearest(column, j)` projects column j."""
    v, width = v.mT.contiguous(), v.shape[-1]
    steps = gram / gram.diagonal(0, -2, -1)[..., None]
    goal = pull.mT / gram.diagonal(0, -2, -1)[..., None]
    for _ in range(sweeps):
        for start in range(0, width, PANEL):
            panel = slice(start, start + PANEL)
            free, local = goal[:, panel] - steps[:, panel] @ v, steps[:, panel, panel]
            for i in range(free.shape[1]):
                new = nearest(v[:, start + i] + free[:, i], start + i)
                free[:, i + 1 :].addcmul_(local[:, i + 1 :, i, None], (v[:, start + i] - new)[:, None])
                v[:, start + i] = new
    return v.mT
