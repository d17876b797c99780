"""Any set under any optimizer, by a multiplier that cancels the part of the gradient that the set resists."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.points import TINY, promote, squares, work_dtype
from torchprox._weights.batches import Lazy, on_device_of, stacked
from torchprox._weights.saliency import Memory
from torchprox._weights.shards import constant_like, joined, local, total
from torchprox.optim._inner import groups_of, rate
from torchprox.optim._rules.base import Gradients, Rule
from torchprox.optim._rules.subspaces import FIRST_SHARE, Subspaces

FORGETTING = 0.1  # of the running means behind the gain; about the memory of momentum
LAG = 2.0  # η is this many gains, so that y is slower than the optimizer that it steers, and the two do not ring
REACH_CONVEX = 10.0  # the most that η‖y‖ may be, in units of ‖w‖: beyond it w + ηy loses the digits of w
REACH = 0.3  # the same where the set is not convex, and a far point would project on another part of it
STEPS = 2.0  # a push from the set counts toward y up to this many inner steps; the rest was the start's own distance
RANK_LAND = 0.5  # of a rank on weights that lie in other sets as well


def _norm(part: Tensor, like: Tensor) -> Tensor:
    return total([squares(part).sum()], [like]).sqrt()


class Multiplier(Rule):
    """The inner optimizer gets g + y, and takes w to x. Then w ← P(x + ηy) and y ← y + (x − w)/η.

    At a fixed point x = w. So y is normal to the set at w, and g + y = 0, since that is where the inner optimizer
    rests whatever its metric. That is stationarity. Before landing, a share of the projection makes it a penalty.

    η follows the gain: the length of the inner step for each unit of gradient, which is `lr` under plain SGD.
    """

    name = "multiplier"
    changes_gradients = True
    _before: dict[Tensor, Tensor]
    _figures: dict[Tensor, Tensor]  # of each weight in this step: its gain, its step's length, ‖w‖ and ‖y‖
    _lengths: dict[Tensor, Tensor]  # of the steps as they were kept

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._subspaces = (
            None
            if self.structure.rank is None or self.structure.kind != "rank"
            else Subspaces(self, follows_loss=False)
        )
        if self._subspaces is not None:
            self.first_share, self.default_land, self.is_steady = FIRST_SHARE, RANK_LAND, False

    def nearest(self, points: Sequence[Tensor]) -> Sequence[Tensor]:
        return super().nearest(points) if self._subspaces is None else self._subspaces.nearest(points)

    def land(self) -> None:
        if self._subspaces is not None:
            self._subspaces.choose_finally()
        super().land()

    def blanks(self) -> Memory:
        return self._zeros() | ({} if self._subspaces is None else self._subspaces.blanks())

    def _zeros(self) -> Memory:
        found = {}
        for w in self.weights:
            found[w, "multiplier"] = constant_like(w, 0, work_dtype(w.dtype))
            found[w, "pace"] = torch.zeros(2, dtype=work_dtype(w.dtype.to_real()), device=w.device)
        return found

    def before_step(self) -> None:
        if (self.weights[0], "multiplier") not in self.memory:
            self.memory = {key: blank.clone() for key, blank in self._zeros().items()} | self.memory
        self._before, self._figures, self._lengths = {}, {}, {}
        for w, point in zip(self.weights, self.points(), strict=True):
            sizes = torch.stack([_norm(local(point), w), _norm(local(self.memory[w, "multiplier"]), w)])
            self._figures[w] = torch.nn.functional.pad(sizes, (2, 0))

    def hide(self, batch: Sequence[Tensor]) -> None:
        """Only notes where the step starts. An optimizer may evaluate its closure at other points on the way."""
        self._before |= {w: local(w).to(work_dtype(w.dtype), copy=True) for w in batch if w not in self._before}

    def change_gradients(self, gradients: Gradients) -> None:
        for w in self.weights:
            if w in gradients:
                gradients[w] = gradients[w] + self.memory[w, "multiplier"]

    def _gain(self, w: Tensor, length: Tensor, gradient: Tensor | None, lr: Tensor | float) -> Tensor:
        """The rate is divided out of the mean step, so that the gain follows a scheduler without delay."""
        pace = self.memory[w, "pace"]
        if gradient is not None:
            latest = torch.stack([length / lr, _norm(local(gradient), w)]).to(pace.dtype)
            pace.copy_(torch.where(latest.isfinite().all(), pace.lerp(latest, FORGETTING), pace))
        return lr * pace[0] / (pace[1] + TINY)

    @property
    def _is_joint(self) -> bool:
        return self.space.joins_parameters and len(self.weights) > 1

    def _etas(self, batch: Sequence[Tensor]) -> list[Tensor]:
        """Weights that form one point share one η, or ηy would not be normal to the set."""
        table = stacked(self._figures.values()) if self._is_joint else stacked(self._figures[w] for w in batch)
        if self._is_joint:
            table = torch.cat([table[:, :1].amax(0), table[:, 1:].square().sum(0).sqrt()]).expand(len(batch), -1)
        gain, length, size, force = table.unbind(1)
        reach = torch.maximum((REACH_CONVEX if self.space.convex else REACH) * size, STEPS * length)
        etas = torch.minimum(LAG * gain, reach / (force + TINY)).nan_to_num(0.0, 0.0)
        return [on_device_of(etas[i], w) for i, w in enumerate(batch)]

    def measure(self, batch: Sequence[Tensor], gradients: Gradients) -> None:
        groups = groups_of(self.optimizer)
        for w in batch:
            length = _norm(local(w) - self._before[w], w)
            gain = self._gain(w, length, gradients.get(w), on_device_of(rate(groups[w]), w))
            self._figures[w] = torch.cat([torch.stack([gain, length]), self._figures[w][2:]])
        for w, eta in zip(batch, self._etas(batch), strict=True):
            gain, length, after = self._figures[w][0], self._figures[w][1], promote(local(w))
            kept = torch.where(eta < gain, eta / gain, 1.0)  # where η cannot follow the gain up, the step comes down
            local(w).copy_(self._before.pop(w).lerp_(after, kept.to(after.dtype)))
            self._lengths[w] = length * kept

    def after_step(self) -> None:
        self.note_landing()
        if not (share := self.share(self.schedule.refresh or 1)):
            return
        weights, moved, etas = self.weights, self.points(), self._etas(self.weights)
        multipliers = [local(self.memory[w, "multiplier"]) for w in weights]
        pushed = Lazy(lambda i: joined(local(moved[i]) + etas[i] * multipliers[i], weights[i]), weights)
        nearest = self.nearest(pushed)
        targets = Lazy(lambda i: local(nearest[i] if share == 1 else pushed[i].lerp(nearest[i], share)), weights)
        if self._is_joint:
            joint = stacked(_norm(local(x) - u, w) for x, u, w in zip(moved, targets, weights, strict=True)).norm()
        for w, x, target, y, eta in zip(weights, moved, targets, multipliers, etas, strict=True):
            push = local(x) - target
            size = on_device_of(joint, w) if self._is_joint else _norm(push, w)
            counted = (STEPS * self._lengths[w] / size).clamp(max=1) / eta
            y.add_(push.mul_(counted.nan_to_num(0.0, 0.0))).nan_to_num_(0.0, 0.0, 0.0)
            local(w).copy_(target)
