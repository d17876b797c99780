"""Bringing a model's tensors to the device that computes, one call at a time."""

from typing import Any

import torch
from torch import Tensor, nn

from torchprox.compress._capture.batches import map_tensors, tensors_in
from torchprox.compress._offload import offloaded_tensors, values_of


class DeviceMover:
    """Copies a model's tensors to a device as they are used. The model itself stays where it is.

    Without a device, only the tensors that Accelerate has offloaded are copied, each to the device that it names.
    """

    def __init__(self, model: nn.Module, device: torch.device | None) -> None:
        self.device, self.own, self.offloaded = (
            device,
            {*model.parameters(), *model.buffers()},
            offloaded_tensors(model),
        )
        self.copies: dict[Tensor, Tensor] = {}

    def values(self, tensor: Tensor) -> Tensor:
        """The values of one of the model's tensors, on the device that computes with them."""
        if self.device is None and tensor in self.offloaded:
            return values_of(tensor, self.offloaded).to(self.offloaded[tensor].device)
        return values_of(tensor, self.offloaded).to(self.device)

    def fetch(self, tensor: Tensor) -> Tensor:
        """Any tensor on the device. The copy of one of the model's is kept in `copies`."""
        if tensor not in self.own or (self.device is None and tensor not in self.offloaded):
            return tensor.to(self.device)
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
