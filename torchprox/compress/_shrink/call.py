"""A model with the same outputs and less work."""

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core import checks
from torchprox._core.precision import exact_convolutions, exact_products
from torchprox._core.private import hook_tables
from torchprox._weights.capture.batches import call, check_batch, evaluating, tensors_in
from torchprox._weights.layers import is_pretrained, named_layers, replace_modules, warn_left_out
from torchprox.compress._files.export import follow_config
from torchprox.compress._shrink.lighter import lighter_layers
from torchprox.compress._shrink.surgery import ORIGINAL, state_shapes
from torchprox.compress._shrink.trials import are_same, kind_of, make_changes
from torchprox.compress._shrink.units import Removal

CAPTURES = "_output_capturing_hooks_installed"  # how transformers marks a model that has those hooks


def copy_of(model: nn.Module) -> nn.Module:
    """A deep copy. A hook such as weight_norm's leaves a computed weight on its module, which `deepcopy` refuses."""
    computed = (t for module in model.modules() for t in tensors_in(vars(module)) if not t.is_leaf)
    return copy.deepcopy(model, {id(t): t.detach().clone() for t in computed})


@contextmanager
def _with_hidden_states(model: Any) -> Iterator[None]:
    """A model of transformers returns them. The hooks that it adds for that go again, since no pickle can hold them."""
    before, hooks = (
        model.config.output_hidden_states,
        {module: set(hook_tables(module)[1]) for module in model.modules()},
    )
    has_none = [module for module in hooks if CAPTURES not in vars(module)]
    model.config.output_hidden_states = True
    yield
    model.config.output_hidden_states = before
    for module in model.modules():
        for key in set(hook_tables(module)[1]) - hooks.get(module, set()):
            del hook_tables(module)[1][key]
    for module in has_none:
        vars(module).pop(CAPTURES, None)


@contextmanager
def working_copy(model: nn.Module) -> Iterator[nn.Module]:
    """A copy in eval mode. TF32 is off, since with it two forms of one layer would not give the same outputs."""
    if any(parameter.is_meta for parameter in model.parameters()):
        raise ValueError("the model must hold its values, got parameters on the meta device, as offloaded ones are")
    with torch.inference_mode(False):
        twin = copy_of(model)
    with torch.inference_mode(False), evaluating(twin), exact_products(), exact_convolutions(), ExitStack() as undo:
        if is_pretrained(twin):  # the hidden states that it returns on request have to keep their channels
            undo.enter_context(_with_hidden_states(twin))
        yield twin


def _refuse_attentions(model: Any, args: Any, kwargs: dict[str, Any]) -> None:
    if kwargs.get("output_attentions") or model.config.output_attentions:
        raise ValueError("shrink has removed attention heads, so the maps would not be those of the original heads")


def _head_count(removal: Removal) -> int:
    return sum(map(len, removal.coupling.heads.values()))


def _outputs(model: nn.Module, batch: Any) -> list[Tensor]:
    return tensors_in(call(model, batch))


def _with_lighter_layers(model: nn.Module, batch: Any, sparse: bool, pack: bool | None) -> nn.Module:
    reference, new = _outputs(model, batch), lighter_layers(model, batch, sparse, pack)
    names = {module: name or "the layer" for name, module in model.named_modules()}

    def attempt(layers: list[nn.Module]) -> bool:
        nonlocal model
        model = replace_modules(model, {layer: new[layer] for layer in layers})
        try:
            is_same = are_same(_outputs(model, batch), reference)
        except Exception:  # the model's code may need the old kind of layer
            is_same = False
        if not is_same:
            model = replace_modules(model, {new[layer]: layer for layer in layers})
        return is_same

    failed = make_changes(list(new), attempt, lambda layer: kind_of(names[layer]))
    warn_left_out([names[layer] for layer in failed], "with a lighter layer there, the model's outputs would differ")
    return model


def shrink(
    model: nn.Module, batch: Any, *, sparse: bool = True, pack: bool | None = None, same_path: bool = False
) -> nn.Module:
    """A copy of the model with the same outputs in eval mode for every input, and less work.

    Units, channels and attention heads that nothing reads, or whose value is constant, are removed. Layers of low rank
    become two thin ones, quantized linear layers become `QuantizedLinear`, and very sparse ones become `SparseLinear`
    where a fixed rule predicts that to be quicker. A warning names what stays because a change cannot be shown to be
    safe.

    Args:
        model: It is left as it is.
        batch: One input of the model, of the size at which it is to be quick: a tensor, a tuple or a dict.
        sparse: False makes no sparse layer. With the default `pack`, the model then has only layers that ONNX knows.
        pack: True packs quantized layers for the least memory, and False leaves them as they are. By default they are
            packed if `sparse` is, and one that would then be slower on the batch also keeps its dense weight.
        same_path: Promise that every input takes the same path through the model's code as the batch. Channels near a
            branch, or near a layer that the batch does not reach, may then go too.

    Returns:
        The new model.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(4, 6), torch.nn.ReLU(), torch.nn.Linear(6, 2))
        >>> model[0].weight.data[3:] = 0
        >>> tp.compress.shrink(model, torch.randn(8, 4))[0]
        Linear(in_features=4, out_features=3, bias=True)
    """
    named_layers(model)
    check_batch(batch, "batch")
    pack = None if pack is None else checks.flag(pack, "pack")
    original = getattr(model, ORIGINAL, None) or state_shapes(model)
    modes = {name: module.training for name, module in model.named_modules()}
    with working_copy(model) as smaller:
        removal = Removal(smaller, batch, checks.flag(same_path, "same_path"))
        if not removal.reference or not are_same(_outputs(smaller, batch), removal.reference):
            raise ValueError("the model must return tensors, finite and the same for the same batch in eval mode")
        heads = _head_count(removal)
        removal.run()
        for reason, names in removal.left_alone().items():
            warn_left_out([f"the idle channels of {names[0]}", *names[1:]], reason)
        smaller = _with_lighter_layers(smaller, batch, bool(sparse), pack)
    for name, mode in modes.items():
        smaller.get_submodule(name).train(mode)
    if is_pretrained(smaller) and _head_count(removal) < heads:
        smaller.register_forward_pre_hook(_refuse_attentions, with_kwargs=True)
    setattr(smaller, ORIGINAL, original)
    follow_config(smaller, state_shapes(model))
    return smaller
