"""The tensors of a model that Accelerate has offloaded. The model holds placeholders on the meta device for them."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchprox._weights.shards import gathered, mesh_device, shard


class Offloaded(NamedTuple):
    """Where a placeholder's values are: under `key` in one of Accelerate's maps. It is used on `device`."""

    source: Any
    key: str
    device: Any

    def read(self) -> Tensor:
        return self.source[self.key].detach()

    def write(self, value: Tensor) -> None:
        """A file of the original checkpoint is never written to."""
        from accelerate.utils import offload_weight

        memory = getattr(self.source, "state_dict", self.source)
        if self.key in memory or self.source.save_folder is None:
            memory[self.key] = value.cpu()
        else:
            offload_weight(value.cpu(), self.key, self.source.save_folder, self.source.index)


class Sharded(NamedTuple):
    """A tensor of FSDP2, which stands for its full values as a placeholder does. All ranks have to read it at once."""

    tensor: Tensor

    @property
    def device(self) -> torch.device:
        return mesh_device(self.tensor)

    def read(self) -> Tensor:
        return gathered(self.tensor.detach().to(self.device))

    def write(self, value: Tensor) -> None:
        self.tensor.copy_(shard(value, self.tensor))


def _offloading_hooks(model: nn.Module) -> Iterator[tuple[nn.Module, Any]]:
    for module in model.modules():
        hook = getattr(module, "_hf_hook", None)
        for part in getattr(hook, "hooks", [hook]):
            if getattr(part, "offload", False):
                yield module, part


def offloaded_tensors(model: nn.Module) -> dict[Tensor, Offloaded]:
    """The placeholders of a model. Accelerate makes new ones in each run, except within `held_still`."""
    found = {}
    for module, hook in _offloading_hooks(model):
        source, prefix = getattr(hook.weights_map, "dataset", hook.weights_map), getattr(hook.weights_map, "prefix", "")
        inner = hook.place_submodules
        for key, tensor in (*module.named_parameters(recurse=inner), *module.named_buffers(recurse=inner)):
            if tensor.is_meta:
                found[tensor] = Offloaded(source, prefix + key, hook.execution_device)
    return found


def tied_names(model: nn.Module) -> dict[str, str]:
    """For each tensor that transformers ties to another, the name of that one. Placeholders do not show their ties."""
    return dict(getattr(model, "all_tied_weights_keys", None) or {}) if any(_offloading_hooks(model)) else {}


def values_of(tensor: Tensor, offloaded: Mapping[Tensor, Offloaded | Sharded]) -> Tensor:
    """The tensor, or what it is the placeholder of."""
    return offloaded[tensor].read().to(tensor.dtype) if tensor in offloaded else tensor.detach()


@contextmanager
def held_still(model: nn.Module) -> Iterator[None]:
    """Accelerate's hooks load nothing, so the placeholders stay in the model."""
    with ExitStack() as undo:
        for _, hook in list(_offloading_hooks(model)):
            undo.callback(setattr, hook, "offload", True)
            hook.offload = False
        yield


def assign(tensor: Tensor, value: Tensor, offloaded: Mapping[Tensor, Offloaded | Sharded]) -> None:
    """Give new values to the tensor, or to what it is the placeholder of."""
    if tensor in offloaded:
        offloaded[tensor].write(value.to(tensor.dtype).reshape(tensor.shape).contiguous())
    else:
        tensor.copy_(value.to(tensor.device))
    torch.clear_autocast_cache()  # it would go on using its cast of the old values
