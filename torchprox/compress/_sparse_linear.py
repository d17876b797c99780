"""Linear layers that store only their nonzeros."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core.points import promote
from torchprox._weights.layers import matrix_of
from torchprox.nn._factorize import Factorized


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
        weight = matrix_of(layer)
        self.out_features, self.in_features = weight.shape
        kept = weight != 0
        self.values = nn.Parameter(weight[kept], layer.weight.requires_grad)
        self.bias = None if layer.bias is None else nn.Parameter(layer.bias.detach().clone(), layer.bias.requires_grad)
        self.register_buffer("starts", nn.functional.pad(kept.sum(1).cumsum(0), (1, 0)).int())
        self.register_buffer("columns", kept.nonzero()[:, 1].int())
        self.train(layer.training)

    def check(self) -> None:
        """Raise unless the indices, which may come from a file, lie within the matrix."""
        self._matrix(checked=True)

    def _matrix(self, checked: bool = False) -> Tensor:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # that this layout is in beta
            shape = self.out_features, self.in_features
            return torch.sparse_csr_tensor(
                self.starts,
                self.columns,
                promote(self.values),
                shape,
                device=self.values.device,
                check_invariants=checked,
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


class SparsePlusLowRankLinear(nn.Module):
    """x (S + L)ᵀ + b, as `shrink` makes it of a layer in `sets.SparsePlusLowRank`. `weight` gives the dense sum.

    Args:
        sparse: The part S, with the bias.
        low_rank: The part L, as two thin layers.

    Examples:
        >>> layer = torch.nn.Linear(32, 32)
        >>> space = tp.sets.SparsePlusLowRank(tp.sets.Sparse(50), 2)
        >>> _ = tp.compress.one_shot(layer, [x := torch.randn(99, 32)], [(layer, space)], progress=False)
        >>> len(tp.compress.shrink(layer, x).sparse.values)
        50
    """

    def __init__(self, sparse: SparseLinear, low_rank: Factorized) -> None:
        super().__init__()
        self.sparse, self.low_rank = sparse, low_rank
        self.out_features, self.in_features = sparse.out_features, sparse.in_features
        self.train(sparse.training)

    @property
    def weight(self) -> Tensor:
        return self.sparse.weight + self.low_rank.weight

    @property
    def bias(self) -> Tensor | None:
        return self.sparse.bias

    def forward(self, x: Tensor) -> Tensor:
        return self.sparse(x) + self.low_rank(x)
