"""Forward hooks that sample a layer's inputs during the backward pass.

Sampling in the backward pass leaves out evaluation, and counts a checkpointed layer once. Under `torch.compile` it is
a custom op, so the graph does not break.
"""

import itertools
import math
import weakref
from typing import Any

import torch
from torch import Tensor, nn
from torch.autograd.forward_ad import unpack_dual

from torchprox._core.precision import without_autocast
from torchprox._core.private import hook_tables, is_batch_of_gradients, is_exporting, transformed
from torchprox._weights import patches
from torchprox._weights.layers import CONVOLUTIONS, TRANSPOSED, is_transposed_linear
from torchprox._weights.shards import is_sharded

ROWS = 2048  # the most rows that one layer keeps from one step
IMAGES = 8  # a convolution forms the patches of only so many times ROWS positions, from as many images as that takes
GOLDEN = (5**0.5 - 1) / 2  # rows at multiples of it spread evenly, and never fall in step with a sequence's length

_TAPS: "weakref.WeakValueDictionary[int, Tap]" = weakref.WeakValueDictionary()
_NUMBERS = itertools.count()


def _is_convolution(layer: nn.Module | None) -> bool:
    return isinstance(layer, (*CONVOLUTIONS, *TRANSPOSED))


def can_tap(layer: nn.Module | None) -> bool:
    """Whether the layer's weight multiplies the input of its `forward`, or patches of that."""
    return layer is not None and (isinstance(layer, nn.Linear) or _is_convolution(layer) or is_transposed_linear(layer))


def thinned(rows: Tensor, most: int = ROWS) -> Tensor:
    """At most so many of the rows, which lie along dim 1."""
    count = rows.shape[1]
    if count <= most:
        return rows
    stride = next(n for n in itertools.count(round(GOLDEN * count)) if math.gcd(n, count) == 1)
    return rows[:, torch.arange(most, device=rows.device) * stride % count]


def _conv_rows(layer: Any, x: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    dims = len(layer.kernel_size)
    options = {"stride": layer.stride, "padding": layer.padding, "dilation": layer.dilation}
    function: Any = patches.CONVOLUTIONS[dims - 1]
    if isinstance(layer, TRANSPOSED):
        function, options["output_padding"] = patches.TRANSPOSED[dims - 1], layer.output_padding
    if x.ndim == dims + 1:
        x, gradient = x[None], gradient[None]
    images = math.ceil(IMAGES * ROWS / max(gradient.shape[2:].numel(), 1))
    pieces = patches.patch_rows(function, x[:images], layer.kernel_size, layer.groups, options, None)
    return torch.cat([rows for rows, _ in pieces], 1), gradient[:images].movedim(1, -1)


class Tap:
    """Samples one layer, whose matrix has so many `inputs` and `outputs`, while it is `active`."""

    def __init__(self, layer: nn.Module, inputs: int, outputs: int) -> None:
        self.layer, self.sides, self.active = layer, (inputs, outputs), False
        self._taken: list[tuple[Tensor, Tensor]] = []
        number = next(_NUMBERS)
        _TAPS[number] = self
        _drop_copied_hooks(layer)
        handle = layer.register_forward_hook(_Hook(number), prepend=True)
        self.remove = weakref.finalize(self, handle.remove)  # an optimizer that is dropped takes its hooks along

    def take(self, x: Tensor, gradient: Tensor) -> None:
        """Keep some rows of one backward pass."""
        if not self.active or not x.numel():
            return
        rows = x[None]
        if _is_convolution(self.layer):
            with without_autocast(x):
                rows, gradient = _conv_rows(self.layer, x, gradient)
        if (rows.shape[2], gradient.shape[-1]) != self.sides:  # a subclass does more than multiply
            return
        self._taken.append((thinned(rows).clone(), thinned(gradient.reshape(1, -1, self.sides[1])).clone()))
        if sum(rows.shape[1] for rows, _ in self._taken) > 2 * ROWS:  # gradients are being accumulated
            self._taken = [self._joined()]

    def _joined(self) -> tuple[Tensor, Tensor]:
        rows, gradients = zip(*self._taken, strict=True)
        return thinned(torch.cat(rows, 1)), thinned(torch.cat(gradients, 1))

    def samples(self) -> tuple[Tensor, Tensor] | None:
        """The inputs as (groups, rows, inputs), and the gradients at the outputs as (1, rows, outputs)."""
        return self._joined() if self._taken else None

    def clear(self) -> None:
        """Forget the rows so far."""
        self._taken = []


def _sample(gradient: Tensor, x: Tensor, number: int) -> None:
    if (tap := _TAPS.get(number)) is not None:
        tap.take(x.detach(), gradient.detach())


@torch.library.custom_op("torchprox::sample_inputs", mutates_args=())
def _sample_in_graph(gradient: Tensor, x: Tensor, number: Tensor) -> Tensor:
    """The gradient passes through, so that the compiler cannot drop the call."""
    _sample(gradient, x, int(number))
    return gradient.clone(memory_format=torch.contiguous_format)


@_sample_in_graph.register_fake
def _(gradient: Tensor, x: Tensor, number: Tensor) -> Tensor:
    return gradient.new_empty(gradient.shape)


class _Sampled(torch.autograd.Function):
    """The identity on a layer's output. It is a copy, since the next layer may work in place."""

    @staticmethod
    def forward(ctx: Any, output: Tensor, x: Tensor, number: Any) -> Tensor:
        ctx.save_for_backward(x)
        ctx.number = number
        return output.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (x,) = ctx.saved_tensors
        if isinstance(ctx.number, Tensor):
            return _sample_in_graph(gradient, x, ctx.number), None, None
        if not (transformed() or is_batch_of_gradients(gradient)):
            _sample(gradient, x, ctx.number)
        return gradient, None, None


class _Hook:
    """It knows its tap only by number, so a copy of the model takes no statistics along. A copy of it does nothing."""

    def __init__(self, number: int | None = None) -> None:
        self.number = number
        # As a tensor the number is an input of a compiled graph, so blocks of one kind still share their graph.
        self.tensor = None if number is None else torch.tensor(number, device="cpu")

    def __reduce__(self) -> tuple[Any, ...]:
        return _Hook, ()

    def __call__(self, layer: nn.Module, args: tuple[Any, ...], output: Any) -> Tensor | None:
        compiling = torch.compiler.is_compiling()
        if self.tensor is None:
            if not compiling:
                _drop_copied_hooks(layer)
            return None
        x = args[0] if args else None
        if not (isinstance(x, Tensor) and isinstance(output, Tensor) and output.requires_grad):
            return None
        if x.is_nested or x.layout != torch.strided or is_exporting():
            return None
        if not compiling and not self._samples(output):
            return None
        if not _is_convolution(layer):
            x = x.reshape(-1, x.shape[-1])
        # Under autocast this cast is a copy, as the layer's own is, so the input may still be changed in place.
        return _Sampled.apply(output, x.detach().to(output.dtype), self.tensor if compiling else self.number)

    def _samples(self, output: Tensor) -> bool:
        """Whether the tap is active, in an ordinary forward pass."""
        tap = _TAPS.get(self.number)  # type: ignore[arg-type]
        if tap is None or not tap.active or transformed() or torch.jit.is_tracing():
            return False
        return not is_sharded(output) and unpack_dual(output).tangent is None


def _drop_copied_hooks(layer: nn.Module) -> None:
    hooks = hook_tables(layer)[1]
    for key, hook in list(hooks.items()):
        if isinstance(hook, _Hook) and hook.number is None:
            del hooks[key]
