"""The kinds of layer whose axes are known, and how to find them in a model."""

import gc
from collections.abc import Iterable

from torch import Tensor, nn

from torchprox._parameters.shards import gathered, shard

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
_PROJECTIONS = ("in_proj_weight", "q_proj_weight", "k_proj_weight", "v_proj_weight")


class Layers(list[nn.Module]):
    """Layers that each stand for themselves alone, and not for those inside them. It knows their `names`."""

    def __init__(self, named: dict[str, nn.Module]) -> None:
        super().__init__(named.values())
        self.names = {layer: name for name, layer in named.items()}


def is_transposed_linear(module: nn.Module) -> bool:
    """Whether this is the `Conv1D` of transformers, a linear layer whose weight is (inputs, outputs)."""
    return any(kind.__name__ == "Conv1D" for kind in type(module).__mro__) and hasattr(module, "nf")


def is_layer(module: nn.Module) -> bool:
    """Whether the module holds the matrix or kernel of a linear map."""
    kinds = (nn.Linear, nn.MultiheadAttention, *CONVOLUTIONS, *TRANSPOSED)
    return isinstance(module, kinds) or is_transposed_linear(module)


def swapped_groups(module: nn.Module) -> int:
    """The number of channel groups of a layer that stores its inputs first, and 0 for one that stores its outputs."""
    return module.groups if isinstance(module, TRANSPOSED) else int(is_transposed_linear(module))


def swap_axes(weight: Tensor, groups: int) -> Tensor:
    """Exchange input and output channels within each of `groups` groups, if any. It is its own inverse."""
    if not groups:
        return weight
    return shard(gathered(weight).unflatten(0, (groups, -1)).transpose(1, 2).flatten(0, 1), weight)


def tensor_names(module: nn.Module) -> tuple[list[str], list[str]]:
    """The names of the module's own weights, and of the biases that belong to their rows."""
    if isinstance(module, nn.MultiheadAttention):
        weights, biases = list(_PROJECTIONS), ["in_proj_bias"] if module.in_proj_weight is not None else []
    else:
        weights, biases = ["weight"], ["bias"]
    own = {name for name in weights + biases if isinstance(getattr(module, name, None), Tensor)}
    return [name for name in weights if name in own], [name for name in biases if name in own]


def named_layers(model: nn.Module, exclude: Iterable[nn.Module | str] | nn.Module | str = ()) -> dict[str, nn.Module]:
    """The layers of a model by name, without the excluded modules and those inside them."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    known = dict(model.named_modules(remove_duplicate=False))
    left_out: set[nn.Module] = set()
    for item in [exclude] if isinstance(exclude, (nn.Module, str)) else exclude:
        module = known.get(item) if isinstance(item, str) else item
        if module is None or not any(module is other for other in known.values()):
            raise ValueError(f"exclude must hold modules of the model or their names, got {item!r}")
        left_out.update(module.modules())
    return {name: module for name, module in model.named_modules() if is_layer(module) and module not in left_out}


def replace_modules(model: nn.Module, new: dict[nn.Module, nn.Module]) -> nn.Module:
    """Put each new module wherever the old one is. Returns the model, or its own replacement."""
    places = [(parent, key, child) for parent in model.modules() for key, child in parent._modules.items()]
    for parent, key, child in places:
        if child in new:
            setattr(parent, key, new[child])
    return new.get(model, model)


def normalized_directions(tensors: Iterable[Tensor], parameters: Iterable[Tensor]) -> set[Tensor]:
    """The tensors that are the v of `weight_norm`, whose weight is g v / ‖v‖.

    A parameter does not know its module, so this looks among the tables that refer to it. That takes a pass over all
    objects, and is done only where one of the `parameters` has the shape of a g.
    """
    gains = {p.ndim for p in parameters if p.ndim != 1 and p.numel() == max(p.shape, default=1)}
    suspects = {id(t): t for t in tensors if gains & {0, t.ndim}}
    found = set()
    for table in gc.get_referrers(*suspects.values()) if suspects else ():
        for name, value in list(table.items()) if isinstance(table, dict) else ():
            if id(value) not in suspects or not isinstance(name, str):
                continue
            if name == "original1" or (name.endswith("_v") and f"{name[:-1]}g" in table):
                found.add(value)
    return found
