"""Rows on which a threshold or a selection is hard to find."""

import torch

INPUTS = {
    "gaussian": torch.randn,
    "uniform": torch.rand,
    "nearly equal": lambda shape: 1 + 1e-6 * torch.randn(shape),
    "equal": torch.ones,
    "ties": lambda shape: torch.randint(-3, 4, shape).float(),
    "tiny": lambda shape: 1e-9 * torch.randn(shape),
    "wide range": lambda shape: torch.randn(shape) * (8 * torch.randn(shape)).exp(),
    "one spike": lambda shape: (1e-7 * torch.rand(shape)).index_fill(1, torch.tensor([0]), 0.5),
    "periodic": lambda shape: (torch.arange(shape[1]) % 37 == 0) * 5 + torch.rand(shape),
}
