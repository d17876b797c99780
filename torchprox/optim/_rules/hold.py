"""Pulling weights toward a support or a subspace, and then holding them there."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchprox._weights.saliency import Memory
from torchprox.optim._inner import is_entrywise
from torchprox.optim._rules.base import Gradients, Rule
from torchprox.optim._rules.pruner import Pruner, latest_land
from torchprox.optim._rules.subspaces import FIRST_SHARE, Subspaces

RANK_LAND = 0.15  # a subspace can still turn after the landing, so it lands early


class Hold(Rule):
    """Shrinks what lies outside a face of the set: the mask of the entries, or the span, that matters most to the loss.

    The face is chosen anew as the run goes on. What is dropped still gets its gradient, so if the loss wants it back
    it can outgrow the pull and return. From the landing on, the inner optimizer gets only the part of the gradient
    that lies along the face, and so rests exactly where that is zero. Every rule for supports and ranks ends here.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.face: Pruner | Subspaces
        if self.structure.kind == "support":
            self.name, self.face = "mask", Pruner(self)
            self.default_land = min(self.default_land, latest_land(self.optimizer))
        else:
            self.name, self.face = "subspace", Subspaces(self, follows_loss=True)
            self.first_share, self.default_land, self.is_steady = FIRST_SHARE, RANK_LAND, False

    @property
    def can_replay(self) -> bool:  # type: ignore[override]
        """Other sets take their tightness as a number, and in other runs the gradient changes at the landing."""
        is_known = self.structure.nonzeros is not None or self.structure.pattern is not None
        return is_known and not self.landed and not self.overlaps and is_entrywise(self.optimizer)

    @property
    def changes_gradients(self) -> bool:
        return self.face.needs_gradients

    def nearest(self, points: Sequence[Tensor]) -> Sequence[Tensor]:
        return self.face.nearest(points)

    def before_step(self) -> None:
        super().before_step()
        self.face.follow_edits()

    def change_gradients(self, gradients: Gradients) -> None:
        if self.landed:
            gradients |= self.face.tangents({w: gradients[w] for w in self.weights if w in gradients})

    def measure(self, batch: Sequence[Tensor], gradients: Gradients) -> None:
        if not self.landed and isinstance(self.face, Subspaces):  # a mask is chosen by the optimizer's own moments
            self.face.observe(batch, gradients)

    def after_step(self) -> None:
        self.face.choose()
        self.face.pull(self.share(self.face.stride))
        self.note_landing()

    def settle(self) -> None:
        if self.landed:
            self.face.pull(1.0)

    def land(self) -> None:
        self.face.choose_finally()
        super().land()

    def keep(self) -> None:
        self.face.keep()
        super().keep()

    def restored(self) -> None:
        if isinstance(self.face, Pruner):
            self.face.restored()

    def blanks(self) -> Memory:
        return self.face.blanks()
