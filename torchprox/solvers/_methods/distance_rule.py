"""The update rule of Keys, Zhou and Lange, "Proximal distance algorithms: theory and practice"."""

import torch
from torch import Tensor


def penalized_step(forward: Tensor, anchor: Tensor, step: float, rho: float) -> Tensor:
    """Update (3) with L = 1/step: the minimizer of |x − forward|² / (2 step) + ρ |x − anchor|² / 2.

    `forward` is the gradient step from the iterate, and `anchor` the iterate's projection.
    """
    return torch.lerp(forward, anchor, step * rho / (1 + step * rho))
