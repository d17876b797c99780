"""A linear layer that stores only the codes of its quantized weight."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchprox import _kernels
from torchprox._core.points import needs_grad, promote
from torchprox._core.private import int4_product, pack_int4
from torchprox._weights.record import GridRecord
from torchprox.compress._codes import Codes, codes, with_group

WORD = 32  # bits
FEW_ROWS, FEW_ROWS_ON_CUDA = 96, 32  # for more, it is quicker to unpack the weight and take a plain product
# The most rows at which the packed product beats a dense one, by the bits and by whether the layer has a half type. A
# layer with fewer weights than `LARGE` never gains, since the call costs more than it saves.
QUICK_ROWS, LARGE = {(4, False): 16, (8, False): 2, (4, True): 4, (8, True): 0}, 2**19
TORCH_GROUPS = 256, 128, 64, 32  # those that torch's int4 product takes


class _ForTorch(NamedTuple):
    """The last three arguments of torch's int4 product, in which a weight is scale × (code − 8) + offset."""

    packed: Tensor
    group: int
    scales_and_offsets: Tensor


def _for_torch(found: Codes) -> _ForTorch | None:
    outputs, inputs = found.codes.shape
    group = next((size for size in TORCH_GROUPS if math.gcd(found.group, inputs) % size == 0), None)
    if group is None or outputs % 16:
        return None
    whole, scales, zeros = with_group(found, group)
    return _ForTorch(pack_int4(whole), group, torch.stack([scales.T, (scales * (8 - zeros)).T], 2).bfloat16())


def can_pack(found: Codes) -> bool:
    """A word must not hold codes of two groups."""
    return found.group % 8 == 0 or found.scales.shape[1] == 1


class QuantizedLinear(nn.Module):
    """xWᵀ + b with W as codes of 4 or 8 bits, as `shrink` makes it. `weight` gives the dense W, outputs first.

    `kernel` says how it multiplies a few rows. "numba" is ours for the CPU, and "triton" for CUDA. "torch" is torch's
    int4 product, for bfloat16 on CUDA, and on a CPU that has AVX-512 or if our kernels are off. "unpack" forms W for
    each call. The codes are not trained.

    Args:
        layer: A Linear, or the `Conv1D` of transformers, with a quantized weight. It is left as it is.
        found: Its `codes`, if they are at hand.
        keeps_dense: Also hold W, outside the state dict, and use it for more rows than `quick_rows`.

    Examples:
        >>> layer = torch.nn.Linear(4, 1, bias=False)
        >>> layer.weight.data = torch.tensor([[-0.5, 0.0, 0.5, 1.0]])
        >>> tp.compress.QuantizedLinear(layer)(torch.ones(4)).tolist()
        [1.0]
    """

    words: Tensor
    scales: Tensor
    zero_points: Tensor
    keeps_dense = 0  # a number, as the sizes that a file holds are

    def __init__(self, layer: Any, found: Codes | None = None, keeps_dense: bool = False) -> None:
        super().__init__()
        self.keeps_dense = int(keeps_dense)
        found = codes(layer) if found is None else found
        if layer.weight.ndim != 2 or not can_pack(found):
            raise ValueError(f"layer must be linear, with groups that are a multiple of 8 long, got {layer}")
        self.out_features, self.in_features = found.codes.shape
        self.bits, self.group = 4 if found.bits <= 4 else 8, found.group
        columns = F.pad(found.codes, (0, -self.in_features % 8)).T.unflatten(0, (-1, WORD // self.bits))
        words = torch.zeros_like(columns[:, 0], dtype=torch.int32, memory_format=torch.contiguous_format)
        for place, column in enumerate(columns.unbind(1)):
            words |= column.int() << self.bits * place
        self.register_buffer("words", words)
        self.register_buffer("scales", found.scales.T.to(layer.weight.dtype).contiguous())
        self.register_buffer("zero_points", found.zero_points.T.byte().contiguous())
        self.bias = None if layer.bias is None else nn.Parameter(layer.bias.detach().clone(), layer.bias.requires_grad)
        self.train(layer.training)
        self._choose_kernel()

    def check(self) -> None:
        """Raise unless the sizes, which may come from a file, agree. The kernel does not look."""
        if self.bits not in (4, 8) or self.group < 1 or (self.group % 8 and self.group < self.in_features):
            raise ValueError(f"bits must be 4 or 8 and group a multiple of 8, got {self.bits} and {self.group}")
        words = math.ceil(self.in_features / 8) * 8 * self.bits // WORD, self.out_features
        groups = math.ceil(self.in_features / self.group), self.out_features
        if (self.words.shape, self.scales.shape, self.zero_points.shape) != (words, groups, groups):
            raise ValueError(f"the codes must have the shape {words} and the scales {groups}")

    def unpacked(self) -> Codes:
        """Its codes, scales and zero points."""
        words = self.words.to(self.scales.device).T
        columns = [(words >> shift & 2**self.bits - 1).short() for shift in range(0, WORD, self.bits)]
        whole = torch.stack(columns, 2).flatten(1)[:, : self.in_features]
        return Codes.of(whole, promote(self.scales).T, self.zero_points.T, self.bits, self.group)

    def record(self) -> GridRecord:
        """Its grids as a plain layer keeps them, with no more bits than its codes use."""
        codes, scales, zeros = self.unpacked()
        return scales, zeros, max(int(codes.max()), int(zeros.max()), 1).bit_length(), self.group

    @property
    def weight(self) -> Tensor:
        return self.unpacked().matrix().to(self.scales.dtype).contiguous() if self._dense is None else self._dense

    @property
    def quick_rows(self) -> int:
        """The most rows at which it is predicted to be quicker than a dense layer."""
        is_half = self.scales.dtype.itemsize == 2
        has_product = self.kernel == "torch" or (self.kernel == "numba" and not is_half)
        return QUICK_ROWS[self.bits, is_half] * (has_product and self.in_features * self.out_features >= LARGE)

    def _choose_kernel(self) -> None:
        """Torch's product has a layout of its own. The words then wait on the host, for files and for other devices."""
        scales = self.scales
        if scales.is_cuda:
            has_product = bool(torch.version.cuda) and torch.cuda.get_device_capability(scales.device) >= (8, 0)
        else:
            # Torch's product is the quicker one with AVX-512, and slower than ours without it.
            is_quick = torch.backends.cpu.get_cpu_capability() == "AVX512"
            has_product = scales.is_cpu and (is_quick or not _kernels.accepts(promote(scales)))
        wants_torch = has_product and self.bits == 4 and scales.dtype == torch.bfloat16
        self._torch = _for_torch(self.unpacked()) if wants_torch else None
        self.words = self.words.to("cpu" if self._torch else scales.device)
        self._dense: Tensor | None = None
        if self.keeps_dense:
            self._dense, self._most_entries = self.weight, self.quick_rows * self.in_features

    @property
    def kernel(self) -> str:
        if self._torch is not None:
            return "torch"
        if self.scales.dtype == torch.float64:
            return "unpack"
        corner = self.scales[:1, :1].float()
        return "triton" if _kernels.by_triton(corner) else "numba" if _kernels.accepts(corner) else "unpack"

    def _apply(self, *args: Any, **kwargs: Any) -> Any:
        super()._apply(*args, **kwargs)
        self._choose_kernel()
        return self

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self.check()
        self._choose_kernel()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_torch": None, "_dense": None}  # torch's layout depends on the machine

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._choose_kernel()

    def _by_triton(self, rows: Tensor) -> Tensor | None:
        if self._torch is not None and (len(rows) <= FEW_ROWS_ON_CUDA or rows.is_cpu):
            return None
        scales = self.scales
        is_served = rows.device == scales.device and torch.float64 not in (rows.dtype, scales.dtype)
        if not (is_served and _kernels.by_triton(rows)) or needs_grad(rows):
            return None
        layer = self._torch.packed if self._torch else self.words, scales, self.zero_points, self.bits, self.group
        return _kernels.launch("packed.product", lambda rows, _: rows @ self.weight.to(rows.dtype).T, rows, layer)

    def _product(self, rows: Tensor) -> Tensor:
        if (found := self._by_triton(rows)) is not None:
            return found
        if self._torch is not None and not needs_grad(rows):
            return int4_product(rows.bfloat16().contiguous(), *self._torch)
        wide, scales = promote(rows), self.scales
        if len(rows) <= FEW_ROWS and wide.dtype == torch.float32 and not needs_grad(rows) and _kernels.accepts(wide):
            padding = -self.in_features % 8
            bits = scales.view(torch.int16) if scales.dtype == torch.bfloat16 else scales.float().view(torch.int32)
            group = self.group if len(scales) > 1 else self.in_features + padding
            wide = F.pad(wide, (0, padding)) if padding else wide
            return _kernels.run("packed.product", wide, self.words, bits, self.zero_points, self.bits, group)
        rows = wide if rows.is_cpu else rows  # few CPUs are quick in half types
        return rows @ self.weight.to(rows.dtype).T

    def forward(self, x: Tensor) -> Tensor:
        if self._dense is not None and x.numel() > self._most_entries and x.dtype == self._dense.dtype:
            return F.linear(x, self._dense, self.bias)
        if x.shape[-1:] != (self.in_features,):
            raise ValueError(f"x must have {self.in_features} entries along its last dim, got shape {tuple(x.shape)}")
        y = self._product(x.reshape(-1, self.in_features))
        return (y if self.bias is None else y + self.bias).to(x.dtype).view(*x.shape[:-1], self.out_features)

    def extra_repr(self) -> str:
        sizes = f"in_features={self.in_features}, out_features={self.out_features}"
        return (
            f"{sizes}, bits={self.bits}, group={self.group}, kernel={self.kernel}"
            + ", keeps_dense=True" * self.keeps_dense
        )
