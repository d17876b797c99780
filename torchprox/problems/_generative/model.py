"""The two models of a restoration: the least misfit within a generator's range, and the likeliest image near it."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchprox import sets
from torchprox._core.points import TINY, promote
from torchprox.linalg._autograd import gradient_of, traced, with_gradient
from torchprox.problems._generative.generator import Generator
from torchprox.problems._generative.layers import deviating, spreads
from torchprox.problems._generative.modules import Measure
from torchprox.solvers._methods.proximal_gradient import StepSize, apgm
from torchprox.solvers._methods.restarts import Loss, Search
from torchprox.solvers._methods.split_ialm import NORMS, Block, multipliers, norms, rate, surprise
from torchprox.solvers._run.loop import Iterate, Loop

LATENT_SHARE = 0.25  # of a run with layers goes to z alone, from all restarts
LATENT_RIDGE = 3.0  # the precision of the prior on z: above that of its draws, whose tails give poor images
DEVIATION = 0.4  # the prior's width at a layer as large as the image, in units of the layer's spread
LENGTH, WARM_UP, BETAS = 0.02, 10, (0.95, 0.95)  # steps once layers deviate: their length, how it rises, and memories
# What the model itself misses, in units of the measurements' spread: with z alone, and from half way on with layers.
FIRST_SLACK, LAST_SLACK = 0.3, 0.004
GUESS = 0.7  # the share of the misfit of z alone that is taken for noise, if the noise is not given
LEVELS = {"linf": (math.sqrt(3), 0.0), "l2": (1.0, 0.5), "l1": (math.sqrt(0.5), 1.0)}
"""The norm of m draws of unit noise, of the kind that the norm stands for, is a × m^b."""

NEAR = 1.2  # a misfit within this factor of the noise's is explained by it
EXPLAINED = 0.1  # a model that misses exact measurements by less has done its part, and the pixels may do the rest
EXACT_STEPS = 400  # on the pixels, to meet exact measurements; they need no pass through the generator


@dataclass
class Restoration:
    """`y` has a row for each image, of which `informative` entries each are not zero for every image."""

    generate: Generator
    measure: Measure
    y: Tensor
    informative: Tensor
    norm: str
    noise: float | None
    loop: Loop
    count: int = -1  # of the passes

    def _schedule(self) -> Iterator[float]:
        """The share of the run that is done, at each pass."""
        while True:
            self.count += 1
            yield min(
                1.0, max(self.count / max(self.loop.max_iter, 1), self.loop.seconds / max(self.loop.time_limit, TINY))
            )

    def _own(self, values: Tensor, rows: Tensor) -> Tensor:
        return values[(rows % len(self.y)).to(values.device)]

    def _residual(self, x: Tensor, rows: Tensor) -> Tensor:
        return promote(self.measure(x, rows)).reshape(len(x), -1) - self._own(self.y, rows)

    def _level(self, noise: Tensor | float) -> Tensor:
        factor, power = LEVELS[self.norm]
        return noise * factor * self.informative**power

    def _search(self, loss: Loss, blocks: dict[str, Block], scales: dict[nn.Module, Tensor], eager: bool) -> Search:
        def residual(values: dict[str, Tensor], rows: Tensor) -> tuple[Tensor, Tensor]:
            moves = {m: values[f"layer {i}"] * self._own(s, rows) for i, (m, s) in enumerate(scales.items())}
            x = deviating(moves, lambda: self.generate(values["latent"], rows))
            x = x + values["deviation"] if "deviation" in values else x
            return x, self._residual(x, rows)

        return Search(residual, loss, blocks, len(self.y), self.generate.chunk, self.generate.aligned, eager)

    @staticmethod
    def _iterate(best: dict[str, Tensor], errors: Tensor, count: int) -> Iterate:
        mean, error = torch.stack([best["misfit"].nan_to_num(math.nan, math.nan).nanmean(), errors.max()]).tolist()
        extras: dict[str, Tensor] = {name: best[name] for name in ("latent", "deviation", "misfit") if name in best}
        return Iterate(best["x"], mean, 0.0, error, merit=-count, extras=extras)

    def in_range(self, blocks: dict[str, Block]) -> Iterator[Iterate]:
        """min ‖A G(z) − y‖, down to the level of the noise."""
        duals = torch.zeros_like(self.y).repeat(len(blocks["latent"].value) // len(self.y), 1)
        sizes, level = norms(self.y, NORMS[self.norm][0])[:, 0], self._level(self.noise or 0.0)
        units = sizes.repeat(len(duals) // len(sizes))

        def loss(r: Tensor, rows: Tensor, progress: float) -> dict[str, Tensor]:
            own = duals[at := rows.to(r.device)]
            w, misfit, gap = multipliers(r, own, self.norm, progress)
            duals[at], units[at] = own, units[at].where(units[at] > 0, misfit.clamp(min=TINY))  # for y = 0, the first
            enough = misfit <= self._own(level, rows)
            return {"w": w, "value": misfit, "misfit": misfit, "gap": gap, "unit": units[at], "enough": enough}

        search = self._search(loss, blocks, {}, eager=True)
        for errors in search.passes(((p, rate(p), False) for p in self._schedule()), self.loop.tol):
            yield self._iterate(search.best, errors, self.count)

    def _likelihood(self, noise: Tensor, norm: str, first: float, last: float) -> Loss:
        spread = self.y.std(1, correction=0)
        spread = spread.where(spread > 0, self.y.abs().mean(1)).maximum(noise)
        spread = spread.where(spread > 0, 1.0)
        level = NEAR * self._level((noise**2 + (last * spread) ** 2).sqrt())

        def loss(r: Tensor, rows: Tensor, progress: float) -> dict[str, Tensor]:
            slack = self._own(spread, rows)[:, None] * last * (first / last) ** max(0.0, 1 - 2 * progress)
            leaf, value = traced(lambda r: surprise(r, self._own(noise, rows)[:, None], slack, norm), r)
            misfit, w = norms(r, NORMS[self.norm][0])[:, 0], gradient_of(value, leaf, torch.ones_like(value))
            found = {"w": w, "value": value.detach(), "misfit": misfit, "gap": torch.zeros_like(misfit)}
            found["rms"] = norms(r, 2)[:, 0] / self._own(self.informative, rows).sqrt()
            return found | {"unit": self._own(self.informative, rows), "enough": misfit <= self._own(level, rows)}

        return loss

    def near_range(self, blocks: dict[str, Block], modules: list[nn.Module], exact: bool) -> Iterator[Iterate]:
        """The most probable z and deviations. With `exact`, the pixels then move as far as the measurements need."""
        noise = self.y.real.new_full((len(self.y),), self.noise or 0.0)
        blocks["latent"].ridge = LATENT_RIDGE if blocks["latent"].g is None else 0.0
        kind = "l1" if self.norm == "l1" else "l2"  # a bound means little while the model is far off
        search = self._search(self._likelihood(noise, kind, FIRST_SLACK, FIRST_SLACK), blocks, {}, eager=False)
        early = itertools.takewhile(lambda p: p < LATENT_SHARE or not self.count, self._schedule())
        for errors in search.passes(((0.0, rate(p / LATENT_SHARE / 2), False) for p in early), -1.0):
            yield self._iterate(search.best, errors + math.inf, self.count)
        best, self.count = search.best, self.count - 1
        noise = GUESS * best["rms"] if self.noise is None else noise
        scales = dict(zip(modules, spreads(modules, lambda: self.generate.in_chunks(best["latent"])), strict=True))
        blocks = {name: replace(block, value=best[name], betas=BETAS) for name, block in blocks.items()}
        blocks["latent"].length = blocks["latent"].length / 8
        for i, scale in enumerate(scales.values()):  # each layer may change the image by as much
            ridge = max(scale[0].numel() / best["x"][0].numel() / DEVIATION**2, 1.0)
            blocks[f"layer {i}"] = Block(scale.new_zeros(scale.shape), LENGTH, None, ridge, BETAS)
        search = self._search(self._likelihood(noise, self.norm, FIRST_SLACK, LAST_SLACK), blocks, scales, eager=False)
        late = enumerate(((p - LATENT_SHARE) / (1 - LATENT_SHARE) for p in self._schedule()), 1)
        schedule = ((p, min(1.0, k / WARM_UP) * (1 - p), p <= 0.5) for k, p in late)
        for errors in search.passes(schedule, self.loop.tol):
            point = self._iterate(search.best, errors, self.count)
            if exact and (point.error <= self.loop.tol or self.count >= self.loop.max_iter):
                moved, sizes = self._consistent(search.best), norms(self.y, NORMS[self.norm][0])[:, 0].clamp(min=TINY)
                left = (moved["misfit"] / sizes).where(search.best["misfit"] <= EXPLAINED * sizes, math.inf)
                point = self._iterate(search.best | moved, errors.minimum(left), self.count)
            yield point

    def _consistent(self, best: dict[str, Tensor]) -> dict[str, Tensor]:
        """Gradient steps on the pixels, within the generator's bounds. The true image meets both, so for a linear
        operator they lead nearer to it."""
        rows, x, order = torch.arange(len(self.y), device="cpu"), promote(best["x"]), NORMS[self.norm][0]
        low, high = self.generate.pixel_range(best["latent"]) if "deviation" not in best else (None, None)
        weights = 1 / norms(self.y, 2).clamp(min=TINY).mean().square()

        def residual(x: Tensor) -> Tensor:
            return self._residual(x.to(best["x"].dtype), rows)

        if best["misfit"].isfinite().all() and not x.is_complex():
            oracle = with_gradient(lambda x: weights * norms(residual(x), 2).square().sum())
            steps = itertools.islice(apgm(oracle, x, sets.Box(low, high), StepSize()), EXACT_STEPS)
            for x, *_ in itertools.takewhile(lambda _: not self.loop.expired(), steps):  # noqa: B007, B020
                continue
        return {"x": x.to(best["x"].dtype), "misfit": norms(residual(x), order)[:, 0]}
