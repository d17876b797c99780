"""Low bits, by latent weights that the model sees rounded."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.branchless import at_least, at_most, overwritten, select
from torchprox._core.fusion import Pass
from torchprox._core.iterate import has_values
from torchprox._core.points import promote, work_dtype
from torchprox._core.set import Set
from torchprox._kernels import on_host
from torchprox._parameters.batches import assign, on_device_of
from torchprox._parameters.operators import is_uniform
from torchprox._parameters.rows import as_rows, rows_of
from torchprox._parameters.saliency import Memory
from torchprox._parameters.shards import constant_like, gathered, local, shard
from torchprox.optim._inner import innermost
from torchprox.optim._schemes.base import Scheme

# Runs of short and of long steps want other settings. Each pair has the two, and the reach says where a run lies.
HARDENING = 0.15, 1.0  # the power of the time by which the share rises; short steps need longer to adapt
STEP_GAIN = 1.5, 1.0  # a step changes the model only once it crosses to another code, so short ones are lengthened
LONG_REACH = 4.0
SLACK = 8  # units in the last place by which a weight may be off though nobody has touched it


def follow(w: Tensor, z: Tensor, gain: Tensor) -> Tensor:
    """Move the latent z by `gain` times the step that the hidden w has taken. Returns z, in the type it computes in."""
    z.copy_(promote(z).lerp(promote(w), gain.to(work_dtype(z.dtype))))
    return promote(z)


def blended(latent: Tensor, rounded: Tensor, share: Tensor) -> Tensor:
    """z + share (round(z) − z), which is exactly round(z) for a share of 1."""
    return rounded.lerp_(latent, (1 - share).to(rounded.dtype))


@Pass
def _follow_and_show(w: Tensor, z: Tensor, space: Set, gain: Tensor, share: Tensor) -> None:
    latent = follow(w, z, gain)
    w.copy_(blended(latent, space.project(latent), share))


class LatentGrid(Scheme):
    """The optimizer moves latent weights z, and the model has w = z + share (round(z) − z), with the gradient of w.

    The share rises to 1 at the landing. The latent weights stay until the end of the run, since only through them can
    many short steps add up to a change of code. This class serves fixed levels, to which the set's projection rounds.
    """

    name = "latent"
    default_land = 0.7
    wants_reach = can_replay = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._share: Any = 0.0  # as the weights are shown
        self._reach: Any = 0.0  # the largest so far
        self._checksums: dict[Tensor, float] = {}

    def blanks(self) -> Memory:
        return {(w, "latent"): constant_like(w, 0) for w in self.weights}

    @property
    def _normalizes(self) -> bool:
        """Whether the optimizer bounds its steps, as Adam does. Longer steps of SGD could diverge."""
        return not isinstance(innermost(self.optimizer), torch.optim.SGD)

    def note_reach(self, reach: Any) -> None:
        self._reach = overwritten(self._reach, at_most(at_least(reach, self._reach), LONG_REACH))

    def _setting(self, ends: tuple[float, float]) -> Any:
        return ends[0] + (ends[1] - ends[0]) * self._reach / LONG_REACH

    def _has_landed(self) -> bool:
        return bool(self.should_land) if self.replays else self.landed

    def _begin(self, w: Tensor) -> None:
        """Take the weight's value as the latent one."""
        self.memory[w, "latent"] = overwritten(self.memory.get((w, "latent")), w.detach().clone())

    def _round(self, w: Tensor, value: Tensor, latent: Tensor, gain: Any) -> None:
        """Move `latent` toward the hidden `value`, and put in its place what the model is to have. Both are like w."""
        gain, share = on_device_of(gain, local(w)), on_device_of(self._share, local(w))
        if is_uniform(self.space):
            with rows_of(value) as value_rows, rows_of(latent) as latent_rows:
                _follow_and_show(value_rows, latent_rows, self.space, gain, share)
            return
        full_value, full_latent = gathered(value), gathered(latent)
        _follow_and_show(full_value, full_latent, self.space, gain, share)
        if full_value is not value:
            assign([value, latent], [shard(full_value, w), shard(full_latent, w)])

    def _shown(self, w: Tensor) -> Tensor:
        """The value that the model is to have."""
        value, latent = (self.memory[w, "latent"].clone() for _ in range(2))
        self._round(w, value, latent, 1.0)
        return value

    def _checksum(self, w: Tensor) -> float:
        """It also shows changes through `.data`, but only the host can read one at every step."""
        if self.replays or not on_host(w):
            return 0.0
        return float(torch.dot(promote(as_rows(w)).view(-1), promote(as_rows(self.memory[w, "latent"])).view(-1)))

    def _is_edited(self, w: Tensor) -> bool:
        """The full comparison is made only on suspicion. A compiled pass may have rounded the last digit otherwise."""
        is_suspect = w in self.run.edited or self._checksums.get(w) != self._checksum(w)
        if not is_suspect or not has_values(w) or not w.numel():
            return False
        found, expected = promote(gathered(w)), promote(gathered(self._shown(w)))
        allowed = SLACK * torch.finfo(expected.dtype).eps * expected.abs().max()
        return not bool((found - expected).abs().max() <= allowed)

    def open(self) -> None:
        for w in self.weights:
            if (w, "latent") not in self.memory or self._is_edited(w):
                self._begin(w)

    def hide(self, batch: Sequence[Tensor]) -> None:
        assign(batch, [self.memory[w, "latent"] for w in batch])

    def _show(self, gain: Any) -> None:
        """Take the steps of the hidden weights, `gain` times as long, and show them."""
        for w in self.weights:
            # A support has just set some entries to zero, and a longer step would overshoot that.
            self._round(w, w, self.memory[w, "latent"], 1.0 if w in self.run.supported else gain)
            self._checksums[w] = self._checksum(w)

    def show(self) -> None:
        self._show(1.0)

    def settle(self) -> None:
        self.show()

    def _fit_grids(self) -> None:
        """Let the grids follow the hidden weights, if they can move."""

    def advance(self) -> None:
        on_the_way = at_most(self.now / self.landing, 1.0) ** self._setting(HARDENING)
        self._share = overwritten(self._share, select(self.should_land, 1.0, on_the_way))
        self._fit_grids()
        self._show(self._setting(STEP_GAIN) if self._normalizes else 1.0)
        if not self.replays:
            self.landed = self.should_land
            self.memory = {} if self.now == self.schedule.total_steps else self.memory

    def keep(self) -> None:
        self.landed, self._share = True, 1.0

    def land(self) -> None:
        self.landed = True
        self.open()
        self.keep()
        self.hide(self.weights)
        self.show()

    def save(self) -> tuple[dict[str, Any], Memory]:
        figures, tensors = super().save()
        figures |= {"landed": self._has_landed(), "share": float(self._share), "reach": float(self._reach)}
        return figures, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self._share, self._reach = figures.get("share", float(self.landed)), figures.get("reach", 0.0)
