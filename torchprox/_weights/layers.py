"""The kinds of layer whose axes are known, and how to find them in a model."""

import warnings
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from torchprox._core.operator import as_matrix
from torchprox._core.private import child_table
from torchprox._weights.shards import gathered, shard

CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
TRANSPOSED = (nn.ConvTranspose1d, nn.ConvTranspose2d, nn.ConvTranspose3d)
EMBEDDINGS = (nn.Embedding, nn.EmbeddingBag)
NORMS = (nn.LayerNorm, nn.RMSNorm)
NAMED_IN_A_WARNING = 8  # tensors; a model repeats the same few in each block
_PROJECTIONS = ("in_proj_weight", "q_proj_weight", "k_proj_weight", "v_proj_weight")


class Layers(list[nn.Module]):
    """Layers that each stand for themselves alone, and not for those inside them.

    It knows their `names`, and the `tables` of the embeddings in their model, to which a layer may be tied.
    """

    def __init__(self, named: dict[str, nn.Module], model: nn.Module) -> None:
        super().__init__(named.values())
        self.names = {layer: name for name, layer in named.items()}
        self.tables = {module.weight for module in model.modules() if isinstance(module, EMBEDDINGS)}


def is_transposed_linear(module: nn.Module) -> bool:
    """Whether this is the `Conv1D` of transformers, a linear layer whose weight is (inputs, outputs)."""
    return any(kind.__name__ == "Conv1D" for kind in type(module).__mro__) and hasattr(module, "nf")


def is_layer(module: nn.Module) -> bool:
    """Whether the module holds the matrix or kernel of a linear map."""
    kinds = (nn.Linear, nn.MultiheadAttention, *CONVOLUTIONS, *TRANSPOSED)
    return isinstance(module, kinds) or is_transposed_linear(module)


def expert_names(module: nn.Module) -> list[str]:
    """The names of the module's fused expert weights, which stack one matrix for each expert, as in transformers."""
    if "expert" not in type(module).__name__.lower() and not hasattr(module, "num_experts"):
        return []
    own = module.named_parameters(recurse=False)
    return [key for key, p in own if p.ndim == 3 and "bias" not in key and not is_layer(module)]


def _is_router(module: nn.Module) -> bool:
    """Whether this is the linear map that chooses among experts, written as a module of its own kind."""
    weight = dict(module.named_parameters(recurse=False)).get("weight")
    return type(module).__name__.endswith(("Router", "Gate")) and weight is not None and weight.ndim == 2


def holds_matrices(module: nn.Module) -> bool:
    """Whether the module is a layer, a recurrent layer, fused experts or their router."""
    recurrent = isinstance(module, (nn.RNNBase, nn.RNNCellBase))
    return is_layer(module) or recurrent or bool(expert_names(module)) or _is_router(module)


def _experts_store_inputs_first(module: nn.Module) -> bool:
    declared = getattr(module, "is_transposed", None)
    if isinstance(declared, bool):
        return declared
    up, down = getattr(module, "gate_up_proj", None), getattr(module, "down_proj", None)
    # The gate and the up projection together have twice as many outputs as the down projection has inputs.
    return isinstance(up, Tensor) and isinstance(down, Tensor) and up.shape[2] == 2 * down.shape[1]


def swapped_groups(module: nn.Module) -> int:
    """The number of channel groups of a layer that stores its inputs first, and 0 for one that stores its outputs."""
    if isinstance(module, TRANSPOSED):
        return module.groups
    return int(_experts_store_inputs_first(module) if expert_names(module) else is_transposed_linear(module))


def swap_axes(weight: Tensor, groups: int) -> Tensor:
    """Exchange input and output channels within each of `groups` groups, if any. It is its own inverse."""
    if not groups:
        return weight
    return shard(gathered(weight).unflatten(0, (groups, -1)).transpose(1, 2).flatten(0, 1), weight)


def matrix_of(layer: Any) -> Tensor:
    """A layer's weight with a row for each output."""
    return as_matrix(swap_axes(layer.weight.detach(), swapped_groups(layer)))


def tensor_names(module: nn.Module) -> tuple[list[str], list[str]]:
    """The names of the module's own weights, and of the biases that belong to their rows."""
    if isinstance(module, nn.MultiheadAttention):
        weights, biases = list(_PROJECTIONS), ["in_proj_bias"] if module.in_proj_weight is not None else []
    elif isinstance(module, (nn.RNNBase, nn.RNNCellBase)):
        keys = (key.removesuffix("_orig").removesuffix("_v") for key, _ in module.named_parameters(recurse=False))
        weights = [key for key in keys if key.startswith("weight") and not key.endswith("_g")]
        biases = [key.replace("weight", "bias") for key in weights]
    else:
        weights, biases = expert_names(module) or ["weight"], ["bias"]
    own = {name for name in weights + biases if isinstance(getattr(module, name, None), Tensor)}
    return [name for name in weights if name in own], [name for name in biases if name in own]


Excluded = Iterable[nn.Module | str] | nn.Module | str


def _matching(item: nn.Module | str, known: dict[str, nn.Module]) -> list[nn.Module]:
    if not isinstance(item, str):
        return [module for module in known.values() if module is item]
    if item in known:
        return [known[item]]
    return [module for name, module in known.items() if fnmatchcase(name, item)]


def named_modules(model: nn.Module, exclude: Excluded = ()) -> dict[str, nn.Module]:
    """The modules of a model by name, without the excluded ones and those inside them."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, got {type(model).__name__}")
    known = dict(model.named_modules(remove_duplicate=False))
    left_out: set[nn.Module] = set()
    for item in [exclude] if isinstance(exclude, (nn.Module, str)) else exclude:
        matches = _matching(item, known)
        if not matches:
            raise ValueError(
                f"exclude must hold modules of the model or their names, or patterns that match, got {item!r}"
            )
        left_out.update(inner for module in matches for inner in module.modules())
    return {name: module for name, module in model.named_modules() if module not in left_out}


def named_layers(model: nn.Module, exclude: Excluded = ()) -> dict[str, nn.Module]:
    """Those of `named_modules` that are layers."""
    return {name: module for name, module in named_modules(model, exclude).items() if is_layer(module)}


def listing(names: list[str]) -> str:
    """Some names, for a message."""
    more = f" and {len(names) - NAMED_IN_A_WARNING} more" if len(names) > NAMED_IN_A_WARNING else ""
    return ", ".join(names[:NAMED_IN_A_WARNING]) + more


def warn_left_out(names: list[str], reason: str) -> None:
    """Say that a call covers less than the user named."""
    if names:
        warnings.warn(f"{listing(names)} left out: {reason}", stacklevel=2)


def matrix_layers(model: nn.Module, exclude: Excluded = (), *, mention_embeddings: bool) -> Layers:
    """The modules that hold weight matrices, with a warning about any matrix that none of them holds."""
    modules = named_modules(model, exclude)
    found = {name: module for name, module in modules.items() if holds_matrices(module)}
    covered = {p for module in found.values() for p in module.parameters(recurse=False)}
    missed = [
        f"{name}.{key}".lstrip(".")
        for name, module in modules.items()
        if not isinstance(module, (*NORMS, ParametrizationList))
        if mention_embeddings or not isinstance(module, EMBEDDINGS)
        for key, p in module.named_parameters(recurse=False)
        if p not in covered and sum(side > 1 for side in p.shape) > 1
    ]
    if found:
        hint = "name such a tensor or embedding itself to constrain it, or choose with tp.nn.layers(model, exclude=...)"
        warn_left_out(missed, f"only the matrices of known kinds of layer are constrained; {hint}")
    return Layers(found, model)


def is_pretrained(model: nn.Module) -> bool:
    """Whether this is a model of transformers."""
    return any(kind.__name__ == "PreTrainedModel" for kind in type(model).__mro__)


def is_diffusers(model: nn.Module) -> bool:
    """Whether this is a model of diffusers."""
    return any(kind.__name__ == "ModelMixin" for kind in type(model).__mro__)


NOT_DESCRIBED = (
    "this model has layers that its config cannot describe, so from_pretrained would not give it back; use "
    "tp.compress.export(model, folder) for a folder that transformers opens, or tp.compress.save(model, path)"
)


def replace_modules(model: nn.Module, new: dict[nn.Module, nn.Module]) -> nn.Module:
    """Put each new module wherever the old one is. Returns the model, or its own replacement."""
    places = [(parent, key, child) for parent in model.modules() for key, child in child_table(parent).items()]
    for parent, key, child in places:
        if child in new:
            setattr(parent, key, new[child])
    return new.get(model, model)
