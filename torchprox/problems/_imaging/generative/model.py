"""The two models of a restoration: the least misfit within a generator's range, and the likeliest image near it."""

import itertools
import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torchprox import sets
from torchprox._core.loop import Iterate, Loop
from torchprox._core.points import TINY, promote
from torchprox._core.result import Status
from torchprox.linalg._autograd import gradient_of, traced, with_gradient
from torchprox.problems._imaging.generative.generator import Network
from torchprox.problems._imaging.generative.layers import deviating, spreads
from torchprox.problems._imaging.generative.restarts import Loss, Search
from torchprox.problems._imaging.generative.split_ialm import NORMS, AdamVariable, multipliers, norms, rate, surprise
from torchprox.problems._imaging.generative.trust import Trust
from torchprox.problems._imaging.modules import Measure
from torchprox.solvers._methods.proximal_gradient import StepSize, apgm

LATENT_SHARE = 0.25  # of a run with layers goes to z alone, from all restarts
LATENT_RIDGE = 3.0  # the precision of the prior on z: above that of its draws, whose tails give poor images
DEVIATION = 0.4  # the prior's width at a layer as large as the image, in units of the layer's spread
LENGTH, WARM_UP, BETAS = 0.02, 10, (0.95, 0.95)  # steps once layers deviate: their length, how it rises, and memories
# What the model itself misses, in units of the measurements' spread: with z alone, and from half way on with layers.
FIRST_SLACK, LAST_SLACK = 0.3, 0.004
TRIAL_END, TIME_SHARE = 0.55, 0.7  # where total variation follows: the end of the trial, and the time before it starts
UNDRAWN = 0.1  # the share of the misfit of z alone that deviating layers are not asked to fit
GUESS = 0.7  # the share of the misfit of z alone that is taken for noise, if the noise is not given
LEVELS = {"linf": (math.sqrt(3), 0.0), "l2": (1.0, 0.5), "l1": (math.sqrt(0.5), 1.0)}
"""The norm of m draws of unit noise, of the kind that the norm stands for, is a × m^b."""

NEAR = 1.2  # a misfit within this factor of the noise's is explained by it
EXPLAINED = 0.1  # a model that misses exact measurements by less has done its part, and the pixels may do the rest
EXACT_STEPS = 400  # on the pixels, to meet exact measurements; they need no pass through the generator


@dataclass
class Restoration:
    """`y` has a row for each image, of which `informative` entries each are not zero for every image."""

    generate: Network
    measure: Measure
    y: Tensor
    informative: Tensor
    norm: str
    noise: Tensor | None
    loop: Loop
    count: int = -1  # of the passes
    seen: Tensor | None = None  # 0 for the entries of y that are hidden from the fit
    time_share: float = 1.0  # of the time limit, which the schedule spans

    def _schedule(self) -> Iterator[float]:
        """The share of the run that is done, at each pass."""
        while True:
            self.count += 1
            by_time = self.loop.seconds / max(self.time_share * self.loop.time_limit, TINY)
            yield min(1.0, max(self.count / max(self.loop.max_iter, 1), by_time))

    def _own(self, values: Tensor, rows: Tensor) -> Tensor:
        return values[(rows % len(self.y)).to(values.device)]

    def residual(self, x: Tensor, rows: Tensor) -> Tensor:
        """Of the images in these rows of a search."""
        residual = promote(self.measure(x, rows)).reshape(len(x), -1) - self._own(self.y, rows)
        return residual if self.seen is None else residual * self._own(self.seen, rows)

    def _level(self, noise: Tensor | float) -> Tensor:
        factor, power = LEVELS[self.norm]
        return noise * factor * self.informative**power

    def _search(
        self, loss: Loss, blocks: dict[str, AdamVariable], scales: dict[nn.Module, Tensor], eager: bool
    ) -> Search:
        def residual(values: dict[str, Tensor], rows: Tensor) -> tuple[Tensor, Tensor]:
            moves = {m: values[f"layer {i}"] * self._own(s, rows) for i, (m, s) in enumerate(scales.items())}
            x = deviating(moves, lambda: self.generate(values["latent"], rows))
            x = x + values["deviation"] if "deviation" in values else x
            return x, self.residual(x, rows)

        return Search(residual, loss, blocks, len(self.y), self.generate.chunk, self.generate.aligned, eager)

    @staticmethod
    def _iterate(best: dict[str, Tensor], errors: Tensor, count: int) -> Iterate:
        mean, error = torch.stack([best["misfit"].nan_to_num(math.nan, math.nan).nanmean(), errors.max()]).tolist()
        extras: dict[str, Tensor] = {name: best[name] for name in ("latent", "deviation", "misfit") if name in best}
        return Iterate(best["x"], mean, 0.0, error, merit=-count, extras=extras)

    def in_range(self, blocks: dict[str, AdamVariable]) -> Iterator[Iterate]:
        """min ‖A G(z) − y‖, down to the level of the noise."""
        duals = torch.zeros_like(self.y).repeat(len(blocks["latent"].value) // len(self.y), 1)
        sizes, level = norms(self.y, NORMS[self.norm][0])[:, 0], self._level(0.0 if self.noise is None else self.noise)
        units = sizes.repeat(len(duals) // len(sizes))

        def loss(r: Tensor, rows: Tensor, progress: float) -> dict[str, Tensor]:
            at = rows.to(r.device)
            own = duals[at]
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

    def _phase(self, start: float, end: float) -> Iterator[float]:
        """The share of this part of the schedule that is done, at each of its passes. It has at least one."""
        for passes, done in enumerate(self._schedule()):
            if done >= end and passes:
                self.count -= 1
                return
            yield min(max((done - start) / (end - start), 0.0), 1.0)

    def _latents(self, blocks: dict[str, AdamVariable], noise: Tensor) -> Generator[Iterate, None, dict[str, Tensor]]:
        """The first part of a run with layers: z alone, from all restarts. Returns each image's best."""
        blocks["latent"].ridge = LATENT_RIDGE if blocks["latent"].g is None else 0.0
        kind = "l1" if self.norm == "l1" else "l2"  # a bound means little while the model is far off
        search = self._search(self._likelihood(noise, kind, FIRST_SLACK, FIRST_SLACK), blocks, {}, eager=False)
        for errors in search.passes(((0.0, rate(p / 2), False) for p in self._phase(0.0, LATENT_SHARE)), -1.0):
            yield self._iterate(search.best, errors + math.inf, self.count)
        return search.best

    def _with_layers(
        self, blocks: dict[str, AdamVariable], best: dict[str, Tensor], scales: dict[nn.Module, Tensor], noise: Tensor
    ) -> Search:
        """A search over z and the layers' deviations, from `best`."""
        blocks = {name: replace(block, value=best[name].clone(), betas=BETAS) for name, block in blocks.items()}
        blocks["latent"].length = blocks["latent"].length / 8
        for i, scale in enumerate(scales.values()):  # each layer may change the image by as much
            ridge = max(scale[0].numel() / best["x"][0].numel() / DEVIATION**2, 1.0)
            value = best.get(f"layer {i}", scale.new_zeros(scale.shape)).clone()
            blocks[f"layer {i}"] = AdamVariable(value, LENGTH, None, ridge, BETAS)
        return self._search(self._likelihood(noise, self.norm, FIRST_SLACK, LAST_SLACK), blocks, scales, eager=False)

    @staticmethod
    def _rates(shares: Iterator[float]) -> Iterator[tuple[float, float, bool]]:
        return ((p, min(1.0, k / WARM_UP) * (1 - p), p <= 0.5) for k, p in enumerate(shares, 1))

    def _scales(self, modules: list[nn.Module], best: dict[str, Tensor]) -> dict[nn.Module, Tensor]:
        return dict(zip(modules, spreads(modules, lambda: self.generate.in_chunks(best["latent"])), strict=True))

    def near_range(self, blocks: dict[str, AdamVariable], modules: list[nn.Module], exact: bool) -> Iterator[Iterate]:
        """The most probable z and deviations. With `exact`, the pixels then move as far as the measurements need."""
        noise = self.y.real.new_zeros(len(self.y)) if self.noise is None else self.noise
        best = yield from self._latents(blocks, noise)
        noise = GUESS * best["rms"] if self.noise is None else noise
        search = self._with_layers(blocks, best, self._scales(modules, best), noise)
        late = ((p - LATENT_SHARE) / (1 - LATENT_SHARE) for p in self._schedule())
        for errors in search.passes(self._rates(late), self.loop.tol):
            point = self._iterate(search.best, errors, self.count)
            if exact and (point.error <= self.loop.tol or self.count >= self.loop.max_iter):
                moved, sizes = self._consistent(search.best), norms(self.y, NORMS[self.norm][0])[:, 0].clamp(min=TINY)
                left = (moved["misfit"] / sizes).where(search.best["misfit"] <= EXPLAINED * sizes, math.inf)
                point = self._iterate(search.best | moved, errors.minimum(left), self.count)
            point.extras["noise"] = noise
            yield point

    def with_variation(
        self, blocks: dict[str, AdamVariable], modules: list[nn.Module], trust: Trust
    ) -> Iterator[Iterate]:
        """`near_range` on the trial's data and then on all, and last total variation around the fit."""
        self.y, self.seen, self.time_share = trust.trial_y.flatten(1), trust.seen.flatten(1), TIME_SHARE
        best = yield from self._latents(blocks, trust.data.level)
        scales = self._scales(modules, best)
        # What the generator cannot draw counts as noise, which it must not chase. Total variation fits that part.
        noise = torch.hypot(trust.data.level, UNDRAWN * (best["rms"] ** 2 - trust.data.level**2).clamp(min=0).sqrt())
        search = self._with_layers(blocks, best, scales, noise)
        for errors in search.passes(self._rates(self._phase(LATENT_SHARE, TRIAL_END)), -1.0):
            yield self._iterate(search.best, errors + math.inf, self.count)
        trust.judge(search.best["x"])

        self.y, self.seen = trust.data.y.flatten(1), None
        search = self._with_layers(blocks, search.best, scales, noise)
        for errors in search.passes(self._rates(self._phase(TRIAL_END, 1.0)), -1.0):
            if self.count < self.loop.max_iter:
                yield self._iterate(search.best, errors + math.inf, self.count)
        solved = trust.completed(search.best["x"])
        x = solved.x.to(search.best["x"].dtype)
        point = self._iterate(search.best | {"x": x}, errors.new_tensor([solved.error]), self.count + 1)
        point.extras["trust"], point.status = trust.share, Status.STALLED
        yield point

    def _consistent(self, best: dict[str, Tensor]) -> dict[str, Tensor]:
        """Gradient steps on the pixels, within the generator's bounds. The true image meets both, so for a linear
        operator they lead nearer to it."""
        rows, x, order = torch.arange(len(self.y), device="cpu"), promote(best["x"]), NORMS[self.norm][0]
        low, high = self.generate.pixel_range(best["latent"]) if "deviation" not in best else (None, None)
        weights = 1 / norms(self.y, 2).clamp(min=TINY).mean().square()

        def residual(x: Tensor) -> Tensor:
            return self.residual(x.to(best["x"].dtype), rows)

        if best["misfit"].isfinite().all() and not x.is_complex():
            oracle = with_gradient(lambda x: weights * norms(residual(x), 2).square().sum())
            steps = itertools.islice(apgm(oracle, x, sets.Box(low, high), StepSize()), EXACT_STEPS)
            for x, *_ in itertools.takewhile(lambda _: not self.loop.expired(), steps):  # noqa: B007, B020
                continue
        return {"x": x.to(best["x"].dtype), "misfit": norms(residual(x), order)[:, 0]}
