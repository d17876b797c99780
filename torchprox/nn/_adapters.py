"""LoRA adapters that keep the zeros of a sparse base model."""

import os
from typing import Any

from torch import Tensor, nn
from torch.nn import functional as F

from torchprox._weights.layers import CONVOLUTIONS, is_transposed_linear

# peft has no field for a variant that it does not know. It refuses an unknown initialization, and quotes it.
MASKED = "this adapter is masked; load it with torchprox.nn.mask_adapters(base, folder)"


class _Masked:
    """A LoRA variant, in peft's terms: the update is B A, times the mask of the base weight's nonzeros."""

    def __init__(self) -> None:
        self.merged_into: Tensor | None = None  # the mask, since a merged entry may happen to be zero

    def supports_lora_conversion(self) -> bool:
        return False

    def forward(self, module: Any, active_adapter: str, x: Tensor, result: Tensor, **_: Any) -> Tensor:
        base = module.get_base_layer()
        update = module.get_delta_weight(active_adapter) * (base.weight != 0)
        x = module.lora_dropout[active_adapter](x).to(update.dtype)
        bias = module.lora_B[active_adapter].bias
        bias = None if bias is None else bias * module.scaling[active_adapter]
        if isinstance(base, CONVOLUTIONS):
            return result + base._conv_forward(x, update, bias)
        return result + F.linear(x, update.T if is_transposed_linear(base) else update, bias)

    def merge_safe(self, module: Any, active_adapter: str, orig_weight: Tensor) -> Tensor:
        self.merged_into = orig_weight != 0
        update = module.get_delta_weight(active_adapter).detach() * self.merged_into
        return (orig_weight + update).to(orig_weight.dtype)

    def merge_unsafe(self, module: Any, active_adapter: str, orig_weight: Tensor) -> None:
        orig_weight.data.copy_(self.merge_safe(module, active_adapter, orig_weight.data))

    def unmerge(self, module: Any, active_adapter: str, orig_weight: Tensor) -> Tensor:
        assert self.merged_into is not None
        mask, self.merged_into = self.merged_into.to(orig_weight.device), None
        return (orig_weight - module.get_delta_weight(active_adapter) * mask).detach().to(orig_weight.dtype)


def _obstacle(module: Any) -> str | None:
    """Why the adapters of one of peft's layers cannot be masked."""
    base = module.get_base_layer()
    is_linear = isinstance(base, nn.Linear) or is_transposed_linear(base)
    if not (is_linear or (isinstance(base, CONVOLUTIONS) and base.groups == 1)):
        return f"its base is {type(base).__name__}, and not a linear layer or a convolution without groups"
    if not base.weight.is_floating_point():
        return f"its base weight is packed as {base.weight.dtype}"
    if module.merged:
        return "it is merged already; call unmerge_adapter() first"
    if any(not isinstance(variant, _Masked) for variant in module.lora_variant.values()):
        return "it is a variant of LoRA, such as DoRA"
    return None


def _opened(base: nn.Module, folder: str | os.PathLike[str]) -> nn.Module:
    import peft

    config: Any = peft.PeftConfig.from_pretrained(os.fspath(folder))
    config.init_lora_weights = True
    return peft.PeftModel.from_pretrained(base, folder, config=config, is_trainable=True)


def mask_adapters(model: nn.Module, folder: str | os.PathLike[str] | None = None) -> nn.Module:
    """Make the LoRA adapters of a peft model act only on the nonzeros of their base: W + (W ≠ 0) ⊙ BA.

    The model then trains within its zeros, and `merge_and_unload()` gives a sparse model with the same outputs. Each
    forward pass forms the product BA. peft itself refuses a saved adapter, which it would apply unmasked.

    Args:
        model: A model with LoRA layers, as from `peft.get_peft_model`. It is changed in place.
        folder: That of a saved adapter, to load into `model`, which is then the base.

    Returns:
        The model.

    Examples:
        >>> import peft
        >>> base = torch.nn.Sequential(torch.nn.Linear(8, 4))
        >>> base[0].weight.data = tp.sets.NM(2, 4).project(base[0].weight.data)
        >>> config = peft.LoraConfig(r=2, target_modules=["0"], init_lora_weights=False)
        >>> model = tp.nn.mask_adapters(peft.get_peft_model(base, config))
        >>> int(model.merge_and_unload()[0].weight.count_nonzero())
        16
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    model = model if folder is None else _opened(model, folder)
    layers: dict[str, Any] = {name: module for name, module in model.named_modules() if hasattr(module, "lora_variant")}
    if not layers:
        raise ValueError("model must have LoRA layers, got none; call peft.get_peft_model first")
    for name, module in layers.items():
        if (obstacle := _obstacle(module)) is not None:
            raise ValueError(f"the adapter of {name} cannot be masked: {obstacle}")
    for module in layers.values():
        module.lora_variant.update({adapter: _Masked() for adapter in module.lora_A})
    for config in (config for module in model.modules() for config in getattr(module, "peft_config", {}).values()):
        config.init_lora_weights = MASKED
    return model
