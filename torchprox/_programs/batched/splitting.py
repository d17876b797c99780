"""Douglas-Rachford steps on a whole batch, which share their penalties and so their factor.

The state is v = z + y/ρ. One prox is the projection on C, and the other minimizes the objective plus ‖Dx − u‖²ρ/2.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchprox._core.iterate import check_deadline
from torchprox._core.points import TINY_DOUBLE
from torchprox._kernels import on_host
from torchprox._programs.batched.newton import equalities
from torchprox._programs.program import Point, Program
from torchprox._programs.sizes import positive
from torchprox.linalg._live import Memo, times

RELAXATION = 1.7  # the steps converge for any value under 2
EQUALITY = 300.0  # times the penalty of other rows, since an equation is known to be active
SHIFT = 1e-12  # of its diagonal, which lets a singular matrix be factored
BOLDEST = 100.0  # the largest change of the penalties at one look
SPREAD = 10.0  # how far the penalty of one block may stray from the common level
WORTHWHILE = 2.0  # a change of the penalties by less does not pay for a new factor

KEPT = 16  # inverses, for the penalties that recent steps went through


def splitting_steps(
    project: Callable[[Tensor], Tensor], fit: Callable[[Tensor], Tensor], v: Tensor, count: int
) -> Tensor:
    """v after so many steps, where `fit` is the prox of the objective and gives a new tensor."""
    for _ in range(count):
        check_deadline()
        z = project(v)
        v = torch.add(v, fit(torch.lerp(v, z, 2.0)).sub_(z), alpha=RELAXATION)
    return v


def _inverse(Q: Tensor, D: Tensor, penalty: Tensor) -> Tensor:
    """(Q + DᵀρD)⁻¹."""
    matrix = Q + (D.mT * penalty) @ D
    diagonal = matrix.diagonal(0, -2, -1)
    diagonal.copy_(positive(diagonal * (1 + SHIFT)))
    return torch.linalg.inv_ex(matrix)[0]


def _power_of_two(values: Tensor) -> Tensor:
    """Rounded, so that calls on similar data meet the same penalties, and find their factors."""
    return values.log2().round().exp2()


class SharedPenalties:
    """The penalty of a row is `level` times its block's share times its squared scale."""

    def __init__(self, program: Program, rows: Tensor, columns: Tensor) -> None:
        self.unit, self.shares = rows.square(), torch.ones_like(rows)
        self.is_equality = equalities(program)
        self.inverses: Memo[Tensor] = Memo(KEPT)
        curvature = (program.Q.diagonal(0, -2, -1) * columns.square()).mean()
        self.curvature = curvature / (program.D.square() * self.unit[:, None] * columns.square()).sum(-2).mean()
        self.level = _power_of_two(positive(self.curvature + self._price(program, rows, columns)))

    @staticmethod
    def _price(program: Program, rows: Tensor, columns: Tensor) -> Tensor:
        """The size of the costs over that of the set's nearest point to the origin, if the origin is outside."""
        length = (program.project(rows.new_zeros(len(program.q), len(rows))) * rows).norm(dim=1).median()
        return ((program.q * columns).norm(dim=1).median() / length).nan_to_num(0.0, 0.0)

    @property
    def penalty(self) -> Tensor:
        """ρ, as Newton's method takes it."""
        return self.level * self.shares * self.unit

    def resume(self, penalty: Tensor) -> None:
        """Take the penalties that an earlier run ended with."""
        levels = penalty / self.unit
        self.level = _power_of_two(levels.log().mean().exp())
        self.shares = levels / self.level

    def advance(self, program: Program, point: Point, count: int) -> Point:
        """So many steps."""
        penalty = self.penalty.where(~self.is_equality, EQUALITY * self.penalty)
        compute = partial(_inverse, program.Q, program.D, penalty)
        # A device would have to be waited for to find a match.
        is_kept = program.Q.ndim == program.D.ndim == 2 and on_host(penalty)
        inverse = self.inverses.get(compute, program.Q, program.D, penalty) if is_kept else compute()
        lift, free = inverse @ (program.D.mT * penalty), -times(inverse, program.q)
        is_tall = program.D.shape[-2] > 2 * program.D.shape[-1]
        whole, offset = None if is_tall else program.D @ lift, times(program.D, free)

        def nearest_image(u: Tensor) -> Tensor:
            if whole is not None and whole.ndim == 2:
                return torch.addmm(offset, u, whole.mT)
            image = times(program.D, times(lift, u)) if whole is None else times(whole, u)
            return image.add_(offset)

        v = splitting_steps(program.project, nearest_image, point.z + point.y / penalty, count)
        found = program.point(free, v, penalty)
        return found._replace(x=free + times(lift, 2 * found.z - v))

    def balance(self, program: Program, before: Point, after: Point) -> None:
        """Take the penalties under which z and y would have moved equally far, in the whole and in each block."""
        penalty = self.penalty
        primal = (after.z - before.z).square() * penalty
        dual = ((after.y - before.y).square() / penalty).masked_fill(self.is_equality, 0.0)
        total = (primal + dual).sum(1, keepdim=True) + TINY_DOUBLE  # each sample gets one vote
        primal, dual = ((moves / total).nan_to_num(0.0).sum(0) for moves in (primal, dual))
        factor = (dual.sum() / primal.sum()).sqrt().nan_to_num(1.0).clamp(1 / BOLDEST, BOLDEST)
        factor = factor.masked_fill(~dual.any(), 1 / SPREAD)  # where no constraint is felt, penalties only hold x back
        ratios = [
            (own.sum() / theirs.sum()).sqrt().nan_to_num(1.0).expand(block.size)
            for (block, own), (_, theirs) in zip(program.parts(dual), program.parts(primal), strict=True)
        ]
        shares = (self.shares * (torch.cat(ratios) / factor).sqrt()).clamp(1 / SPREAD, SPREAD)
        change = factor * shares / self.shares
        pays = change.maximum(1 / change).max() > WORTHWHILE
        self.level = _power_of_two(self.level * factor).where(pays, self.level)
        self.shares = _power_of_two(shares).where(pays, self.shares)
