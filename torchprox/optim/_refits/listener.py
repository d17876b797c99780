"""Finding the model around some weights, and hearing what it is called with."""

import weakref
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parallel import DistributedDataParallel

from torchprox._core.private import hook_tables, is_batch_of_gradients, transformed
from torchprox._weights.capture.batches import map_tensors, tensors_in

MOST_CALLS = 256  # that are kept from one step, as of a recurrent cell


_stance, _holders = ExitStack(), set[object]()


@contextmanager
def uncompiled() -> Iterator[None]:
    """Compiled code runs as plain Python. The switch is global, and two optimizers may let go of it in any order."""
    if not _holders:
        _stance.enter_context(torch.compiler.set_stance("force_eager"))
    _holders.add(holder := object())
    try:
        yield
    finally:
        _holders.remove(holder)
        if not _holders:
            _stance.close()


class ModuleCall(NamedTuple):
    """The arguments of one call, with their tensors on the host. `autocast` is the type that they need, if any."""

    module: nn.Module
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    devices: list[torch.device]
    autocast: torch.dtype | None


def _noted(module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> ModuleCall:
    tensors = tensors_in((args, kwargs))
    halves = (t for t in tensors if t.is_floating_point() and t.dtype.itemsize == 2)
    autocast = next((t.dtype for t in halves if torch.is_autocast_enabled(t.device.type)), None)
    args, kwargs = map_tensors(lambda t: t.detach().to("cpu", copy=True, non_blocking=t.is_cuda), (args, kwargs))
    return ModuleCall(module, args, kwargs, [t.device for t in tensors], autocast)


def _may_train() -> bool:
    """Whether this is an ordinary forward pass under autograd."""
    return (
        not torch.compiler.is_compiling() and torch.is_grad_enabled() and not (transformed() or torch.jit.is_tracing())
    )


class InputHook:
    """Calls a method of a listener, while that lives. A copy of the model gets one that only removes itself."""

    method: Any = None

    def __init__(self, method: Callable[..., None] | None = None) -> None:
        self.method = method and weakref.WeakMethod(method)

    def __reduce__(self) -> tuple[Any, ...]:
        return InputHook, ()

    def __call__(self, module: nn.Module, *given: Any) -> None:
        if not _may_train():
            return
        if self.method is not None and (method := self.method()) is not None:
            return method(module, *given)
        for table in hook_tables(module):
            for key in [key for key, hook in table.items() if hook is self]:
                del table[key]


class Listener:
    """The `roots` are the outermost modules that are called and hold one of the `weights`, mostly the model alone.

    A call counts once a gradient comes back through its output, which leaves out evaluation and recomputation.
    """

    def __init__(self, model: nn.Module | None) -> None:
        self.weights: dict[Tensor, nn.Module | None] = {}  # with their layers, since FSDP2 swaps the tensors
        self.roots: dict[nn.Module, set[Tensor]] = {}
        self.wrapper: DistributedDataParallel | None = None
        self.passed_over: set[nn.Module] = set()
        self._calls: deque[ModuleCall] = deque(maxlen=MOST_CALLS)
        self._under_way: dict[nn.Module, ModuleCall] = {}
        self.model, self._needs_eager = model, False
        self._search, self._hooks = ExitStack(), ExitStack()

    def _held_by(self, module: nn.Module) -> set[Tensor]:
        parameters, modules = set(module.parameters()), set(module.modules())
        return {w for w, layer in self.weights.items() if w in parameters or layer in modules}

    @property
    def covered(self) -> set[Tensor]:
        """The weights that lie in a root."""
        return {w for held in self.roots.values() for w in held}

    def _adopt(self, module: nn.Module) -> bool:
        """Make the module a root, in the place of those inside it, if it holds a weight that none does."""
        if isinstance(module, DistributedDataParallel | nn.DataParallel):  # they move the inputs first
            self.wrapper = module if isinstance(module, DistributedDataParallel) else None
            return False
        if module in self.passed_over or not (held := self._held_by(module)) - self.covered:
            return False
        inside = set(module.modules())
        self.roots = {root: own for root, own in self.roots.items() if root not in inside} | {module: held}
        self.wrapper = next((m for m in inside if isinstance(m, DistributedDataParallel)), self.wrapper)
        return True

    def _hook(self, root: nn.Module) -> None:
        self._hooks.enter_context(
            root.register_forward_pre_hook(InputHook(self._enter), prepend=True, with_kwargs=True)
        )
        self._hooks.enter_context(root.register_forward_hook(InputHook(self._leave), with_kwargs=True))

    def _consider(self, module: nn.Module, args: tuple[Any, ...]) -> None:
        """Any module is about to run. Torch shows its keywords only to a hook of its own, so they come in `_leave`."""
        if self._adopt(module):
            self._under_way[module] = _noted(module, args, {})
            self._hook(module)
            if self.covered == self.weights.keys():
                self._search.close()

    def _enter(self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        if module in self.roots:
            self._under_way[module] = _noted(module, args, kwargs)

    def _leave(self, module: nn.Module, _: Any, kwargs: dict[str, Any], output: Any) -> None:
        if (call := self._under_way.pop(module, None)) is None:
            return
        if kwargs and not call.kwargs:
            late = _noted(module, (), kwargs)
            call = ModuleCall(
                module, call.args, late.kwargs, call.devices + late.devices, call.autocast or late.autocast
            )
        outputs, once = tensors_in(output), [call]
        for tensor in (t for t in outputs if t.requires_grad):
            tensor.register_hook(partial(self._count, once))
        if not outputs:  # such as a distribution, whose tensors cannot be seen
            self._calls.append(call)

    def _count(self, once: list[ModuleCall], gradient: Tensor | None) -> None:
        if once and gradient is not None and not (transformed() or is_batch_of_gradients(gradient)):
            self._calls.append(once.pop())

    def start(self, may_search: bool) -> None:
        """Hear the calls until `stop`. A global hook looks for roots, until every weight has one."""
        self.stop()
        if self.model is not None and may_search:
            self._adopt(self.model)
        for root in self.roots:
            self._hook(root)
        if may_search and self.covered != self.weights.keys():
            self._search.enter_context(register_module_forward_pre_hook(InputHook(self._consider)))
        if self._needs_eager:
            self._hooks.enter_context(uncompiled())

    def stop(self) -> list[ModuleCall]:
        """Take all hooks off. Returns the calls that were heard."""
        self._search.close()
        self._hooks.close()
        calls = [call for call in self._calls if call.module in self.roots]
        self._calls.clear()
        self._under_way.clear()
        return calls

    def go_eager(self) -> bool:
        """No hook runs inside compiled code, so run that uncompiled while listening. Returns whether this is new."""
        is_new, self._needs_eager = not self._needs_eager, True
        return is_new

    def go_deeper(self) -> bool:
        """Pass over the roots that are not layers themselves. Returns whether there were any."""
        outer = set(self.roots) - set(self.weights.values()) - {None}
        outer = {root for root in outer if next(root.children(), None) is not None}
        self.passed_over |= outer
        self.roots = {root: held for root, held in self.roots.items() if root not in outer}
        return bool(outer)
