"""Quantized matrices in the formats of compressed-tensors, which transformers and vLLM read."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox._weights.record import GridRecord
from torchprox.compress._codes import Codes, find_grid, recorded_codes, with_group
from torchprox.compress._float_codes import FloatCodes, find_floats
from torchprox.functional._low_bits.floats import FORMATS

INSTALL = 'quantized layers need the package compressed-tensors: pip install "torchprox[compress]"'
SHORTEST_GROUP = 16  # shorter groups would spend more on their scales than on their codes
KERNEL_GROUPS = 128, 64, 32  # those that vLLM's kernels take, beside whole rows
NAMES = {"nvfp4": "nvfp4-pack-quantized", "mxfp4": "mxfp4-pack-quantized", "fp8": "float-quantized"}
SCALE_TYPES = {"nvfp4": "torch.float8_e4m3fn", "mxfp4": "torch.uint8"}


class Scheme(NamedTuple):
    """`group` is None for whole rows. `floats` names a format of `FloatGrid`, and is None for integers."""

    bits: int
    group: int | None
    symmetric: bool
    floats: str | None = None

    def described(self, targets: list[str]) -> dict[str, Any]:
        """As one of a config's groups."""
        strategy = "channel" if self.group is None else "tensor_group" if self.floats == "nvfp4" else "group"
        weights: dict[str, Any] = {
            "num_bits": self.bits,
            "type": "float" if self.floats else "int",
            "symmetric": self.symmetric,
        }
        weights |= {"group_size": self.group, "strategy": strategy}
        if self.floats in SCALE_TYPES:
            weights["scale_dtype"] = SCALE_TYPES[self.floats]
        return {"targets": targets, "weights": weights, "format": NAMES.get(self.floats or "", "pack-quantized")}


def _for_kernels(group: int) -> int:
    return next((length for length in KERNEL_GROUPS if group % length == 0), group)


@dataclass
class Quantization:
    """How a matrix is to be stored. Its codes are made only when they are written, since they take much memory."""

    matrix: Tensor
    scheme: Scheme
    grids: GridRecord | None = None
    divisor: float = 1.0  # NVFP4's, for the whole matrix

    @classmethod
    def of(cls, matrix: Tensor, record: GridRecord | None) -> "Quantization | str | None":
        """Or the reason why the format cannot hold it. None if the matrix is not quantized."""
        found, width = find_grid(matrix, record), matrix.shape[1]
        if found is None:
            return None
        if isinstance(found, FloatCodes):
            form = FORMATS[found.format]
            if form.block and width % form.block:
                return "blocks have to divide their row"
            scales, own = found.blocks.scales, cls(matrix, Scheme(form.bits, form.block, True, found.format))
            own.divisor = found.blocks.divisor
            return (
                own
                if form.block or torch.equal(scales.to(matrix.dtype), scales)
                else f"{matrix.dtype} cannot hold the scales"
            )
        group = math.gcd(found.group, width)
        if group < min(SHORTEST_GROUP, found.group):
            return "groups have to divide their row"
        if not found.fit_in(matrix.dtype):
            return f"{matrix.dtype} cannot hold the scales"
        is_symmetric = bool((found.zero_points == 2 ** (found.bits - 1)).all())
        scheme = Scheme(max(found.bits, 2), None if group == width else _for_kernels(group), is_symmetric)
        return cls(matrix, scheme, (found.scales, found.zero_points, found.bits, found.group))

    def _float_parts(self) -> dict[str, Tensor]:
        found = find_floats(self.matrix, self.scheme.floats, self.divisor)
        assert found is not None
        scales = found.blocks.scales.view(len(self.matrix), -1)
        if found.format == "fp8":
            return {"": found.codes().view(torch.float8_e4m3fn), "_scale": scales.to(self.matrix.dtype)}
        codes = found.codes()
        parts = {"_packed": codes[:, 0::2] | codes[:, 1::2] << 4}
        if found.format == "mxfp4":
            return parts | {"_scale": (scales.log2().round() + 127).byte()}
        return parts | {
            "_scale": scales.to(torch.float8_e4m3fn),
            "_global_scale": scales.new_tensor([self.divisor]).float(),
        }

    def parts(self) -> dict[str, Tensor]:
        """The tensors to store, by what follows "weight" in their names."""
        if self.scheme.floats is not None:
            return self._float_parts()
        try:
            from compressed_tensors.compressors.pack_quantized.helpers import pack_to_int32
        except ImportError:
            raise ImportError(INSTALL) from None
        found: Codes | Any = recorded_codes(self.matrix, self.grids)
        bits, group, is_symmetric, _ = self.scheme
        codes, scales, zeros = with_group(found, group) if group else found
        middle = 2 ** (found.bits - 1)  # the format's codes have a sign
        if is_symmetric:
            codes = codes - zeros.repeat_interleave(codes.shape[1] // zeros.shape[1], 1) + middle
        parts = {
            "_packed": pack_to_int32((codes - middle).to(torch.int8), bits),
            "_scale": scales.to(self.matrix.dtype),
        }
        parts["_shape"] = torch.tensor(codes.shape, device="cpu")
        if not is_symmetric:
            parts["_zero_point"] = pack_to_int32((zeros - middle).to(torch.int8), bits, packed_dim=0)
        return parts


def common_scheme(layers: list[Quantization], symmetric: bool = False) -> Scheme | None:
    """The smallest that holds them all exactly. A `symmetric` one takes one more bit in place of the zero points."""
    schemes = {layer.scheme for layer in layers}
    if any(scheme.floats for scheme in schemes):
        return schemes.pop() if len(schemes) == 1 else None
    bits = max(scheme.bits + (symmetric and not scheme.symmetric) for scheme in schemes)
    group = None
    if any(scheme.group for scheme in schemes):
        group = _for_kernels(math.gcd(*(layer.scheme.group or layer.matrix.shape[1] for layer in layers)))
    if bits > 8 or (group and group < min(SHORTEST_GROUP, *(scheme.group or group for scheme in schemes))):
        return None
    return Scheme(bits, group, symmetric or all(scheme.symmetric for scheme in schemes))


def share_divisor(layers: list[Quantization]) -> bool:
    """Give NVFP4 layers one scale for all of their matrices, if each still holds its values under that."""
    least = min(layer.divisor for layer in layers)
    if not all(layer.divisor == least or find_floats(layer.matrix, "nvfp4", least) for layer in layers):
        return False
    for layer in layers:
        layer.divisor = least
    return True
