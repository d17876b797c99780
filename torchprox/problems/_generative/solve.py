"""Inverse problems with a generative prior: problem (71) of Sahin et al., for any measurements and three norms."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.operator import Operator, check_operator
from torchprox._core.points import TINY, promote
from torchprox._core.result import Status
from torchprox.linalg._autograd import leaf_of, recorded, traced
from torchprox.linalg._data import data
from torchprox.problems._generative.modules import EvalMode, Map, by_rows, weight_of
from torchprox.results import InverseResult
from torchprox.solvers._methods.split_ialm import NORMS, Block, multipliers, norms, rate
from torchprox.solvers._run.loop import Callback, Iterate, Loop, normal
from torchprox.solvers._run.loop import generator as seeded

DEVIATION_STEP = 0.01  # a deviation's first steps, as a share of the images' range
TOL = 1e-4  # far below the misfit of any real image


@dataclass
class _Search:
    """Every restart of every image, a row each: row i stands for image i mod n."""

    generate: Map
    measure: Any
    y: Tensor
    blocks: dict[str, Block]
    norm: str
    chunk: int

    def _pass(self, rows: slice, target: Tensor, duals: Tensor, progress: float) -> list[Tensor]:
        """x, the misfit, its gap, and the gradient of each block, from one pass forward and one back."""

        def forward() -> tuple[list[Tensor], Tensor, Tensor]:
            leaves = [leaf_of(block.value[rows]) for block in self.blocks.values()]
            x = sum(leaves[1:], self.generate(leaves[0]))
            return leaves, x, promote(self.measure(x, rows.start)).reshape(len(x), -1)

        leaves, x, measured = recorded(forward)
        w, misfit, gap = multipliers(measured.detach() - target[rows], duals[rows], self.norm, progress)
        return [x.detach(), misfit, gap, *torch.autograd.grad(measured, leaves, w)]

    def steps(self, loop: Loop) -> Iterator[Iterate]:
        """After each pass, the best point that each image has had."""
        n, count = len(self.y), len(self.blocks["latent"].value)
        target, images = self.y.repeat(count // n, 1), torch.arange(n, device=self.y.device)
        duals, best = torch.zeros_like(target), dict[str, Tensor]()
        for k in itertools.count():
            progress = min(1.0, max(k / max(loop.max_iter, 1), loop.seconds / max(loop.time_limit, TINY)))
            chunks = [slice(i, i + self.chunk) for i in range(0, count, self.chunk)]
            parts = [self._pass(rows, target, duals, progress) for rows in chunks]
            x, misfit, gap, *grads = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
            if k == 0:  # the size of the data, or of the first misfit if the data is zero
                unit = torch.where(target.any(1), norms(target, NORMS[self.norm][0])[:, 0], misfit).clamp(min=TINY)
            found, value = {"x": x, "misfit": misfit}, misfit
            for (name, block), grad in zip(self.blocks.items(), grads, strict=True):
                found[name], value = block.value, value + block.penalty()
                gap = gap + block.step(grad, rate(progress))
            found |= {"value": value.nan_to_num(math.inf, math.inf), "error": gap.minimum(value.abs()) / unit}
            rows = found["value"].view(-1, n).argmin(0) * n + images
            found = {name: t[rows] for name, t in found.items()}
            better = found["value"] <= best.get("value", math.inf)
            best = {
                name: torch.where(better.view(-1, *[1] * (t.ndim - 1)), t, best.get(name, t))
                for name, t in found.items()
            }
            figures = torch.stack(
                [best["misfit"].nan_to_num(math.nan, math.nan).nanmean(), best["error"].nan_to_num(0.0, math.inf).max()]
            )
            mean, error = figures.tolist()
            point = Iterate(best["x"], mean, 0.0, error, merit=-k)
            point.extras = {name: best[name] for name in (*self.blocks, "misfit")}
            yield point


def _starts(z0: Any, shape: tuple[int, ...], restarts: int, like: Tensor, source: torch.Generator) -> Tensor:
    starts = normal(like.new_empty(restarts, len(like), *shape), source)
    if z0 is not None:
        z0 = data(z0, "z0", like=like)
        if z0.ndim == starts.ndim and z0.shape[1:] == starts.shape[1:]:
            starts = z0.clone()
        elif z0.shape in (shape, starts.shape[1:]):
            starts[0] = z0
        else:
            raise ValueError(f"z0 must have the shape {tuple(starts.shape[1:])}, got {tuple(z0.shape)}")
    return starts.flatten(0, 1)


def _first_images(eval_mode: EvalMode, generator: Map, z: Tensor, dtypes: list[torch.dtype]) -> tuple[Tensor, Any]:
    """G(z), and the first of `dtypes` that the generator takes."""
    for dtype in dtypes:
        try:
            x = traced(lambda z: eval_mode.first_call(generator, z), z.to(dtype))[1]
        except RuntimeError as error:
            failure = error
            continue
        if not isinstance(x, Tensor) or not x.requires_grad or x.shape[:1] != z.shape[:1]:
            raise ValueError("generator must return a tensor with an image for each latent, made by torch operations")
        return x.detach(), dtype
    raise ValueError(f"generator fails on a batch of latent_shape={tuple(z.shape[1:])}: {failure}") from failure


def generative_inverse(
    generator: Map,
    y: Any,
    latent_shape: int | tuple[int, ...],
    operator: Map | None = None,
    norm: str = "linf",
    *,
    restarts: int = 4,
    z0: Any = None,
    prox: Operator | None = None,
    deviation: Operator | None = None,
    lr: float = 0.12,
    chunk: int = 256,
    tol: float | None = None,
    max_iter: int = 500,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> InverseResult:
    """For each yᵢ of a batch, minimize ‖operator(G(z)) − yᵢ‖ over z, in the norm "linf", "l2" or "l1".

    `x`, `latent` and `objective` hold each image's best G(z), z and misfit. An iteration is one pass through the
    generator and back. The schedule spans `max_iter` or `time_limit`, whichever ends first. `stationarity` is the
    largest, over the images, of the first-order gain that is left or the misfit itself, relative to ‖yᵢ‖. It need not
    vanish at the kinks of a ReLU generator. An image with a NaN gets a NaN misfit, and the status is then "nonfinite".

    Args:
        generator: A module or a function of a batch of latents. It runs in eval mode and is handed back unchanged.
        y: A batch of measurements.
        latent_shape: That of one z.
        operator: A differentiable function of a batch of images, such as `nn.Inpaint(mask)`.
        norm: "linf", "l2" or "l1".
        restarts: Standard normal starts for each image.
        z0: A latent for each image, which replaces the first start, or all starts as (restarts, images, …).
        prox: A set or a penalty on one latent. A penalty is added to the misfit, and is not part of `objective`.
        deviation: A set or a penalty, such as `sets.Sparse(20)`, on a further term: `x` is then G(z) + `deviation`.
        lr: The first steps' length in each entry of z.
        chunk: The most latents in one call of the generator, which bounds the memory.
        tol: What the figures have to meet. By default 1e-4.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        An `InverseResult`.

    Examples:
        >>> generator, y = lambda z: z.expand(-1, 3), torch.tensor([[0.0, 0.0, 2.0]])
        >>> tp.problems.generative_inverse(generator, y, 1, tol=1e-2).x.round(decimals=1)
        tensor([[1., 1., 1.]])
    """
    loop = Loop("generative_inverse", tol, max_iter, time_limit, callback, progress)
    for name, function in (("generator", generator), ("operator", operator or generator)):
        if not callable(function):
            raise TypeError(f"{name} must be a module or a function, got {type(function).__name__}")
    checks.choice(norm, "norm", NORMS)
    restarts, chunk = checks.integer(restarts, "restarts", 1), checks.integer(chunk, "chunk", 1)
    weight, y, lr = weight_of(generator), data(y, "y", finite=False), checks.number(lr, "lr", strict=True)
    if y.ndim < 2 or y.numel() == 0:
        raise ValueError(f"y must be a batch of measurements, as y[None] is for one, got shape {tuple(y.shape)}")
    y = y if weight is None else y.to(weight.device, promote(weight).dtype)
    loop.default_tol(y.dtype, TOL)
    starts = _starts(z0, checks.shape(latent_shape, "latent_shape"), restarts, y, seeded(seed))
    blocks = {"latent": Block(starts, lr, None if prox is None else check_operator(prox, "prox"))}
    dtypes = [y.dtype, torch.float32, torch.float64] if weight is None else [weight.dtype]

    def finish(result: InverseResult) -> None:
        result.objective = result.extras.pop("misfit")
        lost = ~result.objective.isfinite()
        result.x = result.x.masked_fill(lost.view(-1, *[1] * (result.x.ndim - 1)), math.nan)
        result.extras["latent"] = result.latent.to(dtype)
        result.status = Status.NONFINITE if lost.any() else result.status

    with EvalMode(y.device) as eval_mode, torch.no_grad():
        some, dtype = _first_images(eval_mode, generator, blocks["latent"].value[: min(len(y), chunk)], dtypes)
        images = some.nan_to_num()[torch.arange(len(y), device=y.device) % len(some)]
        measured = images if operator is None else eval_mode.first_call(operator, images)
        if measured.shape != y.shape:
            raise ValueError(f"y must have the measurements' shape, {tuple(measured.shape)}, got {tuple(y.shape)}")
        measure = (lambda x, first: x) if operator is None else by_rows(operator, images, measured)
        if deviation is not None:
            zeros = images.new_zeros(len(starts), *images.shape[1:])
            length = DEVIATION_STEP * (images.max() - images.min())
            blocks["deviation"] = Block(zeros, length, check_operator(deviation, "deviation"))
        search = _Search(lambda z: generator(z.to(dtype)), measure, y.flatten(1), blocks, norm, chunk)
        return loop.run(InverseResult, search.steps(loop), finish)
