"""Douglas-Rachford steps on a whole batch, which share their penalties and so their factor.

The state is v = z + y/ρ. One prox is the projection on C, and the other minimizes the objective plus ‖Dx − u‖²ρ/2.
"""

import torch
from torch import Tensor

from torchprox._core.iterate import check_deadline
from torchprox._core.points import TINY_DOUBLE
from torchprox._kernels import on_host
from torchprox.linalg._live import Memo, times
from torchprox.solvers._batched.model import Model, Point, positive
from torchprox.solvers._methods.splitting import reflect

RELAXATION = 1.7  # the steps converge for any value under 2
EQUALITY = 300.0  # times the penalty of other rows, since an equation is known to be active
SHIFT = 1e-12  # of its diagonal, which lets a singular matrix be factored
BOLDEST = 100.0  # the largest change of the penalties at one look
SPREAD = 10.0  # how far the penalty of one block may stray from the common level
WORTHWHILE = 2.0  # a change of the penalties by less does not pay for a new factor

_INVERSES: Memo[Tensor] = Memo(16)  # of shared matrices, for the penalties that recent calls went through


def _inverse(Q: Tensor, D: Tensor, penalty: Tensor) -> Tensor:
    """(Q + DᵀρD)⁻¹."""

    def compute() -> Tensor:
        matrix = Q + (D.mT * penalty) @ D
        diagonal = matrix.diagonal(0, -2, -1)
        diagonal.copy_(positive(diagonal * (1 + SHIFT)))
        return torch.linalg.inv_ex(matrix)[0]

    # A device would have to be waited for to find a match.
    return _INVERSES.get(compute, Q, D, penalty) if Q.ndim == D.ndim == 2 and on_host(Q) else compute()


def _power_of_two(values: Tensor) -> Tensor:
    """Rounded, so that calls on similar data meet the same penalties, and find their factors."""
    return values.log2().round().exp2()


class Splitting:
    """The penalty of a row is `level` times its block's share times its squared scale."""

    def __init__(self, model: Model, rows: Tensor, columns: Tensor) -> None:
        self.unit, self.shares = rows.square(), torch.ones_like(rows)
        self.is_equality = model.equalities()
        curvature = (model.Q.diagonal(0, -2, -1) * columns.square()).mean()
        self.curvature = curvature / (model.D.square() * self.unit[:, None] * columns.square()).sum(-2).mean()
        self.level = _power_of_two(positive(self.curvature + self._price(model, rows, columns)))

    @staticmethod
    def _price(model: Model, rows: Tensor, columns: Tensor) -> Tensor:
        """The size of the costs over that of the set's nearest point to the origin, if the origin is outside."""
        length = (model.project(rows.new_zeros(len(model.q), len(rows))) * rows).norm(dim=1).median()
        return ((model.q * columns).norm(dim=1).median() / length).nan_to_num(0.0, 0.0)

    @property
    def penalty(self) -> Tensor:
        """ρ, as Newton's method takes it."""
        return self.level * self.shares * self.unit

    def resume(self, penalty: Tensor) -> None:
        """Take the penalties that an earlier run ended with."""
        levels = penalty / self.unit
        self.level = _power_of_two(levels.log().mean().exp())
        self.shares = levels / self.level

    def advance(self, model: Model, point: Point, count: int) -> Point:
        """So many steps."""
        penalty = self.penalty.where(~self.is_equality, EQUALITY * self.penalty)
        inverse = _inverse(model.Q, model.D, penalty)
        lift, free = inverse @ (model.D.mT * penalty), -times(inverse, model.q)
        is_tall = model.D.shape[-2] > 2 * model.D.shape[-1]
        whole, offset = None if is_tall else model.D @ lift, times(model.D, free)

        def nearest_image(u: Tensor, _: float) -> Tensor:
            if whole is not None and whole.ndim == 2:
                return torch.addmm(offset, u, whole.mT)
            image = times(model.D, times(lift, u)) if whole is None else times(whole, u)
            return image.add_(offset)

        v = point.z + point.y / penalty
        for _ in range(count):
            check_deadline()
            z, image = reflect(lambda v, _: model.project(v), nearest_image, v, 1.0)
            v = v.add(image.sub_(z), alpha=RELAXATION)
        found = model.point(free, v, penalty)
        return found._replace(x=free + times(lift, 2 * found.z - v))

    def balance(self, model: Model, before: Point, after: Point) -> None:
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
            for (block, own), (_, theirs) in zip(model.parts(dual), model.parts(primal), strict=True)
        ]
        shares = (self.shares * (torch.cat(ratios) / factor).sqrt()).clamp(1 / SPREAD, SPREAD)
        change = factor * shares / self.shares
        pays = change.maximum(1 / change).max() > WORTHWHILE
        self.level = _power_of_two(self.level * factor).where(pays, self.level)
        self.shares = _power_of_two(shares).where(pays, self.shares)
