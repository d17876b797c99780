"""Linear maps as users have them: a function, a module or a deepinv `Physics`, with the adjoint from autograd."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprox._core.points import promote
from torchprox.linalg._autograd import gradient_of, traced
from torchprox.linalg._maps import LinearMap
from torchprox.linalg._reductions import Map, norm


def noiseless(operator: Any) -> Any:
    """The operator, or the map A of a `Physics` of deepinv, whose call would add noise."""
    return operator.A if callable(getattr(operator, "A", None)) and hasattr(operator, "noise_model") else operator


def as_real(x: Tensor) -> Tensor:
    """A complex tensor with its real and imaginary parts in a new last dim. A real one stays as it is."""
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def from_real(entries: Tensor, like: Tensor) -> Tensor:
    """The inverse of `as_real`, in the shape of `like`."""
    if not like.is_complex():
        return entries.reshape(like.shape)
    pairs = entries.reshape(*like.shape, 2)
    return torch.complex(pairs[..., 0], pairs[..., 1])


def probe_like(x: Tensor, seed: int = 0) -> Tensor:
    """Standard normal numbers like x, which are the same on every device and leave the global RNG alone."""
    source = torch.Generator("cpu").manual_seed(seed)
    return torch.randn(x.shape, generator=source, dtype=promote(x).dtype, device="cpu").to(x)


def is_linear(function: Map, like: Tensor, inner: torch.dtype = torch.float32) -> bool:
    """Whether f(2a − 3b) = 2f(a) − 3f(b) at two random points, but for rounding. A constant term fails this."""
    first, second = probe_like(like), probe_like(like, 1)
    with torch.no_grad():
        outputs = [function(point) for point in (first, second, 2 * first - 3 * second)]
    at_first, at_second, at_mix = map(promote, outputs)
    coarsest = max(torch.finfo(dtype).eps for dtype in (like.dtype, outputs[0].dtype, inner, torch.float32))
    # The square root leaves room for a map that multiplies in TF32 or in a lower dtype than its input's.
    return norm(at_mix - 2 * at_first + 3 * at_second) <= 10 * math.sqrt(coarsest) * norm(at_first)


class LinearFunction:
    """A linear function of tensors that have the shape, dtype and device of `like`, with its adjoint.

    Input and output may be complex. The adjoint is that of the real inner product, so a real input has a real one.
    `inner` is a dtype that the function rounds to on its way. With `is_checked`, it is known to be linear.
    """

    def __init__(
        self,
        function: Any,
        like: Tensor,
        name: str,
        adjoint: Map | None = None,
        inner: torch.dtype = torch.float32,
        is_checked: bool = False,
    ) -> None:
        self.forward: Map = noiseless(function)
        self.inner = inner
        if not callable(self.forward):
            raise TypeError(f"{name} must be a linear function or module, got {type(function).__name__}")
        # The graph of a linear function is the same at every point, so one forward pass serves every adjoint.
        self._input, self._output = traced(self.forward, torch.zeros_like(like))
        if not isinstance(self._output, Tensor) or not self._output.requires_grad:
            raise TypeError(f"{name} must return one tensor that is made from x by torch operations")
        self.domain, self.range = self._input.detach(), self._output.detach()
        self.adjoint: Map = adjoint or self._by_autograd
        if adjoint is None and not is_checked and not is_linear(self.forward, self.domain, inner):
            raise ValueError(f"{name} must be linear in x and draw no noise; move a constant term into the data")

    def _by_autograd(self, y: Tensor) -> Tensor:
        recording = y.requires_grad and torch.is_grad_enabled()
        return gradient_of(self._output, self._input, y.to(self.range), retain_graph=True, create_graph=recording)

    def __call__(self, x: Tensor) -> Tensor:
        return self.forward(x)

    def as_matrix(self) -> LinearMap:
        """The same map between real vectors."""
        inputs, outputs = as_real(self.domain), as_real(self.range)

        def forward(x: Tensor) -> Tensor:
            return as_real(self.forward(from_real(x, self.domain))).reshape(-1).to(x.dtype)

        def adjoint(y: Tensor) -> Tensor:
            return as_real(self.adjoint(from_real(y, self.range))).reshape(-1)

        return LinearMap((outputs.numel(), inputs.numel()), forward, adjoint, dtype=inputs.dtype, device=inputs.device)
