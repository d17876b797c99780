"""Latent weights for grids that have a scale for each group."""

from typing import Any

import torch
from torch import Tensor

from torchprox._core.iterate import has_values
from torchprox._core.points import TINY, promote, work_dtype
from torchprox._parameters.saliency import Memory
from torchprox._parameters.shards import gathered, shard
from torchprox.functional._grids import Grids, has_halves, recover, search, short
from torchprox.optim._schemes.base import Gradients
from torchprox.optim._schemes.latent_grid import LatentGrid

PERIOD = 5  # steps between two refits of a scale; one that lags behind by more starts to ring
FIXED_CODES = 0.98  # the share of the run from which only the scales train
SCALE_GAIN = 3.0, 1.0  # how many times a scale's own change is added again, in runs of short and of long steps
LARGEST_GAIN = 0.5  # in steps of the group; a faster scale would ring, since it is refitted only now and then
LARGEST_STRETCH = 0.1  # of a group in one refit


class ScaledLatentGrid(LatentGrid):
    """Grids with a scale for each group. A scale is state, and follows its latent weights by least squares.

    Codes keep flipping under a straight-through gradient, and scales do not come to rest where the loss wants them. So
    the run ends with fixed codes, and the inner optimizer gets only the part of the gradient that moves the scales.
    """

    _is_on_codes = False  # whether the latent weights are multiples of their codes

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        assert self.space.scaled_grid is not None
        self._shape, self._sites = self.space.scaled_grid, dict(zip(self.weights, self.constraint.sites, strict=True))

    def _groups(self, w: Tensor, value: Tensor) -> Tensor:
        rows = self._sites[w].rows(promote(gathered(value)))
        return rows.reshape(-1, self._shape.group or rows.shape[-1])

    def _as_weight(self, w: Tensor, groups: Tensor) -> Tensor:
        return shard(self._sites[w].from_rows(groups, w.shape), w)

    def blanks(self) -> Memory:
        found = super().blanks()
        for w in self.weights:
            count = len(self._groups(w, torch.empty(w.shape, device="meta")))
            for name in ("scale", "lowest"):
                found[w, name] = torch.zeros(count, 1, dtype=work_dtype(w.dtype), device=w.device)
        return found

    def _grids(self, w: Tensor) -> Grids:
        scale, lowest = self.memory[w, "scale"], self.memory[w, "lowest"]
        return Grids(scale, lowest, self._shape.levels - 1, has_halves(self._shape.lowest))

    def _begin(self, w: Tensor) -> None:
        """A group that lies on a grid keeps that one."""
        groups, top, lowest = self._groups(w, w.detach()), self._shape.levels - 1, self._shape.lowest
        grids = search(groups, top, w.dtype, lowest=lowest)
        if lowest is None:  # a group that starts at zero may grow either way
            grids.lowest = grids.lowest.where(groups.any(1, keepdim=True), -(self._shape.levels // 2))
        if self.landed and has_values(w) and not grids.halves:
            exact, found = recover(groups.to(w.dtype), top, lowest)
            found = (found & groups.any(1))[:, None]
            grids.scale, grids.lowest = exact.scale.where(found, grids.scale), exact.lowest.where(found, grids.lowest)
        self.memory[w, "scale"], self.memory[w, "lowest"] = grids.scale, grids.lowest
        self._is_on_codes = False
        super()._begin(w)

    def _shown(self, w: Tensor) -> Tensor:
        groups = self._groups(w, self.memory[w, "latent"])
        return self._as_weight(w, self._blend(groups, self._grids(w).nearest(groups)))

    def _refit(self, w: Tensor) -> None:
        """A scale follows the mean of its entries' steps, which is far less than a step of its own would be.

        So each group is also stretched by a multiple of that mean, which leaves its codes as they are.
        """
        groups, grids = self._groups(w, self.memory[w, "latent"]), self._grids(w)
        scale = grids.best_scale(groups)
        if self._normalizes:
            move, rounded = self._groups(w, w) - groups, grids.nearest(groups)
            length, size = (torch.linalg.vector_norm(x, dim=1, keepdim=True) + TINY for x in (move, rounded))
            cosine = (move * rounded).sum(1, keepdim=True) / length / size
            change = (self._setting(SCALE_GAIN) * cosine).clamp(-LARGEST_GAIN, LARGEST_GAIN) * PERIOD * length / size
            stretch = 1 + change.clamp(-LARGEST_STRETCH, LARGEST_STRETCH)
            for tensor in (w, self.memory[w, "latent"]):
                tensor.copy_(self._as_weight(w, self._groups(w, tensor) * stretch))
            scale *= stretch
        self.memory[w, "scale"] = short(scale, w.dtype)

    def _along_codes(self, w: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        """The codes in units of the scale, and the multiple of them that is nearest to each group of `value`."""
        steps = self._grids(w).steps(self._groups(w, self.memory[w, "latent"]))
        return steps, (self._groups(w, value) * steps).sum(1, True) / steps.square().sum(1, True).clamp(min=TINY)

    @property
    def hands(self) -> bool:
        return self.landed and self.schedule.steps >= FIXED_CODES * self.schedule.total_steps

    def open(self) -> None:
        super().open()
        if self.hands and not self._is_on_codes:
            for w in self.weights:
                self._fix_codes(w)
        self._is_on_codes = self.hands

    def _fix_codes(self, w: Tensor) -> None:
        """A group whose codes are all zero just now could never move again, so its largest entry gets a step."""
        groups, grids = self._groups(w, self.memory[w, "latent"]), self._grids(w)
        largest = short(groups.abs().amax(1, keepdim=True), w.dtype)
        self.memory[w, "scale"] = grids.scale.where(grids.steps(groups).any(1, keepdim=True), largest)
        self.memory[w, "latent"].copy_(self._shown(w))

    def hand(self, gradients: Gradients) -> None:
        for w in (w for w in self.weights if w in gradients):
            steps, slope = self._along_codes(w, gradients[w])
            gradients[w] = self._as_weight(w, steps * slope)

    def _follow(self, w: Tensor) -> None:
        if self._is_on_codes:
            steps, scale = self._along_codes(w, w)
            if w in self.run.supported:  # the support may have made new zeros
                steps = steps * (self._groups(w, w) != 0)
            self.memory[w, "latent"].copy_(self._as_weight(w, steps * scale))
            self.memory[w, "scale"] = short(scale.abs(), w.dtype)  # one that has crossed zero flips its codes
            return
        if self.schedule.steps % PERIOD == 0:
            self._refit(w)
        super()._follow(w)

    def save(self) -> tuple[dict[str, Any], Memory]:
        figures, tensors = super().save()
        return figures | {"on_codes": self._is_on_codes}, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self._is_on_codes = figures.get("on_codes", False)
