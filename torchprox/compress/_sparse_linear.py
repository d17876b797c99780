"""A linear layer that stores only its nonzeros."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core.points import promote
from torchprox._parameters.layers import swap_axes, swapped_groups


class SparseLinear(nn.Module):
    """xWᵀ + b with W in compressed rows, as `shrink` makes it. `weight` gives the dense W, outputs first.

    Args:
        layer: A Linear, or the `Conv1D` of transformers. It is left as it is.

    Examples:
        >>> layer = torch.nn.Linear(3, 3, bias=False)
        >>> layer.weight.data = 2 * torch.eye(3)
        >>> tp.compress.SparseLinear(layer)(torch.ones(3)).tolist()
        [2.0, 2.0, 2.0]
    """

    starts: Tensor
    columns: Tensor

    def __init__(self, layer: Any) -> None:
        super().__init__()
        weight = swap_axes(layer.weight.detach(), swapped_groups(layer))
        self.out_features, self.in_features = weight.shape
        self.values = nn.Parameter(weight[kept := weight != 0], layer.weight.requires_grad)
        self.bias = None if layer.bias is None else nn.Parameter(layer.bias.detach().clone(), layer.bias.requires_grad)
        self.register_buffer("starts", nn.functional.pad(kept.sum(1).cumsum(0), (1, 0)).int())
        self.register_buffer("columns", kept.nonzero()[:, 1].int())
        self.train(layer.training)

    def _matrix(self) -> Tensor:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # that this layout is in beta
            shape = self.out_features, self.in_features
            return torch.sparse_csr_tensor(
                self.starts,
                self.columns,
                promote(self.values),
                shape,
                device=self.values.device,
                check_invariants=False,
            )

    @property
    def weight(self) -> Tensor:
        return self._matrix().to_dense().to(self.values.dtype)

    def forward(self, x: Tensor) -> Tensor:
        with torch.autocast(x.device.type, enabled=False):
            y = (self._matrix() @ promote(x).reshape(-1, self.in_features).T.contiguous()).T.contiguous()
        return (y if self.bias is None else y + self.bias).to(x.dtype).view(*x.shape[:-1], self.out_features)

    def extra_repr(self) -> str:
        return f"in_features={self.in_features}, out_features={self.out_features}, nonzeros={len(self.values)}"
