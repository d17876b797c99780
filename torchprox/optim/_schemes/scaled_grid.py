"""Latent weights for grids that have a scale for each group."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchprox._core.branchless import negated, only_if, overwritten, select
from torchprox._core.fusion import Pass
from torchprox._core.iterate import has_values
from torchprox._core.points import TINY, promote, work_dtype
from torchprox._parameters.batches import on_device_of
from torchprox._parameters.saliency import Memory
from torchprox._parameters.shards import gathered, is_sharded, joined, local, shard
from torchprox.functional._grids import Grids, from_groups, has_halves, in_groups, recover, search, short
from torchprox.optim._schemes.base import Gradients
from torchprox.optim._schemes.latent_grid import LatentGrid, blended, follow

PERIOD = 5  # steps between two refits of a scale; one that lags behind by more starts to ring
FIXED_CODES = 0.98  # the share of the run from which only the scales train
SCALE_GAIN = 3.0, 1.0  # how many times a scale's own change is added again, in runs of short and of long steps
LARGEST_GAIN = 0.5  # in steps of the group; a faster scale would ring, since it is refitted only now and then
LARGEST_STRETCH = 0.1  # of a group in one refit

# The passes take a group in each row, the hidden weights w and the latent ones z, and the fields of `Grids`.


@Pass
def _follow_and_show(
    w: Tensor, z: Tensor, scale: Tensor, lowest: Tensor, top: int, halves: bool, gain: Tensor, share: Tensor
) -> None:
    latent = follow(w, z, gain)
    w.copy_(blended(latent, Grids(scale, lowest, top, halves).nearest(latent), share))


@Pass
def _refit(w: Tensor, z: Tensor, scale: Tensor, lowest: Tensor, top: int, halves: bool, gain: Tensor | None) -> None:
    """A scale follows the mean of its entries' steps, which is far less than a step of its own would be.

    So with a `gain`, each group is also stretched by a multiple of that mean, which leaves its codes as they are.
    """
    latent, grids = promote(z), Grids(scale, lowest, top, halves)
    fitted = grids.best_scale(latent)
    if gain is not None:
        move, rounded = promote(w) - latent, grids.nearest(latent)
        length = torch.linalg.vector_norm(move, dim=1, keepdim=True) + TINY
        size = torch.linalg.vector_norm(rounded, dim=1, keepdim=True) + TINY
        cosine = (move * rounded).sum(1, keepdim=True) / length / size
        change = (gain * cosine).clamp(-LARGEST_GAIN, LARGEST_GAIN) * PERIOD * length / size
        stretch = 1 + change.clamp(-LARGEST_STRETCH, LARGEST_STRETCH)
        w.mul_(stretch)
        z.mul_(stretch)
        fitted = fitted * stretch
    scale.copy_(short(fitted, w.dtype))


def _along_codes(x: Tensor, z: Tensor, grids: Grids) -> tuple[Tensor, Tensor]:
    """The codes in units of the scale, and the multiple of them that is nearest to each group of x."""
    steps = grids.steps(promote(z))
    return steps, (x * steps).sum(1, True) / steps.square().sum(1, True).clamp(min=TINY)


@Pass
def _on_codes(g: Tensor, z: Tensor, scale: Tensor, lowest: Tensor, top: int, halves: bool) -> Tensor:
    """The part of the gradient that moves the scales."""
    steps, slope = _along_codes(g, z, Grids(scale, lowest, top, halves))
    return (steps * slope).to(g.dtype)


@Pass
def _follow_codes(w: Tensor, z: Tensor, scale: Tensor, lowest: Tensor, top: int, halves: bool, sparse: bool) -> None:
    """Put w and z on the multiple of the codes that is nearest to w. If `sparse`, w's zeros stay."""
    steps, multiple = _along_codes(w, z, Grids(scale, lowest, top, halves))
    z.copy_((steps * (w != 0) if sparse else steps) * multiple)
    w.copy_(z)
    scale.copy_(short(multiple.abs(), w.dtype))  # one that has crossed zero flips its codes


class ScaledLatentGrid(LatentGrid):
    """Grids with a scale for each group. A scale is state, and follows its latent weights by least squares.

    Codes keep flipping under a straight-through gradient, and scales do not come to rest where the loss wants them. So
    the run ends with fixed codes, and the inner optimizer gets only the part of the gradient that moves the scales.
    """

    _is_on_codes: Any = False  # whether the latent weights are multiples of their codes

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert self.space.scaled_grid is not None
        self._shape, self._sites = self.space.scaled_grid, dict(zip(self.weights, self.constraint.sites, strict=True))
        self._widths = {w: site.rows(torch.empty(w.shape, device="meta")).shape[-1] for w, site in self._sites.items()}

    def _groups(self, w: Tensor, value: Tensor) -> Tensor:
        rows = self._sites[w].rows(gathered(value.detach()))
        return in_groups(rows.contiguous(), self._shape.group, repeats=has_halves(self._shape.lowest))

    def _as_weight(self, w: Tensor, groups: Tensor) -> Tensor:
        return shard(self._sites[w].from_rows(from_groups(groups, self._widths[w]), w.shape), w)

    @contextmanager
    def _in_groups(self, w: Tensor, *values: Tensor) -> Iterator[list[Tensor]]:
        """`_groups` of each value, for a pass that writes into them."""
        found = [self._groups(w, value) for value in values]
        yield found
        for value, groups in zip(values, found, strict=True):
            is_copy = self._sites[w].swap or is_sharded(value) or not value.is_contiguous()
            if is_copy or groups.numel() > value.numel():
                value.copy_(self._as_weight(w, groups))

    def blanks(self) -> Memory:
        found = super().blanks()
        for w in self.weights:
            count = len(self._groups(w, torch.empty(w.shape, device="meta")))
            for name in ("scale", "lowest"):
                found[w, name] = torch.zeros(count, 1, dtype=work_dtype(w.dtype), device=w.device)
        return found

    def _grids(self, w: Tensor) -> tuple[Tensor, Tensor, int, bool]:
        return self.memory[w, "scale"], self.memory[w, "lowest"], self._shape.levels - 1, has_halves(self._shape.lowest)

    def _begin(self, w: Tensor) -> None:
        """A group that lies on a grid keeps that one."""
        groups, top, lowest = promote(self._groups(w, w)), self._shape.levels - 1, self._shape.lowest
        grids = search(groups, top, w.dtype, lowest=lowest)
        if lowest is None:  # a group that starts at zero may grow either way
            grids.lowest = grids.lowest.where(groups.any(1, keepdim=True), -(self._shape.levels // 2))
        if has_values(w) and not grids.halves and self._has_landed():
            exact, found = recover(groups.to(w.dtype), top, lowest)
            found = (found & groups.any(1))[:, None]
            grids.scale, grids.lowest = exact.scale.where(found, grids.scale), exact.lowest.where(found, grids.lowest)
        for name, value in (("scale", grids.scale), ("lowest", grids.lowest)):
            self.memory[w, name] = overwritten(self.memory.get((w, name)), value)
        self._is_on_codes = self._is_on_codes.fill_(False) if isinstance(self._is_on_codes, Tensor) else False
        super()._begin(w)

    def _round(self, w: Tensor, value: Tensor, latent: Tensor, gain: Any) -> None:
        with self._in_groups(w, value, latent) as (hidden, z):
            _follow_and_show(hidden, z, *self._grids(w), on_device_of(gain, z), on_device_of(self._share, z))

    @contextmanager
    def _weights_if(self, is_due: Any) -> Iterator[list[Tensor]]:
        """The weights to work on: all if the work `is_due`. A replayed step always does it, and may take it back."""
        if not isinstance(is_due, Tensor):
            yield self.weights if is_due else []
            return
        with only_if(is_due, {}, list(map(local, [*self.weights, *self.memory.values()]))):
            yield self.weights

    @property
    def _wants_codes(self) -> Any:
        has_landed = self.should_land if self.replays else self.landed
        return has_landed & (self.now >= FIXED_CODES * self.schedule.total_steps)

    @property
    def changes_gradients(self) -> bool:
        return self.replays or self._wants_codes

    def open(self) -> None:
        super().open()
        with self._weights_if(self._wants_codes & negated(self._is_on_codes)) as weights:
            for w in weights:
                self._fix_codes(w)
        self._is_on_codes = overwritten(self._is_on_codes, self._wants_codes)

    def _fix_codes(self, w: Tensor) -> None:
        """A group whose codes are all zero just now could never move again, so its largest entry gets a step."""
        groups, grids = promote(self._groups(w, self.memory[w, "latent"])), Grids(*self._grids(w))
        largest = short(groups.abs().amax(1, keepdim=True), w.dtype)
        grids.scale.copy_(grids.scale.where(grids.steps(groups).any(1, keepdim=True), largest))
        self.memory[w, "latent"].copy_(self._shown(w))

    def change_gradients(self, gradients: Gradients) -> None:
        for w in (w for w in self.weights if w in gradients):
            g, z = self._groups(w, gradients[w]), self._groups(w, self.memory[w, "latent"])
            along = self._as_weight(w, _on_codes(g, z, *self._grids(w)))
            gradients[w] = joined(select(self._is_on_codes, local(along), local(gradients[w])), w)

    def _fit_grids(self) -> None:
        with self._weights_if(self._is_on_codes) as weights:
            for w in weights:
                with self._in_groups(w, w, self.memory[w, "latent"]) as (hidden, z):
                    _follow_codes(hidden, z, *self._grids(w), w in self.run.supported)
        gain = self._setting(SCALE_GAIN) if self._normalizes else None
        with self._weights_if(negated(self._is_on_codes) & (self.now % PERIOD == 0)) as weights:
            for w in weights:
                with self._in_groups(w, w, self.memory[w, "latent"]) as (hidden, z):
                    _refit(hidden, z, *self._grids(w), on_device_of(gain, z))

    def save(self) -> tuple[dict[str, Any], Memory]:
        figures, tensors = super().save()
        return figures | {"on_codes": bool(self._is_on_codes)}, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self._is_on_codes = figures.get("on_codes", False)
