"""A user's generator as a function of rows, whatever it takes, returns or draws."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.iterate import user_level
from torchprox._core.points import split
from torchprox.linalg._autograd import traced
from torchprox.linalg._functions import probe_like
from torchprox.priors import latent_shapes
from torchprox.problems._imaging.modules import EvalMode, agree, weight_of

FIELDS = "sample", "reconstruction", "images", "pixel_values", "logits"  # where output objects keep their images
MEMORY, MOST_ROWS = 3e8, 256  # bytes that one pass may save for its way back, and rows beyond which nothing is gained
FAR, TIES = 1e3, 0.01  # latents this many times as long drive a bounded output to its ends, in this share of entries
FAILURES = RuntimeError, IndexError, AssertionError


def _images(output: Any) -> Any:
    if isinstance(output, (Tensor, tuple, list)):
        return output if isinstance(output, Tensor) or not output else output[0]
    fields = dict(output) if isinstance(output, Mapping) else getattr(output, "__dict__", {})
    tensors = {key: value for key, value in fields.items() if isinstance(value, Tensor)}
    return next((tensors[key] for key in (*FIELDS, *tensors) if key in tensors), None)


def _conditions(condition: Any, like: Tensor) -> list[Tensor]:
    parts = checks.listed(condition)
    for part in parts:
        if not isinstance(part, Tensor):
            raise TypeError(f"condition must be a tensor or a tuple of tensors, got {type(part).__name__}")
        if part.shape[:1] != like.shape[:1]:
            raise ValueError(f"condition must have a row for each of the {len(like)} images, got {tuple(part.shape)}")
    return [part.detach().to(like.device) for part in parts]


class InRange(NamedTuple):
    """shift + scale × G. It wraps no module, so that G's layers keep their names."""

    G: Any
    scale: float = 1.0
    shift: float = 0.0

    @classmethod
    def between(cls, G: Any, drawn: tuple[float, float], wanted: tuple[float, float]) -> "InRange":
        """From the range that G draws to another."""
        scale = (wanted[1] - wanted[0]) / (drawn[1] - drawn[0])
        return cls(G, scale, wanted[0] - scale * drawn[0])


class Network:
    """G(z, *condition) on rows of a search, with a latent for each image in `z` to try it on.

    It is `aligned` if a row's image depends on its place in the batch, through a random draw or through the function's
    own data. Each pass then has to hold the same rows.
    """

    def __init__(
        self,
        rescaled: InRange,
        shapes: list[tuple[int, ...]],
        condition: Any,
        z: Tensor,
        dtypes: list[torch.dtype],
        chunk: int | None,
        modes: EvalMode,
        seed: int,
    ) -> None:
        self.function, self.scale, self.shift = rescaled
        self.conditions, self.count = _conditions(condition, z), len(z)
        self.seed: int | None = None
        self.shapes = shapes
        modes.hold(self.function)
        rows, saved = self._first_call(z, dtypes, modes)
        self.chunk = chunk or max(int(min(MEMORY * rows / max(saved, 1), MOST_ROWS)), 1 if rows <= 2 else rows)
        self.aligned = self._is_random(z[:rows], seed) or self._depends_on_place(z)

    def __call__(self, z: Tensor, rows: Tensor | None = None) -> Tensor:
        at = (torch.arange(len(z), device="cpu") if rows is None else rows) % self.count
        if self.seed is not None:
            source = torch.cuda.default_generators[z.device.index] if z.is_cuda else torch.default_generator
            torch.default_generator.manual_seed(source.manual_seed(self.seed).initial_seed())
        x = _images(self.function(*self.latents(z), *(part[at.to(part.device)] for part in self.conditions)))
        return x if (self.scale, self.shift) == (1, 0) or x is None else self.shift + self.scale * x

    def latents(self, z: Tensor) -> list[Tensor]:
        """The generator's arguments, which z holds end to end if they are several."""
        if len(self.shapes) == 1:
            return [z.to(self.dtype)]
        parts = split(z.to(self.dtype), list(map(math.prod, self.shapes)), 1)
        return [part.unflatten(1, shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def _first_call(self, z: Tensor, dtypes: list[torch.dtype], modes: EvalMode) -> tuple[int, int]:
        """Find a dtype and a number of rows that work. Returns that number, and the bytes that autograd saved."""
        sizes: list[int] = []

        def note(tensor: Tensor) -> Tensor:
            sizes.append(0 if tensor.is_leaf else tensor.nbytes)
            return tensor.detach()

        failure: Any = "it must return a tensor with an image for each latent, made by torch operations"
        for rows, self.dtype in ((rows, dtype) for rows in sorted({min(len(z), 2), len(z)}) for dtype in dtypes):
            sizes.clear()
            try:
                with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
                    x = traced(lambda z: modes.first_call(self, z), z[:rows])[1]
            except FAILURES as error:
                failure = error
                continue
            if isinstance(x, Tensor) and x.requires_grad and x.shape[:1] == (rows,):
                return rows, sum(sizes)
        raise ValueError(f"generator fails on a batch of latent_shape={tuple(z.shape[1:])}: {failure}")

    def _is_random(self, z: Tensor, seed: int) -> bool:
        if agree(self(z), self(z)):
            return False
        self.seed = seed
        if not agree(self(z), self(z)):
            raise ValueError("generator draws random numbers that torch.manual_seed does not fix; turn its noise off")
        pieces = f", on {self.chunk} latents at a time" * (self.chunk < self.count)
        message = f"generator draws random numbers; the draw is fixed to that after torch.manual_seed({seed}){pieces}"
        warnings.warn(message, stacklevel=user_level())
        return True

    def _depends_on_place(self, z: Tensor) -> bool:
        """As with labels that a function closes over. It can then run only on all of the images at once."""
        rows = torch.arange(max(2, min(self.count, self.chunk)), device="cpu")
        probe, more = z[rows % self.count], rows.roll(1) if len(rows) >= self.chunk else torch.cat([rows[-1:], rows])
        try:
            if agree(self(probe[more], more), self(probe, rows)[more]):
                return False
        except FAILURES:
            pass
        if self.chunk < self.count:
            raise ValueError(
                "generator must treat each latent alike, and this one depends on the place in the batch; "
                "give labels or other data for each image as condition="
            )
        return True

    def in_chunks(self, z: Tensor) -> Tensor:
        """The images of one latent for each."""
        rows = torch.arange(len(z), device="cpu")
        return torch.cat([self(*pair) for pair in zip(split(z, self.chunk), split(rows, self.chunk), strict=True)])

    def pixel_range(self, z: Tensor) -> tuple[float | None, float | None]:
        """The ends at which the output saturates, as after a sigmoid or a tanh, or None for each where it does not."""
        x = torch.cat([self(sign * FAR * z[: self.chunk]) for sign in (1, -1)])
        low, high = (float(end) if (x == end).float().mean() >= TIES else None for end in (x.min(), x.max()))
        return (None, None) if low == high else (low, high)


def saturation(
    function: Any, latent_shape: Any, condition: Any, like: Tensor, modes: EvalMode
) -> tuple[float, float] | None:
    """The range of a generator whose output saturates at both ends, for a batch such as `like`."""
    weight, shapes = weight_of(function), latent_shapes(latent_shape)
    z = probe_like(like.new_empty(len(like), *(shapes[0] if len(shapes) == 1 else [sum(map(math.prod, shapes))])))
    dtypes = [like.dtype, torch.float32, torch.float64] if weight is None else [weight.dtype]
    with warnings.catch_warnings(action="ignore"):  # the run itself says so if the generator is random
        z = z if weight is None else z.to(weight.device)
        low, high = Network(InRange(function), shapes, condition, z, dtypes, None, modes, 0).pixel_range(z)
    return None if low is None or high is None else (low, high)
