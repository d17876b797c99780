"""Low bits, by latent weights that the model sees rounded."""

from typing import Any

import torch
from torch import Tensor

from torchprox._core.iterate import has_values
from torchprox._core.points import promote
from torchprox._kernels import on_host
from torchprox._parameters.batches import assign
from torchprox._parameters.saliency import Memory
from torchprox._parameters.shards import gathered, shard
from torchprox.optim._inner import innermost
from torchprox.optim._schemes.base import Scheme

# Runs of short and of long steps want other settings. Each pair has the two, and the reach says where a run lies.
HARDENING = (
    0.15,
    1.0,
)  # the power of the time by which the share rises; short steps need longer to adapt to the rounding
STEP_GAIN = 1.5, 1.0  # a step changes the model only once it crosses to another code, so short ones are lengthened
LONG_REACH = 4.0


class LatentGrid(Scheme):
    """The optimizer moves latent weights z, and the model has w = z + share (round(z) − z), with the gradient of w.

    The share rises to 1 at the landing. The latent weights stay until the end of the run, since only through them can
    many short steps add up to a change of code. This class serves fixed levels, to which the set's projection rounds.
    """

    name = "latent"
    default_land = 0.7
    wants_reach = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._share = 0.0  # as the weights are shown
        self._reach = 0.0  # the largest so far
        self._checksums: dict[Tensor, float] = {}

    def blanks(self) -> Memory:
        return {(w, "latent"): torch.zeros_like(w) for w in self.weights}

    @property
    def _normalizes(self) -> bool:
        """Whether the optimizer bounds its steps, as Adam does. Longer steps of SGD could diverge."""
        return not isinstance(innermost(self.optimizer), torch.optim.SGD)

    def note_reach(self, reach: float) -> None:
        self._reach = min(max(reach, self._reach), LONG_REACH)

    def _setting(self, ends: tuple[float, float]) -> float:
        return ends[0] + (ends[1] - ends[0]) * self._reach / LONG_REACH

    def _begin(self, w: Tensor) -> None:
        """Take the weight's value as the latent one."""
        self.memory[w, "latent"] = w.detach().clone()

    def _shown(self, w: Tensor) -> Tensor:
        """The value that the model is to have."""
        latent = promote(self.memory[w, "latent"])
        return self._blend(latent, shard(self.space.project(gathered(latent)), w))

    def _blend(self, latent: Tensor, rounded: Tensor) -> Tensor:
        return rounded if self._share == 1 else rounded.lerp_(latent, 1 - self._share)

    def _checksum(self, w: Tensor) -> float:
        return float(torch.dot(promote(w.detach()).reshape(-1), promote(self.memory[w, "latent"]).reshape(-1)))

    def _is_edited(self, w: Tensor) -> bool:
        """On the host a checksum also sees changes through `.data`. The full comparison is made only on suspicion."""
        if on_host(w):
            is_suspect = self._checksums.get(w) != self._checksum(w)
        else:
            is_suspect = w in self.run.edited or w not in self._checksums
        return is_suspect and has_values(w) and not torch.equal(gathered(w), gathered(self._shown(w)).to(w.dtype))

    def open(self) -> None:
        for w in self.weights:
            if (w, "latent") not in self.memory or self._is_edited(w):
                self._begin(w)

    def _latents(self) -> list[Tensor]:
        return [self.memory[w, "latent"] for w in self.weights]

    def hide(self) -> None:
        assign(self.weights, self._latents())

    def _show(self) -> None:
        for w in self.weights:
            w.copy_(self._shown(w))
            self._checksums[w] = self._checksum(w) if on_host(w) else 0.0

    def show(self) -> None:
        assign(self._latents(), self.weights)
        self._show()

    def settle(self) -> None:
        self.show()

    def _follow(self, w: Tensor) -> None:
        """Move the latent weight by the step that the hidden one has taken."""
        # A support has just set some entries to zero, and a longer step would overshoot that.
        is_lengthened = self._normalizes and w not in self.run.supported
        self.memory[w, "latent"].lerp_(w, self._setting(STEP_GAIN) if is_lengthened else 1.0)

    def advance(self) -> None:
        self.landed = self.should_land
        self._share = 1.0 if self.landed else (self.schedule.steps / self.landing) ** self._setting(HARDENING)
        for w in self.weights:
            self._follow(w)
        self._show()
        if self.schedule.steps == self.schedule.total_steps:
            self.memory = {}

    def keep(self) -> None:
        self.landed, self._share = True, 1.0

    def land(self) -> None:
        self.landed = True
        self.open()
        self.keep()
        self._show()

    def save(self) -> tuple[dict[str, Any], Memory]:
        figures, tensors = super().save()
        return figures | {"share": self._share, "reach": self._reach}, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self._share, self._reach = figures.get("share", float(self.landed)), figures.get("reach", 0.0)
