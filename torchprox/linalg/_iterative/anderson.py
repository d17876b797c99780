"""Anderson acceleration of a fixed-point iteration."""

import numpy as np
import torch
from torch import Tensor

DAMPING_POWER = 0.7  # eps^0.7 of the trace: above the Gram matrix's rounding, and below what it resolves
WILD = 1e5  # weights this large cancel so much that the mixed point would be noise


class Anderson:
    """Mixes the last few images so that their residuals cancel as far as they can."""

    def __init__(self, like: Tensor, size: int = 10) -> None:
        self.size = size = max(1, min(size, like.numel(), 20_000_000 // like.numel()))
        self.images, self.residuals = (like.new_zeros(size, like.numel()) for _ in range(2))
        self.gram, self.count = np.zeros((size, size)), 0
        self.last: tuple[Tensor, Tensor] | None = None

    def clear(self) -> None:
        """Forget the past."""
        self.count, self.last = 0, None

    def mix(self, image: Tensor, residual: Tensor) -> Tensor:
        """The next point, which is `image` itself if there is nothing to mix."""
        last, self.last = self.last, (image, residual)
        if last is None:
            return image
        slot, self.count = self.count % self.size, self.count + 1
        used = min(self.count, self.size)
        self.images[slot], self.residuals[slot] = (image - last[0]).reshape(-1), (residual - last[1]).reshape(-1)
        pair = torch.stack([self.residuals[slot], residual.reshape(-1)])
        column, right = (pair @ self.residuals[:used].T).cpu().double().numpy()
        self.gram[slot, :used] = self.gram[:used, slot] = column
        gram = self.gram[:used, :used]
        damping = torch.finfo(image.dtype).eps ** DAMPING_POWER * gram.trace()
        if not 0 < damping < np.inf:
            return image
        weights = np.linalg.solve(gram + damping * np.eye(used), right)
        if not np.abs(weights).max() < WILD:
            return image
        return image - (torch.from_numpy(weights).to(image) @ self.images[:used]).view(image.shape)
