"""Taking back a `one_shot` that has not ended."""

import io
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core.files import to_the_end
from torchprox._weights.offload import assign, values_of
from torchprox._weights.record import ATTRIBUTES

IN_MEMORY = 2**28  # bytes of old values; more of them go to a temporary file, so that the model is never held twice


class Journal:
    """The values that tensors had before their first change."""

    def __init__(self, file: Any, offloaded: Any) -> None:
        self.file, self.offloaded = file, offloaded
        self.places: dict[Tensor, tuple[int, int]] = {}

    def note(self, tensor: Tensor) -> None:
        """Before the tensor changes."""
        if tensor not in self.places:
            start = self.file.tell()
            torch.save(values_of(tensor, self.offloaded).to("cpu", copy=True), self.file)
            self.places[tensor] = start, self.file.tell() - start

    @torch.no_grad()
    def restore(self) -> None:
        for tensor, (start, length) in self.places.items():
            self.file.seek(start)
            assign(tensor, torch.load(io.BytesIO(self.file.read(length))), self.offloaded)


@contextmanager
def whole_or_not_at_all(model: nn.Module, offloaded: Any) -> Iterator[Journal]:
    """After an error or Ctrl-C, the tensors that were noted and the layers' records are as they were."""
    records = {m: {key: vars(m)[key] for key in ATTRIBUTES if key in vars(m)} for m in model.modules()}
    with tempfile.SpooledTemporaryFile(IN_MEMORY) as file:
        journal = Journal(file, offloaded)

        def undo() -> None:
            journal.restore()
            for module, old in records.items():
                for key in ATTRIBUTES:
                    vars(module).pop(key, None)
                vars(module).update(old)

        try:
            yield journal
        except BaseException:
            to_the_end(undo)
            raise
