"""A layer's least-squares problem, from sums over its inputs and the outputs that it should give."""

import torch
from torch import Tensor

from torchprox._parameters.fitting import Fit, add_to_gram, damped, damping_for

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

    def add(self, x: Tensor, y: Tensor | None) -> None:
        """Take in rows of inputs and outputs. By default the outputs are the dense weight's on these inputs."""
        x, count = x.to(self.weight), x.shape[1]
        y = x @ self.weight.mT if y is None or y.shape[1] != count else y.to(x) - self.bias
        if self.free and count:  # Chan's update: one more row holds the move of the mean
            share, parts = count / (self.count + count), []
            for rows, mean in zip((x, y), self.means, strict=True):
                move = (own := rows.mean(1, keepdim=True)) - mean
                parts.append(torch.cat([rows - own, move * (self.count * share) ** 0.5], 1))
                mean += share * move
            x, y = parts
        add_to_gram(self.gram, x)
        self.cross.baddbmm_(y.mT, x)
        self.energy += y.square().sum()
        self.count += count

    def is_finite(self) -> bool:
        """Whether all that came was finite."""
        return bool((self.energy + self.gram.diagonal(0, 1, 2).sum()).isfinite())

    def problem(self, equilibrate: bool) -> Fit:
        """The damped problem, with a unit diagonal if `equilibrate`, and otherwise with one scale for all inputs."""
        self.gram = self.gram.triu_() + self.gram.triu(1).mT
        rounding = self.count * (4 * torch.finfo(self.gram.dtype).eps * self.means[0]).square()
        share = damping_for(self.gram.shape[2], self.count, DAMPING, SCARCITY)
        return damped(self.gram, self.cross, self.weight, share, rounding, equilibrate)

    def best_bias(self, weight: Tensor) -> Tensor:
        """The bias that goes with a weight."""
        return (self.bias + self.means[1] - self.means[0] @ weight.mT).flatten()

    def error(self, weight: Tensor) -> float:
        """The distance of the outputs from those wanted, relative to the size of those. Call it after `problem`."""
        miss = self.energy + ((weight @ self.gram - 2 * self.cross) * weight).sum()
        size = self.energy + self.count * (self.means[1] + self.bias).square().sum()
        return float((miss.clamp(min=0) / size).sqrt()) if size > 0 else 0.0
