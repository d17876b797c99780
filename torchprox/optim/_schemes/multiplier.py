"""Any set under any optimizer, by a multiplier that cancels the part of the gradient that the set resists."""

import torch
from torch import Tensor

from torchprox._core.points import TINY, squares, work_dtype
from torchprox._parameters.saliency import Memory
from torchprox._parameters.shards import joined, local, total
from torchprox.optim._inner import groups_of, rate
from torchprox.optim._schemes.base import Gradients, Scheme

FORGETTING = 0.1  # of the running means behind the gain; about the memory of momentum
LAG = 2.0  # η is this many gains, so that y is slower than the optimizer that it steers, and the two do not ring
REACH_CONVEX = 10.0  # the most that η‖y‖ may be, in units of ‖w‖: beyond it w + ηy loses the digits of w
REACH = 0.3  # the same where the set is not convex, and a far point would project on another part of it
STEPS = 2.0  # a push from the set counts toward y up to this many inner steps; the rest was the start's own distance


def _norm(part: Tensor, like: Tensor) -> Tensor:
    return total([squares(part).sum()], [like]).sqrt()


class Multiplier(Scheme):
    """The inner optimizer gets g + y, and takes w to x. Then w ← P(x + ηy) and y ← y + (x − w)/η.

    At a fixed point x = w. So y is normal to the set at w, and g + y = 0, since that is where the inner optimizer
    rests whatever its metric. That is stationarity. Before landing, a share of the projection makes it a penalty.

    η follows the gain: the length of the inner step for each unit of gradient, which is `lr` under plain SGD.
    """

    _before: list[Tensor]
    _lengths: list[Tensor]
    _etas: list[Tensor]

    def blanks(self) -> Memory:
        found = {}
        for w in self.weights:
            found[w, "multiplier"] = torch.zeros_like(w, dtype=work_dtype(w.dtype))
            found[w, "pace"] = torch.zeros(2, dtype=work_dtype(w.dtype.to_real()), device=w.device)
        return found

    @property
    def hands(self) -> bool:
        return True

    def open(self) -> None:
        if (self.weights[0], "multiplier") not in self.memory:
            self.memory = {**Multiplier.blanks(self), **self.memory}
        self._before = [local(point).clone() for point in self.points()]

    def hand(self, gradients: Gradients) -> None:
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

    def measure(self, gradients: Gradients) -> None:
        groups, moved = groups_of(self.optimizer), list(map(local, self.points()))
        figures = []
        for w, before, after in zip(self.weights, self._before, moved, strict=True):
            length, lr = _norm(after - before, w), rate(groups[w])
            gain = self._gain(w, length, gradients.get(w), lr.reshape(()) if isinstance(lr, Tensor) else lr)
            figures.append(torch.stack([gain, length, _norm(before, w), _norm(local(self.memory[w, "multiplier"]), w)]))
        gains = [row[0] for row in figures]
        if self.space.joins_parameters and len(figures) > 1:  # one η, or ηy would not be normal to the set
            table = torch.stack(figures)
            figures = [torch.cat([table[:, :1].amax(0), table[:, 1:].square().sum(0).sqrt()])] * len(figures)
        self._lengths, self._etas = [], []
        for w, before, after, own, row in zip(self.weights, self._before, moved, gains, figures, strict=True):
            gain, length, size, force = row.unbind()
            reach = torch.maximum((REACH_CONVEX if self.space.convex else REACH) * size, STEPS * length)
            eta = torch.minimum(LAG * gain, reach / (force + TINY)).nan_to_num(0.0, 0.0)
            # Where η cannot follow the gain up, the step comes down to it.
            kept = torch.where(eta < own, eta / own, 1.0)
            local(w).copy_(before.lerp(after, kept.to(after.dtype)))
            self._lengths.append(length * kept)
            self._etas.append(eta)
        self._before = []

    def advance(self) -> None:
        self.landed = self.should_land
        if not (share := self.share(self.schedule.refresh or 1)):
            return
        moved = list(map(local, self.points()))
        multipliers = [local(self.memory[w, "multiplier"]) for w in self.weights]
        pushed = [x + eta * y for x, eta, y in zip(moved, self._etas, multipliers, strict=True)]
        nearest = list(map(local, self.nearest(list(map(joined, pushed, self.weights)))))
        targets = nearest if share == 1 else [u.lerp(p, share) for u, p in zip(pushed, nearest, strict=True)]
        pushes = [x - target for x, target in zip(moved, targets, strict=True)]
        sizes = list(map(_norm, pushes, self.weights))
        if self.space.joins_parameters and len(sizes) > 1:
            sizes = [torch.stack(sizes).norm()] * len(sizes)
        for i, w in enumerate(self.weights):
            counted = (STEPS * self._lengths[i] / sizes[i]).clamp(max=1) / self._etas[i]
            multipliers[i].add_(pushes[i] * counted.nan_to_num(0.0, 0.0)).nan_to_num_(0.0, 0.0, 0.0)
            local(w).copy_(targets[i])
