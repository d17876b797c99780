"""A layer's least-squares problem, from sums over its inputs and the outputs that it should give."""

import torch
from torch import Tensor

from torchprox._core.precision import full_precision
from torchprox._weights.statistics import Cutting, LayerStatistics, add_to_gram, damped, damping_for
from torchprox._weights.team import Team

DAMPING, SCARCITY = 0.04, 0.15  # the pull to the dense weight: always, and more for each input over the number of rows


class Moments:
    """Sums for a weight of shape (groups, outputs, inputs). With a `free` bias they are taken about their means."""

    def __init__(self, weight: Tensor, bias: Tensor | None, free: bool) -> None:
        self.weight, self.free, self.count = weight, free, 0
        groups, outputs, inputs = weight.shape
        self.bias = weight.new_zeros(groups, 1, outputs) if bias is None else bias.to(weight).view(groups, 1, outputs)
        self.gram, self.cross = weight.new_zeros(groups, inputs, inputs), torch.zeros_like(weight)
        self.means = [weight.new_zeros(groups, 1, inputs), torch.zeros_like(self.bias)]
        self.energy = weight.new_zeros(())
        self.lookups = weight.new_zeros(outputs)  # how often an embedding gave each of its rows

    def add(self, x: Tensor, y: Tensor | None) -> None:
        """Take in rows of inputs and outputs. By default the outputs are the dense weight's on these inputs."""
        if x.shape[1]:
            with full_precision(self.weight):
                self._add(x.to(self.weight), y)

    def _add(self, x: Tensor, y: Tensor | None) -> None:
        count = x.shape[1]
        y = x @ self.weight.mT if y is None or y.shape[1] != count else y.to(x) - self.bias
        if self.free:  # Chan's update: one more row holds the move of the mean
            share, parts = count / (self.count + count), []
            for rows, mean in zip((x, y), self.means, strict=True):
                own = rows.mean(1, keepdim=True)
                move = own - mean
                parts.append(torch.cat([rows - own, move * (self.count * share) ** 0.5], 1))
                mean += share * move
            x, y = parts
        self._add_products(x, y)
        self.count += count

    def _add_products(self, x: Tensor, y: Tensor) -> None:
        add_to_gram(self.gram, x)
        self.cross.baddbmm_(y.mT, x)
        self.energy += y.square().sum()

    def add_lookups(self, indices: Tensor) -> None:
        """Take in the rows that an embedding was asked for."""
        indices = indices.flatten().long().to(self.lookups.device)
        self.lookups.index_add_(0, indices, self.lookups.new_ones(len(indices)))

    def join(self, team: Team) -> None:
        """Add the sums of the other ranks, after moving each rank's from its own means to the common ones."""
        if team.size == 1:
            return
        own = self.count
        counts = team.total(torch.tensor([own, own * self.free, int(own > 0)], device="cpu"))
        self.count, free_count, witnesses = counts.tolist()
        self.free = free_count == self.count > 0
        self.bias = team.total(self.bias * (own > 0)) / max(witnesses, 1)  # a rank without rows has not seen it
        means = [team.total(mean * own) / max(self.count, 1) * self.free for mean in self.means]
        x, y = ((mine - common) * own**0.5 for mine, common in zip(self.means, means, strict=True))
        with full_precision(self.weight):
            self._add_products(x, y)
        self.means = means
        for name in ("gram", "cross", "energy", "lookups"):
            setattr(self, name, team.total(getattr(self, name)))

    def is_finite(self) -> bool:
        """Whether all that came was finite."""
        return bool((self.energy + self.gram.diagonal(0, 1, 2).sum()).isfinite())

    def problem(self, layout: Cutting, equilibrate: bool) -> LayerStatistics:
        """The damped problem, with a unit diagonal if `equilibrate`, and otherwise with one scale for all inputs."""
        self.gram = self.gram.triu_() + self.gram.triu(1).mT
        rounding = self.count * (4 * torch.finfo(self.gram.dtype).eps * self.means[0]).square()
        share = damping_for(self.gram.shape[2], self.count, DAMPING, SCARCITY)
        return damped(self.gram, self.cross, self.weight, layout, share, rounding, equilibrate)

    def best_bias(self, weight: Tensor) -> Tensor:
        """The bias that goes with a weight."""
        return (self.bias + self.means[1] - self.means[0] @ weight.mT).flatten()

    def squares(self, weight: Tensor) -> Tensor:
        """The squared distance of the outputs from those wanted, and their squared size. Call it after `problem`."""
        if self.lookups.any():
            rows = torch.stack([weight - self.weight, self.weight]).square().sum((1, 3))
            return rows @ self.lookups
        miss = self.energy + ((weight @ self.gram - 2 * self.cross) * weight).sum()
        size = self.energy + self.count * (self.means[1] + self.bias).square().sum()
        return torch.stack([miss.clamp(min=0), size])
