"""The tensors of a model that a file has to hold."""

import torch
from torch import Tensor, nn
from torch.sparse import SparseSemiStructuredTensor

from torchprox._weights.offload import offloaded_tensors, tied_names, values_of
from torchprox.compress._quantized_linear import QuantizedLinear
from torchprox.compress._sparse_linear import SparseLinear, SparsePlusLowRankLinear
from torchprox.nn._factorize import Factorized

REPLACEMENTS = Factorized, SparseLinear, SparsePlusLowRankLinear, QuantizedLinear
"""The modules that `shrink` and `nn.thin` put in the place of a layer."""


def unsaved_buffers(model: nn.Module) -> dict[str, Tensor]:
    """Those that no state dict holds, such as rotary frequencies. A model that was built empty has lost them."""
    saved = model.state_dict(keep_vars=True)
    return {name: buffer for name, buffer in model.named_buffers(remove_duplicate=False) if name not in saved}


def dense_state(model: nn.Module) -> dict[str, Tensor]:
    """The state dict as plain tensors with values. The names of a tied tensor all give the same object."""
    offloaded, plain, state = offloaded_tensors(model), dict[Tensor, Tensor](), {}
    for name, tensor in model.state_dict(keep_vars=True).items():
        if isinstance(tensor, Tensor) and tensor not in plain:
            is_packed = isinstance(tensor, SparseSemiStructuredTensor)
            plain[tensor] = tensor.to_dense() if is_packed else values_of(tensor, offloaded)
        if not isinstance(tensor, Tensor) or plain[tensor].is_meta or plain[tensor].layout != torch.strided:
            raise ValueError(f"the model's state must be dense tensors that hold values, and {name} is not one")
        state[name] = plain[tensor]
    return state | {name: state[original] for name, original in tied_names(model).items()}
