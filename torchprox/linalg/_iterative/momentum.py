"""Nesterov's momentum, which every accelerated method here shares."""

from typing import Any

import torch
from torch import Tensor


class Momentum:
    """Extrapolates by (k − 1)/(k + 2) of the last move, k steps after a restart.

    `count` is k: a number, or a tensor if the parts of a batch restart apart.
    """

    def __init__(self, count: Any = 0) -> None:
        self.count = count

    def restart(self) -> None:
        """Drop the momentum."""
        self.count = 0

    def extrapolate(self, x: Tensor, before: Tensor, restart: Tensor | None = None) -> Tensor:
        """The point to step from next, which is `x` itself after a restart. `restart` marks parts of a batch."""
        self.count = count = self.count + 1 if restart is None else (self.count + 1) * ~restart
        if restart is None and count == 1:
            return x
        return torch.lerp(before, x, 1 + (count - 1) * (count > 0) / (count + 2))
