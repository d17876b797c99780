"""Bringing a model's tensors to the device that computes, one call at a time."""

import weakref
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._weights.capture.batches import map_tensors, tensors_in
from torchprox._weights.offload import Offloaded, Sharded, offloaded_tensors, values_of
from torchprox._weights.shards import is_sharded


class DeviceMover:
    """Copies a model's tensors to a device as they are used. The model itself stays where it is.

    Without a device, only the tensors that Accelerate has offloaded or FSDP2 has sharded are brought in.
    """

    def __init__(self, model: nn.Module, device: torch.device | None) -> None:
        self.device, self.own = device, {*model.parameters(), *model.buffers()}
        self.sharded = {tensor: Sharded(tensor) for tensor in self.own if is_sharded(tensor)}
        self.offloaded: dict[Tensor, Offloaded | Sharded] = {**offloaded_tensors(model), **self.sharded}
        self.copies: dict[Tensor, Tensor] = {}
        self._sources: Any = weakref.WeakKeyDictionary()  # the sharded tensor of each gathered storage

    def values(self, tensor: Tensor) -> Tensor:
        """The values of one of the model's tensors, on the device that computes with them."""
        device = self.offloaded[tensor].device if self.device is None and tensor in self.offloaded else self.device
        values = values_of(tensor, self.offloaded).to(device)
        if tensor in self.sharded:
            self._sources[values.untyped_storage()] = tensor
        return values

    def saving_little(self) -> AbstractContextManager[Any]:
        """A context in which autograd does not pile up the weights on the device. Shards are gathered again."""
        if not self.sharded:
            return torch.autograd.graph.save_on_cpu() if self.device is not None or self.offloaded else nullcontext()

        def pack(x: Tensor) -> Any:
            source = self._sources.get(x.untyped_storage()) if x.layout == torch.strided else None
            return x.detach() if source is None else (source, x.shape, x.stride(), x.storage_offset())

        def unpack(saved: Any) -> Tensor:
            return saved if isinstance(saved, Tensor) else self.values(saved[0]).as_strided(*saved[1:])

        return torch.autograd.graph.saved_tensors_hooks(pack, unpack)

    def fetch(self, tensor: Tensor) -> Tensor:
        """Any tensor on the device. The copy of one of the model's is kept in `copies`."""
        if tensor not in self.own or (self.device is None and tensor not in self.offloaded):
            return tensor.to(self.device)
        if tensor in self.sharded:  # no rank may come to hold the whole model
            return self.values(tensor)
        if tensor not in self.copies:
            self.copies[tensor] = self.values(tensor)
        return self.copies[tensor]

    def __call__(self, name: str, given: Any) -> Any:
        """The arguments of a function, on the device if any is there or is the model's."""
        if self.device is None and not self.offloaded:
            return given
        tensors = tensors_in(given)
        if name == "__get__":  # a placeholder must not give the meta device as its own
            return map_tensors(self.fetch, given) if tensors and tensors[0] in self.offloaded else given
        is_in_place = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        if tensors and is_in_place:
            return map_tensors(lambda t: (self.fetch(t) if t in self.offloaded else t).to(tensors[0].device), given)
        if any(t in self.own or t.device == self.device for t in tensors):
            return map_tensors(self.fetch, given)
        return given
