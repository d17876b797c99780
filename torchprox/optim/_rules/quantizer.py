"""A grid in training: the model has w = z + share (round(z) − z) for latent weights z, and the share rises to 1."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchprox._core.branchless import at_least, at_most, negated, only_if, overwritten, select
from torchprox._core.iterate import has_values
from torchprox._core.operator import GridShape
from torchprox._core.points import promote, work_dtype
from torchprox._kernels import on_host
from torchprox._weights.batches import assign, on_device_of
from torchprox._weights.operators import is_uniform
from torchprox._weights.record import grid_record, remember
from torchprox._weights.rows import as_rows, rows_of
from torchprox._weights.saliency import Memory
from torchprox._weights.shards import gathered, is_sharded, joined, local, shard
from torchprox.functional._low_bits.floats import float_blocks
from torchprox.functional._low_bits.grids import Grids, from_groups, has_halves, in_groups, recover, search
from torchprox.optim._inner import innermost
from torchprox.optim._rules import grid_passes as passes
from torchprox.optim._rules.base import Rule

# Runs of short and of long steps want other settings. Each pair has the two, and the reach says where a run lies.
# Plain straight-through steps lose 2 to 3 points against these in a binary fine-tuning run of 60 steps.
HARDENING = 0.15, 1.0  # the power of the time by which the share rises; short steps need longer to adapt
STEP_GAIN = 1.5, 1.0  # a step changes the model only once it crosses to another code, so short ones are lengthened
SCALE_GAIN = 3.0, 1.0  # how many times a scale's own change is added again
LONG_REACH = 4.0
FIXED_CODES = 0.98  # the share of the run from which only the scales train


class Quantizer:
    """Rounds to the set's fixed levels, or to grids whose scales follow their latent weights by least squares.

    Codes keep flipping under a straight-through gradient, and scales do not come to rest where the loss wants them. So
    a run on scaled grids ends with fixed codes, and the inner optimizer gets only the part of the gradient that moves
    the scales. It works on the `memory` and the `state` of its rule.
    """

    def __init__(self, rule: Rule) -> None:
        self.rule, self.weights, self._sites, self._state = rule, rule.weights, rule.sites, rule.state
        self._shape: GridShape | Any = rule.structure.grid
        self._widths = (
            {w: site.rows(torch.empty(w.shape, device="meta")).shape[-1] for w, site in self._sites.items()}
            if self._shape
            else {}
        )
        # The share as the weights are shown, the largest reach so far, and whether z are multiples of their codes.
        rule.state |= {"share": 0.0, "reach": 0.0, "on_codes": False}

    def _note(self, name: str, value: Any) -> None:
        self._state[name] = overwritten(self._state[name], value)

    def note_reach(self, reach: Any) -> None:
        """Take note of how far the run can move its weights. See `Reach`."""
        self._note("reach", at_most(at_least(reach, self._state["reach"]), LONG_REACH))

    def _setting(self, ends: tuple[float, float]) -> Any:
        return ends[0] + (ends[1] - ends[0]) * self._state["reach"] / LONG_REACH

    def _gain(self, ends: tuple[float, float]) -> Any:
        """None under SGD, whose longer steps could diverge. Adam and its like bound theirs."""
        return None if isinstance(innermost(self.rule.optimizer), torch.optim.SGD) else self._setting(ends)

    def _latent(self, w: Tensor) -> Tensor:
        return self.rule.memory[w, "latent"]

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
        """The scale and the lowest point of each group."""
        found = {}
        for w in self._widths:
            count = len(self._groups(w, torch.empty(w.shape, device="meta")))
            for name in ("scale", "lowest"):
                found[w, name] = torch.zeros(count, 1, dtype=work_dtype(w.dtype), device=w.device)
        return found

    def _grids(self, w: Tensor) -> tuple[Tensor, Tensor, int, bool, str | None]:
        memory, shape = self.rule.memory, self._shape
        return memory[w, "scale"], memory[w, "lowest"], shape.levels - 1, has_halves(shape.lowest), shape.floats

    def _first_grids(self, w: Tensor) -> dict[str, Tensor]:
        """A group that lies on a grid keeps that one."""
        groups, top, lowest = promote(self._groups(w, w)), self._shape.levels - 1, self._shape.lowest
        grids = search(groups, self._shape, w.dtype)
        if grids.floats is not None:
            held = float_blocks(groups, grids.floats) if has_values(w) and self.rule.has_landed else None
            if held is not None:
                grids.scale = (held.scales / held.divisor).where(groups.any(1, keepdim=True), grids.scale)
            return {"scale": grids.scale, "lowest": grids.lowest}
        if lowest is None:  # a group that starts at zero may grow either way
            grids.lowest = grids.lowest.where(groups.any(1, keepdim=True), -(self._shape.levels // 2))
        if has_values(w) and not grids.halves and self.rule.has_landed:
            exact, found = recover(groups.to(w.dtype), top, lowest)
            found = (found & groups.any(1))[:, None]
            grids.scale, grids.lowest = exact.scale.where(found, grids.scale), exact.lowest.where(found, grids.lowest)
        return {"scale": grids.scale, "lowest": grids.lowest}

    def _begin(self, w: Tensor) -> None:
        """Take the weight's value as the latent one."""
        memory, on_codes = self.rule.memory, self._state["on_codes"]
        for name, value in ((self._first_grids(w) if self._shape else {}) | {"latent": w.detach().clone()}).items():
            memory[w, name] = overwritten(memory.get((w, name)), value)
        self._state["on_codes"] = on_codes.fill_(False) if isinstance(on_codes, Tensor) else False

    def _round(self, w: Tensor, value: Tensor, latent: Tensor, gain: Any) -> None:
        """Move `latent` toward the hidden `value`, and put in its place what the model is to have. Both are like w."""
        space, figures = self.rule.space, [on_device_of(figure, local(w)) for figure in (gain, self._state["share"])]
        if self._shape:
            with self._in_groups(w, value, latent) as groups:
                passes.show_on_grids(*groups, *self._grids(w), *figures)
        elif is_uniform(space):
            with rows_of(value) as value_rows, rows_of(latent) as latent_rows:
                passes.show_on_levels(value_rows, latent_rows, space, *figures)
        else:
            full_value, full_latent = gathered(value), gathered(latent)
            passes.show_on_levels(full_value, full_latent, space, *figures)
            if full_value is not value:
                assign([value, latent], [shard(full_value, w), shard(full_latent, w)])

    def _shown(self, w: Tensor) -> Tensor:
        """The value that the model is to have."""
        value, latent = (self._latent(w).clone() for _ in range(2))
        self._round(w, value, latent, 1.0)
        return value

    def open(self) -> bool:
        """Get ready for a step. Returns whether there were latent weights before."""
        new = [w for w in self.weights if (w, "latent") not in self.rule.memory]
        for w in new:
            self._begin(w)
        return not new

    def checksums(self) -> list[float]:
        """⟨w, z⟩ for each weight on the host."""
        pairs = ((w, self._latent(w)) if on_host(w) else None for w in self.weights)
        return [float(torch.dot(*(promote(as_rows(x)).view(-1) for x in pair))) if pair else 0.0 for pair in pairs]

    def _follow_edit(self, w: Tensor) -> None:
        share = on_device_of(self._state["share"], local(w))
        if self._shape:
            with self._in_groups(w, w, self._latent(w)) as groups:
                passes.adopt_on_grids(*groups, *self._grids(w), share)
        elif is_uniform(self.rule.space):
            with rows_of(self._latent(w)) as latent_rows:
                passes.adopt_on_levels(as_rows(w), latent_rows, self.rule.space, share)

    def adopt_edits(self, weights: Sequence[Tensor]) -> None:
        """Start again from the weights that are neither as they were shown, nor a multiple of that."""
        for w in (w for w in weights if has_values(w) and w.numel()):
            found, expected = promote(gathered(w)), promote(gathered(self._shown(w)))
            size = found.abs().max()
            slack = passes.SLACK * torch.finfo(w.dtype).eps * size
            if torch.equal(found, expected):
                continue
            if (found - expected * (size / expected.abs().max())).abs().max() < slack and self._can_follow:
                self._follow_edit(w)
            else:
                self._begin(w)

    @property
    def _can_follow(self) -> bool:
        return bool(self._shape) or is_uniform(self.rule.space)

    def adopt_unseen_edits(self, seen: Sequence[Tensor]) -> None:
        """On a device a look for a change through `.data` would wait, so every step adopts the weights as they are."""
        looked_at = set(seen)
        for w in (w for w in self.weights if w not in looked_at and not on_host(w) and w.numel()):
            self._follow_edit(w)

    @contextmanager
    def _weights_if(self, is_due: Any) -> Iterator[list[Tensor]]:
        """The weights to work on: all if the work `is_due`. A replayed step always does it, and may take it back."""
        if not isinstance(is_due, Tensor):
            yield self.weights if is_due else []
            return
        with only_if(is_due, {}, list(map(local, [*self.weights, *self.rule.memory.values()]))):
            yield self.weights

    @property
    def _wants_codes(self) -> Any:
        rule = self.rule
        return bool(self._shape) and rule.has_landed & (rule.now >= FIXED_CODES * rule.schedule.total_steps)

    @property
    def needs_gradients(self) -> bool:
        """Whether `latent_gradient` may change one."""
        return bool(self._shape) and (self.rule.replays or self._wants_codes)

    def fix_codes(self) -> None:
        """Put the latent weights on their codes, if it is time for that."""
        with self._weights_if(
            self._wants_codes & negated(self._state["on_codes"]) if self._shape else False
        ) as weights:
            for w in weights:
                groups, grids = promote(self._groups(w, self._latent(w))), Grids(*self._grids(w))
                # A group whose codes are all zero just now could never move again, so its largest entry gets a step.
                largest = grids.allowed(groups.abs().amax(1, keepdim=True), w.dtype)
                scale = grids.scale.where(grids.steps(groups).any(1, keepdim=True), largest)
                grids.scale.copy_(scale if grids.floats is None else grids.allowed(scale, w.dtype))
                self._latent(w).copy_(self._shown(w))
        self._note("on_codes", self._wants_codes)

    def latent_gradient(self, w: Tensor, gradient: Tensor) -> Tensor:
        """On fixed codes, only the part that moves the scales."""
        along = passes.on_codes(self._groups(w, gradient), self._groups(w, self._latent(w)), *self._grids(w))
        return joined(select(self._state["on_codes"], local(self._as_weight(w, along)), local(gradient)), w)

    def hide(self, batch: Sequence[Tensor]) -> None:
        """w ← z."""
        assign(batch, list(map(self._latent, batch)))

    def show(self, gain: Any = None) -> None:
        """Take the steps of the hidden weights, `gain` times as long, and show them."""
        for w in self.weights:
            # A support has just set some entries to zero, and a longer step would overshoot that.
            self._round(w, w, self._latent(w), 1.0 if gain is None or w in self.rule.run.supported else gain)

    settle = show

    def _follow_with_scales(self) -> None:
        on_codes, gain = self._state["on_codes"], self._gain(SCALE_GAIN)
        with self._weights_if(on_codes) as weights:
            for w in weights:
                with self._in_groups(w, w, self._latent(w)) as groups:
                    passes.follow_codes(*groups, *self._grids(w), w in self.rule.run.supported)
        with self._weights_if(negated(on_codes) & (self.rule.now % passes.PERIOD == 0)) as weights:
            for w in weights:
                with self._in_groups(w, w, self._latent(w)) as groups:
                    passes.refit_scales(*groups, *self._grids(w), on_device_of(gain, groups[0]))

    def advance(self) -> None:
        """Raise the share, let the grids follow the hidden weights, and show those."""
        rule = self.rule
        on_the_way = at_most(rule.now / rule.landing, 1.0) ** self._setting(HARDENING)
        self._note("share", select(rule.should_land, 1.0, on_the_way))
        if self._shape:
            self._follow_with_scales()
        self.show(self._gain(STEP_GAIN))

    def leave_records(self) -> None:
        """Give each layer its grids, for `shrink`, `save` and `export`."""
        for w, site in self._sites.items():
            if self._shape and site.key and site.layer is not None and not site.stacked and has_values(w):
                outputs = w.numel() // self._widths[w]
                remember(site.layer, site.key, grid_record(Grids(*self._grids(w)), self._shape, outputs))
