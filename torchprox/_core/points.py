"""The `dim` convention: a tensor seen as a batch of points, one per row, in the type that it is computed in."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.autograd.forward_ad
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.private import transformed
from torchprox._kernels import by_triton, launch, on_host

SAFE_SQUARES = 1e-24, 1e36  # a sum of squares in this range has lost nothing to underflow or overflow in float32
TILE_WIDTH = 1 << 13  # of a row that one program of Triton's holds in any dtype

Dim = int | tuple[int, ...] | None

WITHOUT_DOUBLE = ("mps",)
TINY = 1e-30  # a positive stand-in for zero that float32 holds: a divisor's floor, or a step that only projects
TINY_DOUBLE = 1e-300  # the same for Python's numbers and float64
ROUNDING = 4  # in units of eps, the error of a value that is computed from rounded entries, over the size of its terms

_WORK_DTYPES = {torch.complex32: torch.complex64, torch.complex64: torch.complex64, torch.complex128: torch.complex128}


def work_dtype(dtype: torch.dtype) -> torch.dtype:
    """The type that `dtype` computes in: float32 for the half types."""
    return dtype if dtype in (torch.float32, torch.float64) else _WORK_DTYPES.get(dtype, torch.float32)


def promote(x: Tensor) -> Tensor:
    """`x` in the type that it computes in."""
    return x if x.dtype in (torch.float32, torch.float64) else x.to(work_dtype(x.dtype))


def has_double(device: torch.device) -> bool:
    """Whether the device has float64."""
    return device.type not in WITHOUT_DOUBLE


def require_double(name: str, *inputs: Any) -> None:
    """Refuse a call that computes in float64, if an input is a device without it, or lies on one."""
    places = (getattr(a, "device", a) for a in inputs)
    for device in (torch.device(place) for place in places if isinstance(place, (str, torch.device))):
        if not has_double(device):
            raise TypeError(f"{name} computes in float64, which {device.type} does not have; move its input to the CPU")


def widen(x: Tensor) -> Tensor:
    """`x` in the widest type of its device, for sums whose rounding would show."""
    if x.dtype == torch.float64:
        return x
    if not has_double(x.device):
        return promote(x)
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


def doubled(x: Tensor) -> Tensor:
    """`x` in float64, for work that cannot do with less. From a device without it, that is on the host."""
    return widen(x if has_double(x.device) else x.cpu())


def needs_grad(*values: Any) -> bool:
    """Whether a gradient may be asked for. Under `vmap` a tensor hides that it needs one."""
    wanted = any(isinstance(v, Tensor) and v.requires_grad for v in values)
    return torch.is_grad_enabled() and (wanted or transformed())


def as_tensor(value: Scalar, like: Tensor) -> Tensor:
    """A number or a tensor, in the real dtype and on the device of `like`."""
    return value.to(like.real) if isinstance(value, Tensor) else like.real.new_full((), value)


def flat_rows(value: Scalar, x: Tensor) -> Scalar:
    """What broadcasts against a batch of points like x, with the dims of a point flattened into the last one."""
    if not isinstance(value, Tensor) or not value.ndim:
        return value
    batch = value.shape[: max(value.ndim - x.ndim, 0)]
    if not checks.expands(value.shape, (*batch, *x.shape)):
        raise ValueError(f"a set's tensors must broadcast to the shape {tuple(x.shape)}, got {tuple(value.shape)}")
    return value.expand(*batch, *x.shape).reshape(*batch, -1)


def split(x: Tensor, sizes: int | Sequence[int], dim: int = 0) -> Sequence[Tensor]:
    """`x.split`, whose pieces lose their device on torch's lazy backend."""
    if x.device.type != "lazy":
        return x.split(sizes if isinstance(sizes, int) else list(sizes), dim)
    sizes = [min(sizes, x.shape[dim] - i) for i in range(0, x.shape[dim], sizes)] if isinstance(sizes, int) else sizes
    return [x.narrow(dim, end - size, size) for size, end in zip(sizes, itertools.accumulate(sizes), strict=True)]


def descending(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Each row sorted, and its order. Ties keep theirs, which ONNX's sort does unasked, and cannot be asked to."""
    return rows.sort(descending=True) if torch.onnx.is_in_onnx_export() else rows.sort(descending=True, stable=True)


def check_dim(dim: Any) -> Dim:
    """`dim` as None, an int or a tuple of ints."""
    if dim is None:
        return None
    if isinstance(dim, (tuple, list)):
        return tuple(checks.integer(d, "dim", -64) for d in dim)
    return checks.integer(dim, "dim", -64)


def point_dims(dim: Dim, ndim: int) -> tuple[int, ...]:
    """The dims of one point, nonnegative and ascending."""
    dim = check_dim(dim)
    if dim is None:
        return tuple(range(ndim))
    named = dim if isinstance(dim, tuple) else (dim,)
    if not all(-ndim <= d < ndim for d in named) or len({d % ndim for d in named}) != len(named):
        raise ValueError(f"dim must name distinct dims of a tensor with {ndim} dims, got {dim}")
    return tuple(sorted([d % ndim for d in named]))


class Points:
    """`x` as `rows` of shape (points, entries), with the way back to its own shape and dtype.

    The rows are in the type that x computes in. `for_kernel` leaves a half type as it is where Triton will read it.
    """

    def __init__(self, x: Any, dim: Dim, *, complex_ok: bool = False, for_kernel: bool = False) -> None:
        self.x = x = checks.tensor(x, complex_ok=complex_ok)
        self.dims = point_dims(dim, x.ndim)
        batch = [d for d in range(x.ndim) if d not in self.dims]
        self.order = [*batch, *self.dims]
        self.moved = self.order != list(range(x.ndim))
        self.batch_shape = tuple(x.shape[d] for d in batch)
        self.kept_shape = tuple(1 if d in self.dims else n for d, n in enumerate(x.shape))
        self.size = math.prod([x.shape[d] for d in self.dims])
        self.rows = self.to_rows(x if for_kernel and by_triton(x) else promote(x))

    def to_rows(self, like: Tensor) -> Tensor:
        """A tensor with the shape of `x`, laid out as `rows` is."""
        return (like.permute(self.order) if self.moved else like).reshape(math.prod(self.batch_shape), self.size)

    def from_rows(self, rows: Tensor) -> Tensor:
        """Rows in the shape of `x`."""
        shaped = rows.reshape([self.x.shape[d] for d in self.order])
        return shaped.permute([self.order.index(d) for d in range(self.x.ndim)]) if self.moved else shaped

    def restore(self, rows: Tensor) -> Tensor:
        """Rows in the shape and dtype of `x`."""
        return self.from_rows(rows if rows.dtype == self.x.dtype else rows.to(self.x.dtype))

    def finish(self, rows: Tensor) -> Tensor:
        """`restore`, with NaN throughout each point that had one."""
        return self.restore(spread_nan(self.rows, rows))

    def unchanged(self) -> Tensor:
        """A copy of `x`, for a map that moves no point. A NaN still fills its point."""
        return self.finish(self.rows.clone())

    def values(self, column: Tensor) -> Tensor:
        """One value per point, in the shape of the batch."""
        return column.reshape(self.batch_shape).to(self.x.real.dtype)

    def per_entry(self, value: Any, name: str, *, signed: bool = False) -> Scalar:
        """A number, or a tensor that broadcasts to `x`, laid out as `rows` is."""
        value = checks.scalar(value, name, signed=signed)
        if not isinstance(value, Tensor):
            return value
        if not checks.expands(value.shape, self.x.shape):
            raise ValueError(f"{name} must broadcast to the shape {tuple(self.x.shape)}, got {tuple(value.shape)}")
        return self.to_rows(value.to(self.rows.device, work_dtype(self.rows.real.dtype)).expand(self.x.shape))

    def per_point(self, value: Any, name: str, *, signed: bool = False, strict: bool = False) -> Scalar:
        """A number, or a column with one value per point, from a tensor with size 1 in the point's dims."""
        value = checks.scalar(value, name, signed=signed, strict=strict)
        if not isinstance(value, Tensor):
            return value
        if not checks.expands(value.shape, self.kept_shape):
            raise ValueError(
                f"{name} must hold one value per point and broadcast to {self.kept_shape}, "
                f"got shape {tuple(value.shape)}"
            )
        return value.to(self.rows.device, work_dtype(self.rows.real.dtype)).expand(self.kept_shape).reshape(-1, 1)

    def column(self, value: Any, name: str, *, signed: bool = False) -> Tensor:
        """`per_point`, always as a tensor."""
        value = self.per_point(value, name, signed=signed)
        return value if isinstance(value, Tensor) else self.rows.real.new_full((self.rows.shape[0], 1), value)


def squares(x: Tensor) -> Tensor:
    """|x|², entry by entry."""
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def fits_a_tile(rows: Tensor) -> bool:
    """Whether Triton's kernels for norms take these rows. They carry no gradient, and the compiler writes its own."""
    if torch.compiler.is_compiling() or not by_triton(rows):
        return False
    is_short = rows.ndim == 2 and rows.shape[1] <= TILE_WIDTH
    return is_short and rows.dtype == work_dtype(rows.dtype) and not needs_grad(rows)


def _scaled_norms(rows: Tensor) -> Tensor:
    scale = rows.detach().abs().amax(-1, keepdim=True)
    zero = scale == 0
    total = squares(rows / torch.where(zero | scale.isinf(), 1.0, scale)).sum(-1, keepdim=True)
    return torch.where(zero, 1.0, total).sqrt() * scale


def row_norms(rows: Tensor) -> Tensor:
    """The Euclidean norm of each row, as a column: no overflow or underflow, and a zero gradient at zero."""
    if rows.shape[-1] == 0:
        return rows.real.sum(-1, keepdim=True)
    if fits_a_tile(rows) and (found := launch("norms.of_rows", _scaled_norms, rows)) is not None:
        return found
    if on_host(rows) and rows.numel():
        if rows.dtype == torch.float64 and not rows.requires_grad:  # in float32 this norm drifts on long rows
            total = torch.linalg.vector_norm(rows, dim=-1, keepdim=True).square()
        else:
            total = squares(rows).sum(-1, keepdim=True)
        least, most = total.detach().aminmax()
        if float(least) > SAFE_SQUARES[0] and float(most) < SAFE_SQUARES[1]:
            return total.sqrt()
    return _scaled_norms(rows)


def spread_nan(source: Tensor, result: Tensor) -> Tensor:
    """`result`, all NaN in each row where `source` has a NaN."""
    if on_host(source) and not source.detach().sum().isnan():
        return result
    return torch.where(source.isnan().any(-1, keepdim=True), math.nan, result)


def spectral_roundoff(dtype: torch.dtype, entries: int) -> float:
    """The relative error that decomposing a matrix and multiplying it back may leave."""
    return torch.finfo(work_dtype(dtype)).eps * (32 + 8 * entries**0.25)
