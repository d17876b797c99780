"""Which of a checkpoint's quantized weights are packed, and by which scheme.

transformers has two ways to read them. With "dequantize" it unpacks each weight as it loads it, which suits every
architecture, but knows one scheme, and one more for experts. Without, it takes any number of schemes, and unpacks when
the whole model is first called.
"""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._weights.layers import is_transposed_linear
from torchprox._weights.record import recalled
from torchprox.compress._files.plain import SPARSE, WHOLE, PlainModel
from torchprox.compress._files.schemes import Quantization, Scheme, common_scheme, share_divisor
from torchprox.compress._quantized_linear import QuantizedLinear
from torchprox.compress._sparse_linear import SparseLinear, SparsePlusLowRankLinear
from torchprox.nn._factorize import Factorized

FUSED = ("q_proj", "k_proj", "v_proj"), ("gate_proj", "up_proj"), ("query", "key", "value")  # by vLLM
NOT_FUSED = "vLLM fuses each with layers beside it, and so refuses or misreads them unless all have one scheme"
OTHER_KIND = "only linear layers, embeddings and experts can be packed"


def _layer_of(name: str) -> str:
    return name.rpartition(".")[0]


class Packable:
    """The quantized weights of a model that the format can hold, by their names. The `notes` have the others."""

    def __init__(self, plain: PlainModel) -> None:
        self.plain, self.notes = plain, {reason: list(names) for reason, names in plain.notes.items()}
        pairs = (getattr(plain.built, "all_tied_weights_keys", None) or {}).items()
        self.ties = {copy: source for copy, source in pairs if plain.state.get(copy) is plain.state.get(source, 0)}
        self.state = {name: value for name, value in plain.state.items() if name not in self.ties}
        self.layers: dict[str, Quantization] = {}
        self.experts: set[str] = set()
        for name, tensor in self.state.items():
            if tensor.ndim > 1 and tensor.is_floating_point() and tensor.any():
                self._look_at(name, tensor)

    def note(self, reason: str, name: str) -> None:
        self.notes.setdefault(reason, []).append(name.removesuffix(".weight"))

    def _look_at(self, name: str, tensor: Tensor) -> None:
        path, _, key = name.rpartition(".")
        layer, own = self.plain.built.get_submodule(path), self.plain.model.get_submodule(path)
        matrix = tensor.T if is_transposed_linear(layer) else tensor.flatten(1) if key == "weight" else tensor[0]
        record = own.record() if isinstance(own, QuantizedLinear) else recalled(own, key).grids
        found = Quantization.of(matrix, record) if matrix.ndim == 2 else None
        if found is None:
            rows, columns = (
                (tensor.any(dim).count_nonzero() for dim in (1, 0)) if tensor.ndim == 2 else (1, tensor.numel())
            )
            if isinstance(own, (SparseLinear, SparsePlusLowRankLinear)) or tensor.count_nonzero() <= rows * columns / 2:
                self.note(SPARSE, name)
            elif isinstance(own, Factorized) or recalled(own, key).factors is not None:
                self.note(WHOLE, name)
        elif "experts" in path and tensor.ndim == 3:
            self.experts.add(name)
        elif not isinstance(layer, (nn.Linear, nn.Embedding)) or key != "weight":
            self.note(OTHER_KIND, name)
        elif isinstance(found, str):
            self.note(found, name)
        else:
            self.layers[name] = found

    @property
    def may_unpack_late(self) -> bool:
        """Not if parts of the model are called alone. And FP4 is then unpacked to bfloat16, whatever the model has."""
        config, schemes = self.plain.built.config, [own.scheme for own in self.layers.values()]
        is_wrong_type = self.plain.model.dtype != torch.bfloat16 and any(
            own.floats and own.bits == 4 for own in schemes
        )
        return not (config.is_encoder_decoder or config.sub_configs or self.experts or is_wrong_type)


class Checkpoint:
    """The `state` to write. It has the names of the hub's checkpoints if it is `original`, and else the model's own."""

    def __init__(self, packable: Packable, original: bool, one_scheme: bool) -> None:
        from transformers.core_model_loading import revert_weight_conversion

        self.packable, self.built = packable, packable.plain.built
        self.notes = defaultdict(list, {reason: list(names) for reason, names in packable.notes.items()})
        self.state = revert_weight_conversion(self.built, dict(packable.state)) if original else dict(packable.state)
        stored = {id(value): name for name, value in self.state.items()}
        self.names = {name: stored[id(value)] for name, value in packable.state.items() if id(value) in stored}
        self.layers = {name: replace(own) for name, own in packable.layers.items()}
        self._leave_dense([name for name in self.layers if name not in self.names], "it is stored in several parts")
        self.misfits = self._share_within_fused()
        if one_scheme:
            self._keep_one_scheme()
        self.dequantizes = len({own.scheme for own in self.layers.values()}) <= 1
        if not self.dequantizes:
            tied = [name for name in self.layers if name in packable.ties.values()]
            self._leave_dense(tied, "a tied weight can be packed only if all layers have one scheme")
        self.experts = self._experts()

    def _leave_dense(self, names: list[str], reason: str) -> None:
        for name in names:
            self.layers.pop(name, None)
            self.notes[reason].append(name.removesuffix(".weight"))

    def _share_within_fused(self) -> list[str]:
        """Give layers that vLLM fuses one scheme, if they have the same bits. Returns those that still differ."""
        misfits: list[str] = []
        for parent, kinds in dict.fromkeys(
            (_layer_of(_layer_of(name)), kinds) for name in self.layers for kinds in FUSED
        ):
            names = [name for kind in kinds if (name := f"{parent}.{kind}.weight".lstrip(".")) in self.packable.state]
            found = [self.layers[name] for name in names if name in self.layers]
            if not found or len(names) < 2:
                continue
            is_alike = len(found) == len(names) and len({own.scheme.bits for own in found}) == 1
            scheme = common_scheme(found) if is_alike else None
            for own in found:
                own.scheme = scheme or own.scheme
            if scheme is None or (scheme.floats == "nvfp4" and not share_divisor(found)):
                misfits += map(_layer_of, names)
        return misfits

    def _keep_one_scheme(self) -> None:
        """One that holds them all, or else that of the most weights."""
        if not self.layers:
            return
        scheme = common_scheme(list(self.layers.values()))
        if scheme is None:
            sizes: dict[Scheme, int] = defaultdict(int)
            for own in self.layers.values():
                sizes[own.scheme] += own.matrix.numel()
            scheme = max(sizes, key=sizes.__getitem__)
            others = [name for name, own in self.layers.items() if own.scheme != scheme]
            self._leave_dense(others, "transformers reads only one scheme for this model")
        for own in self.layers.values():
            own.scheme = scheme

    def _experts(self) -> dict[str, Quantization]:
        """By their names in the checkpoint. transformers reads them only if all have one scheme without zero points."""
        names = [name for name in self.state if name not in self.names.values() and "experts" in name]
        found: dict[str, Any] = {
            name: self.state[name].ndim == 2 and Quantization.of(self.state[name], None)
            for name in names
            if self.packable.experts
        }
        are_held = self.dequantizes and found and all(isinstance(own, Quantization) for own in found.values())
        scheme = common_scheme(list(found.values()), symmetric=True) if are_held else None
        is_bfloat16 = self.packable.plain.model.dtype == torch.bfloat16  # which is what FP4 experts are unpacked to
        if scheme is None or scheme.floats == "nvfp4" or (scheme.floats == "mxfp4" and not is_bfloat16):
            self._leave_dense(sorted(self.packable.experts), "transformers cannot read these experts packed")
            return {}
        return {name: replace(own, scheme=scheme) for name, own in found.items()}

    def packed_state(self) -> dict[str, Tensor]:
        state = dict(self.state)
        for name, own in ({self.names[name]: own for name, own in self.layers.items()} | self.experts).items():
            del state[name]
            state |= {name + suffix: part.contiguous() for suffix, part in own.parts().items()}
        return state

    def _spellings(self, name: str) -> list[str]:
        """A weight's layer as the checkpoint names it, and as a model with a head or without one does."""
        path, prefix = _layer_of(name), f"{self.built.base_model_prefix}."
        other = prefix + path if self.built.base_model is self.built else path.removeprefix(prefix)
        return list(dict.fromkeys([_layer_of(self.names.get(name, name)), path, other]))

    def quantization_config(self) -> dict[str, Any] | None:
        """What tells transformers and vLLM how to read the packed layers."""
        targets: dict[Scheme, list[str]] = defaultdict(list)
        for name, own in self.layers.items():
            targets[own.scheme] += self._spellings(name)
        groups = [scheme.described(names) for scheme, names in targets.items()]
        if self.experts:
            groups.append(next(iter(self.experts.values())).scheme.described([r"re:.*\.experts\..*"]))
        if not groups:
            return None
        weights = (f"{name}.weight" for name, module in self.built.named_modules() if isinstance(module, nn.Linear))
        return {
            "quant_method": "compressed-tensors",
            "format": groups[0]["format"] if len({own["format"] for own in groups}) == 1 else "mixed-precision",
            "quantization_status": "compressed",
            "dequantize": self.dequantizes,
            "config_groups": {f"group_{number}": own for number, own in enumerate(groups)},
            "ignore": [own for name in weights if name not in self.layers for own in self._spellings(name)],
        }
