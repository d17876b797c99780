"""The real entries of the blocks that a user gives, which may be dense or sparse, complex, or part of a batch."""

from typing import Any

import numpy as np
from torch import Tensor

from torchprox._core import checks
from torchprox.linalg._data import check_symmetric, data, is_sparse, to_scipy
from torchprox.problems._sdp.terms import Terms, embedded_terms


def _is_block_list(value: Any) -> bool:
    return isinstance(value, (list, tuple)) and any(v is None or hasattr(v, "shape") for v in value)


def blocks_of(value: Any) -> list[Any]:
    return list(value) if _is_block_list(value) else [value]


def is_complex(value: Any) -> bool:
    return value.is_complex() if isinstance(value, Tensor) else np.iscomplexobj(value)


def real_and_imaginary(value: Any) -> tuple[Any, Any]:
    if isinstance(value, Tensor):
        value = (value.to_dense() if is_sparse(value) else value).detach().resolve_conj()
    elif not is_sparse(value):
        value = checks.plain_array(value)
    return value.real, value.imag


def block_entries(value: Any, name: str) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """The signed size and the upper triangle of a block. A vector is a diagonal block."""
    value, imaginary = real_and_imaginary(value) if is_complex(value) else (value, None)
    if not is_sparse(value):
        value = data(value, name).cpu()
    if value.ndim == 1:
        if imaginary is not None and imaginary.any():
            raise ValueError(f"a diagonal block of {name} must be real, got an imaginary part")
        at = np.flatnonzero(value.numpy())
        return -len(value), at, at, value.numpy()[at]
    matrix = to_scipy(value, name)
    if imaginary is not None:
        matrix = matrix + 1j * to_scipy(imaginary, name)
    check_symmetric(matrix, name)
    entries = ((matrix + matrix.conj().T) * matrix.dtype.type(0.5)).tocoo()
    upper = entries.row <= entries.col
    return matrix.shape[0], entries.row[upper], entries.col[upper], entries.data[upper]


def sample_of(value: Any, batch: tuple[int, ...], at: int, ndim: int) -> Any:
    """Of an array whose last `ndim` dims are one sample's."""
    if len(getattr(value, "shape", ())) <= ndim:
        return value
    value = checks.tensor(value, complex_ok=True).detach()
    return value.expand(*batch, *value.shape[-ndim:])[np.unravel_index(at, batch)]


def embedded(blocks: list[int], entries: list[np.ndarray], terms: Terms) -> tuple[list[np.ndarray], Terms]:
    """The real block [Re M, −Im M; Im M, Re M] for each Hermitian block M. A diagonal block stays as it is."""
    matrix, i, j, value = entries
    heights = np.maximum(blocks, 0)
    real = np.arange(sum(map(abs, blocks))) + np.repeat(heights.cumsum() - heights, np.abs(blocks))
    imaginary = real + np.repeat(heights, np.abs(blocks))
    quarters = [(real[i], real[j], value.real), (imaginary[i], imaginary[j], value.real * (real != imaginary)[i])]
    quarters += [(real[j], imaginary[i], value.imag * (i != j)), (real[i], imaginary[j], -value.imag * (i != j))]
    entries = [np.tile(matrix, 4), *map(np.concatenate, zip(*quarters, strict=True))]
    return entries, embedded_terms(terms, real, imaginary, imaginary[-1] + 1)
