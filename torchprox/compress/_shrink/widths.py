"""How many units each group of channels keeps, under a budget of parameters or multiplications for the whole model."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils.flop_counter import FlopCounterMode

from torchprox._weights.capture.batches import call
from torchprox.compress._shrink.coupling import Coupling, Group

STEPS = 64  # a group gives up its units in at most so many steps


def _channels_in_a_unit(ids: np.ndarray, group: Group) -> int:
    return int(np.isin(ids, group.units).sum()) // len(group.units)


def allowed_counts(group: Group, multiple: int) -> np.ndarray:
    """The rising numbers of units at which the group gives each layer a multiple of channels, and then all."""
    sizes = (_channels_in_a_unit(side.ids, group) for side in group.writers + group.readers)
    step = math.lcm(*(multiple // math.gcd(multiple, size) for size in sizes if size))
    return np.append(np.arange(step, len(group.units), step), len(group.units))


class Price:
    """Parameters or FLOPs. A weight's part falls with the share of its outputs and with that of its inputs."""

    def __init__(self, model: nn.Module, batch: Any, coupling: Coupling, groups: Sequence[Group], in_flops: bool):
        places = {module: place for place, module in enumerate(coupling.writers)}
        # What one unit of each group is of each module's outputs, and of its inputs.
        self.shares = np.zeros((2, len(places), len(groups)))
        for column, group in enumerate(groups):
            for shares, sides in zip(self.shares, (group.writers, group.readers), strict=True):
                for side in sides:
                    shares[places[side.module], column] = _channels_in_a_unit(side.ids, group) / len(side.ids)
        if in_flops:
            with FlopCounterMode(display=False) as counter:
                call(model, batch)
            self.weights = np.array([2 * coupling.products.get(module, 0) for module in places])
            self.vectors, self.total = np.zeros(len(places)), max(counter.get_total_flops(), int(self.weights.sum()))
        else:
            own = [list(module.parameters(recurse=False)) for module in places]
            self.weights = np.array([sum(p.numel() for p in tensors if p.ndim > 1) for tensors in own])
            self.vectors = np.array([sum(p.numel() for p in tensors if p.ndim == 1) for tensors in own])
            self.total = sum(map(torch.numel, model.parameters()))

    def share(self, dropped: np.ndarray) -> float:
        """What is left of the whole without so many units of each group."""
        outputs, inputs = 1 - self.shares @ dropped
        return 1 - float(self.weights @ (1 - outputs * inputs) + self.vectors @ (1 - outputs)) / self.total

    def savings(self, dropped: np.ndarray) -> np.ndarray:
        """What one more unit of each group would save."""
        outputs, inputs = 1 - self.shares @ dropped
        return (self.weights * inputs + self.vectors) @ self.shares[0] + (self.weights * outputs) @ self.shares[1]


def _losses(costs: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """What the dropped units are worth, over the share that is still there, since the last few carry everything."""
    kept = np.sort(costs)[::-1].cumsum() + np.finfo(float).tiny
    return (kept[-1] - kept[counts - 1]) * kept[-1] / kept[counts - 1]


def counts_within(budget: float, price: Price, allowed: Sequence[np.ndarray], costs: Sequence[np.ndarray]) -> list[int]:
    """Units go where they lose least for what they save, until the budget is met. `costs` are those of single units."""
    ladders = [np.union1d(counts[:: math.ceil(len(counts) / STEPS)], counts[-1:]) for counts in allowed]
    losses = [_losses(own, ladder) for own, ladder in zip(costs, ladders, strict=True)]
    rungs, dropped = [len(ladder) - 1 for ladder in ladders], np.zeros(len(ladders))

    def loss_per_unit(i: int, at: int) -> float:
        """Of the step down from this rung."""
        return (losses[i][at - 1] - losses[i][at]) / (ladders[i][at] - ladders[i][at - 1]) if at else math.inf

    def move(i: int, step: int) -> None:
        rungs[i] += step
        dropped[i] = ladders[i][-1] - ladders[i][rungs[i]]

    rates = np.array([loss_per_unit(i, at) for i, at in enumerate(rungs)])
    taken = []
    while price.share(dropped) > budget and any(rungs):
        i = int((rates / (price.savings(dropped) + 1)).argmin())
        taken.append(i)
        move(i, -1)
        rates[i] = loss_per_unit(i, rungs[i])
    for i in reversed(taken):  # the last step may have saved more than was needed
        move(i, 1)
        if price.share(dropped) > budget:
            move(i, -1)
    return [int(ladder[at]) for ladder, at in zip(ladders, rungs, strict=True)]
