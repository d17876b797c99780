"""Training latent weights, which the model sees pruned or rounded."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchprox._weights.saliency import Memory
from torchprox._weights.shards import constant_like
from torchprox.optim._rules.base import Gradients, Rule
from torchprox.optim._rules.hold import Hold
from torchprox.optim._rules.masks import apply_masks, choose_masks
from torchprox.optim._rules.pruner import Pruner
from torchprox.optim._rules.quantizer import Quantizer
from torchprox.optim._rules.rising_cuts import level_of

# Under a support the latent weights need a long time at the final budget, and the mask little time once it is fixed.
SUPPORT_ANNEAL, SUPPORT_LAND, GRID_LAND = 0.5, 0.85, 0.7
RACE_COSINE = 0.3  # between the pruned entries and their descent; minibatch noise in a network stays far below it
RACE_LEVEL = 0.9  # under this threshold too few entries are pruned to judge by, and a race has hardly begun
RACE_CHECKS = 40  # in a run; each reads that cosine back from the device


class Latent(Rule):
    """The optimizer moves latent weights z, by the gradient at the weights that the model has.

    Those are z seen through a `lens`, a `Pruner` or a `Quantizer`, which hardens until it is the projection. Under a
    support, `Hold` takes over at the landing. Under a grid the latent weights stay until the end of the run, since
    only through them can many short steps add up to a change of code.
    """

    name = "latent"

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.lens: Pruner | Quantizer
        if self.structure.kind == "support":
            self.lens, self.default_anneal, self.default_land = Pruner(self), SUPPORT_ANNEAL, SUPPORT_LAND
            self.can_replay = self.lens.has_quick_cuts
        else:
            self.lens, self.default_land, self.can_replay = Quantizer(self), GRID_LAND, True
        self._checksums: list[float] = []  # of the weights as they were shown

    @property
    def changes_gradients(self) -> bool:
        return isinstance(self.lens, Pruner) or self.lens.needs_gradients

    def _read_checksums(self) -> list[float]:
        """They also show changes through `.data`."""
        return [0.0] * len(self.weights) if self.replays else self.lens.checksums()

    def _suspects(self) -> list[Tensor]:
        """The weights that the user may have changed since they were shown."""
        if not self._checksums:
            return self.weights
        sums = zip(self.weights, self._read_checksums(), self._checksums, strict=True)
        return [w for w, now, then in sums if w in self.run.edited or now != then]

    def before_step(self) -> None:
        super().before_step()
        has_stepped = self.lens.open()
        if suspects := self._suspects() if has_stepped else []:
            self.lens.adopt_edits(suspects)
        if isinstance(self.lens, Quantizer):
            if has_stepped:
                self.lens.adopt_unseen_edits(suspects)
            self.lens.fix_codes()

    def _looks_for_race(self, step: int) -> bool:
        """Where the loss steadily wants more entries than a pattern allows, as an exact gradient can, the pruned ones
        race upward and keep displacing the kept ones. Unless "latent" was forced, `Hold` then takes over.
        """
        if self.replays or self.schedule.method == "latent":
            return False
        return step % max(1, self.schedule.total_steps // RACE_CHECKS) == 0 and level_of(self) > RACE_LEVEL

    def survey(self, gradient_of: Callable[[Tensor], Tensor]) -> None:
        if isinstance(self.lens, Pruner):
            self.lens.survey(gradient_of, self._looks_for_race(self.schedule.steps + 1))

    def change_gradients(self, gradients: Gradients) -> None:
        for w in (w for w in gradients if w in self.sites):
            gradients[w] = self.lens.latent_gradient(w, gradients[w])

    def hide(self, batch: Sequence[Tensor]) -> None:
        self.lens.hide(batch)

    def show(self) -> None:
        self.lens.show()

    def after_step(self) -> None:
        lens = self.lens
        looks = isinstance(lens, Pruner) and self._looks_for_race(self.schedule.steps)
        if looks and lens.outward > RACE_COSINE:  # type: ignore[union-attr]
            self.successor = Hold(self.constraint, self.run, self.overlaps)
        lens.advance()
        self._checksums = self._read_checksums()
        self.note_landing()
        if self.landed and isinstance(lens, Pruner):
            self.land()
        elif not self.replays and self.now == self.schedule.total_steps and isinstance(lens, Quantizer):
            lens.leave_records()
            self.memory = {}

    def settle(self) -> None:
        self.lens.settle()
        self._checksums = self._read_checksums()

    def keep(self) -> None:
        self.state |= {"landed": True, "share": 1.0}

    def land(self) -> None:
        if isinstance(self.lens, Pruner):
            self.successor = Hold(self.constraint, self.run, self.overlaps)
            choose_masks(self.successor, self.lens.final_scores(), 1.0)
            apply_masks(self.successor, 0.0)
            self.successor.state["landed"] = True
            return
        self.state["landed"] = True
        self.before_step()  # which compares the weights with what the present share shows
        self.keep()
        self.hide(self.weights)
        self.settle()
        self.lens.leave_records()

    def recover(self) -> None:
        """The latent weights are those from before the step or after it. The lens may be in any state."""
        if isinstance(self.lens, Pruner):
            self.lens = Pruner(self)
        self.lens.open()
        self.hide(self.weights)
        self.settle()

    def restored(self) -> None:
        if isinstance(self.lens, Pruner):
            self.lens.restored()

    def blanks(self) -> Memory:
        latents = {(w, "latent"): constant_like(w, 0) for w in self.weights}
        return latents | self.lens.blanks() if isinstance(self.lens, Quantizer) else latents

    def save(self) -> tuple[dict[str, Any], Memory]:
        """Replays under a support have masks too. Those count once they have landed, and until then the copies do."""
        figures, tensors = super().save()
        if not isinstance(self.lens, Pruner):
            return figures, tensors
        kind, kept = ("mask", "mask") if figures["landed"] else (self.name, "latent")
        figures |= {"kind": kind, "held": [entry for entry in figures["held"] if entry[1] == kept]}
        return figures, {key: value for key, value in tensors.items() if key[1] == kept}
