"""Every name of torch that we need and that torch keeps private. `tests/test_private_names.py` tries each of them.

This file imports nothing else of the package, so any other may import it.
"""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils._python_dispatch import TorchDispatchMode as TorchDispatchMode
from torch.utils._pytree import tree_leaves as tree_leaves
from torch.utils._pytree import tree_map_only as tree_map_only

CALL_WITH_HOOKS = "_call_impl"  # the method that calling a module runs, and that an attribute of its own overrides
FLAGS_EVERY_EXPORT = torch.__version__ >= "2.11"  # in 2.7 a strict export sets no flag


def edit_count(x: Tensor) -> int:
    """How often torch has seen the tensor change in place."""
    return x._version


def is_fake(x: Tensor) -> bool:
    """Whether a tracer has made the tensor, with a shape and a device but no values."""
    return isinstance(x, torch._subclasses.FakeTensor)


def transformed() -> bool:
    """Whether forward mode or a transform of `torch.func`, such as `vmap`, is on."""
    return torch._C._are_functorch_transforms_active() or torch.autograd.forward_ad._current_level >= 0


def is_batch_of_gradients(x: Tensor) -> bool:
    """Whether the tensor stands for many, as under `is_grads_batched`."""
    return torch._C._functorch.is_legacy_batchedtensor(x)


def outside_transforms() -> AbstractContextManager[None]:
    """A context that the transforms of `torch.func` do not see."""
    return torch._C._DisableFuncTorch()


def grouped(name: str) -> Callable[..., Any]:
    """The tensor method of this name for a list of tensors, in one launch."""
    return getattr(torch, f"_foreach_{name}")


def is_exporting() -> bool:
    """Whether `torch.export` is tracing. In torch 2.7 to 2.11 the public function says so in any compiled code."""
    return torch.compiler._is_exporting_flag if FLAGS_EVERY_EXPORT else torch.compiler.is_exporting()


def never_compiled(function: Any) -> Any:
    """`torch.compiler.disable`, which does not import the compiler before the first call."""
    return torch._disable_dynamo(function)


def is_compiled_wrapper(module: nn.Module) -> bool:
    """Whether `torch.compile` has put this module around another."""
    return "_orig_mod" in module._modules


def uncompiled(module: nn.Module) -> nn.Module:
    """The module itself, without what `torch.compile` has put around it."""
    return module.get_submodule("_orig_mod") if is_compiled_wrapper(module) else module


def compiler_error() -> type[Exception]:
    """The class of the errors that `torch.compile` raises."""
    return torch._dynamo.exc.TorchDynamoException


@contextmanager
def compiling_for_all_sizes(tag: str) -> Iterator[None]:
    """The compiler then takes an int for a constant, and never two sizes for one because they are equal.

    It keeps its kernels on disk, whatever sizes they were tuned for. Those with another `tag` are kept apart.
    """
    from torch.fx.experimental import _config

    sizes, numbers, cache = cast(tuple[Any, ...], (_config, torch._dynamo.config, torch.compiler.config))
    with (
        sizes.patch(use_duck_shape=False),
        numbers.patch(specialize_int=True),
        cache.patch(cache_key_tag=cache.cache_key_tag + tag),
    ):
        yield


def fix_size(x: Tensor, dim: int) -> None:
    """Have the compiler take this size for a constant."""
    torch._dynamo.mark_static(x, dim)


def pack_int4(codes: Tensor) -> Tensor:
    """A matrix of codes from 0 to 15, in the layout that `int4_product` takes on their device."""
    if not codes.is_cuda:
        return torch.ops.aten._convert_weight_to_int4pack_for_cpu(codes.int().contiguous(), 1)
    tiles = next(count for count in (8, 4, 2) if codes.shape[1] % (16 * count) == 0)
    return torch.ops.aten._convert_weight_to_int4pack((codes[:, ::2] << 4 | codes[:, 1::2]).byte(), tiles)


def int4_product(rows: Tensor, packed: Tensor, group: int, scales_and_offsets: Tensor) -> Tensor:
    """rows Wᵀ, where an entry of W is scale × (code − 8) + offset."""
    product = torch.ops.aten._weight_int4pack_mm if rows.is_cuda else torch.ops.aten._weight_int4pack_mm_for_cpu
    return product(rows, packed, group, scales_and_offsets)


def child_table(module: nn.Module) -> dict[str, Any]:
    """The module's children by name. Unlike `named_children`, it has a child under each of its names."""
    return module._modules


def tensor_tables(module: nn.Module) -> tuple[dict[str, Any], dict[str, Any]]:
    """The dicts in which the module keeps its parameters and its buffers."""
    return module._parameters, module._buffers


def hook_tables(module: nn.Module) -> tuple[dict[int, Any], dict[int, Any]]:
    """The dicts of the hooks that run before and after the module's `forward`."""
    return module._forward_pre_hooks, module._forward_hooks


def optimizer_hooks(optimizer: Optimizer, event: str) -> Iterable[Callable[..., Any]]:
    """The hooks for an event such as "step_pre" or "load_state_dict_post"."""
    return getattr(optimizer, f"_optimizer_{event}_hooks").values()


def has_patched_step(optimizer: Optimizer) -> bool:
    """Whether anything but a scheduler has put its own `step` on the optimizer."""
    return "step" in vars(optimizer) and not hasattr(optimizer.step, "_wrapped_by_lr_sched")


def is_added_by_torch(name: str) -> bool:
    """Whether this attribute of an optimizer is torch's own, which a copy must not take along."""
    return name in ("step", "_opt_called") or name.startswith("_optimizer_")


def is_flattened(weight: Tensor) -> bool:
    """Whether FSDP1 has left this rank a flat piece of the weight."""
    return getattr(weight, "_is_flat_param", False) or getattr(weight, "_fsdp_flattened", False)
