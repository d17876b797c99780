"""The update rule of Keys, Zhou and Lange, "Proximal distance algorithms: theory and practice"."""

import torch
from torch import Tensor

from torchprox._core.checks import Scalar


def penalized_step(forward: Tensor, anchor: Tensor, step: Scalar, rho: float) -> Tensor:
    """Update (3) with L = 1/step: the minimizer of |x − forward|² / (2 step) + ρ |x − anchor|² / 2.

    `forward` is the gradient step from the iterate, and `anchor` the iterate's projection.
    """
    share = step * rho / (1 + step * rho)
    return torch.lerp(forward, anchor, share.to(forward.dtype) if isinstance(share, Tensor) else share)
