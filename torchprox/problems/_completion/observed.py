"""The observed entries of a matrix, from any of the forms that users have them in."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.memory import require_arrays
from torchprox.linalg._data import data, is_sparse
from torchprox.linalg._maps import device_of
from torchprox.problems._completion.alternating import Rows


def indices(value: Any, name: str, size: int | None = None) -> Tensor:
    """Whole numbers from 0, and below `size`."""
    index = value if isinstance(value, Tensor) else torch.from_numpy(checks.plain_array(value))
    if index.dtype == torch.bool or (index.is_floating_point() and not (index == index.round()).all()):
        raise ValueError(f"{name} must hold whole numbers, got {index.dtype} values that are not")
    if index.numel() and (index.min() < 0 or (size is not None and index.max() >= size)):
        allowed = "at least 0" if size is None else f"from 0 to {size - 1}"
        raise ValueError(f"{name} must be {allowed}, got {int(index.min())} to {int(index.max())}")
    return index if index.dtype in (torch.int32, torch.int64) else index.long()


def _triples(observed: Any) -> tuple[Any, Any, Any, tuple[int, ...] | None]:
    if isinstance(observed, tuple) and len(observed) == 3:
        return *observed, None
    if isinstance(observed, Tensor) and is_sparse(observed):
        entries = observed.detach().to_sparse_coo().coalesce()
        return *entries.indices(), entries.values(), tuple(entries.shape)  # type: ignore[return-value]
    if is_sparse(observed):
        entries = observed.tocsr().tocoo()
        return entries.row, entries.col, entries.data, entries.shape
    dense = data(observed, "observed", 2, finite=False)
    rows, columns = (~dense.isnan()).nonzero().T
    return rows, columns, dense[rows, columns], tuple(dense.shape)


class Observed:
    """The entries in float64, grouped `by_row` and `by_column`."""

    def __init__(self, observed: Any, shape: Any) -> None:
        self.device = device_of(*(observed if isinstance(observed, tuple) else [observed]))
        rows, columns, values, own = _triples(observed)
        values, shape = data(values, "the observed values", 1).cpu(), own or (shape and checks.shape(shape, "shape"))
        rows, columns = (
            indices(v, n, shape[i] if shape else None).cpu()
            for i, (v, n) in enumerate(((rows, "rows"), (columns, "columns")))
        )
        if not rows.shape == columns.shape == values.shape or len(values) == 0:
            raise ValueError(f"observed must hold one or more entries, each with a row and a column; got {len(values)}")
        self.shape, self.dtype, self.count = (
            shape or (int(rows.max()) + 1, int(columns.max()) + 1),
            values.dtype,
            len(values),
        )
        require_arrays(sum(self.shape), f"a matrix of the shape {self.shape}")
        self.by_row = self._grouped(rows, columns, values, self.shape[0])
        self.by_column = self._grouped(columns, rows, values, self.shape[1])

    def entries(self) -> tuple[Tensor, Tensor, Tensor]:
        """The rows, the columns and the values."""
        counts = self.by_row.indptr.diff()
        return torch.repeat_interleave(counts, output_size=self.count), self.by_row.indices.long(), self.by_row.values

    def _grouped(self, keys: Tensor, others: Tensor, values: Tensor, size: int) -> Rows:
        order = torch.from_numpy(np.argsort(keys.numpy().astype(np.min_scalar_type(size)), kind="stable"))
        indptr = torch.nn.functional.pad(keys.bincount(minlength=size).cumsum(0), (1, 0))
        return Rows(*(t.to(self.device) for t in (indptr, others.int()[order], values.double()[order])))
