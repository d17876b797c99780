"""One step of an inner optimizer on the weights and gradients that the schemes put before it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox.optim._base import Closure, evaluate
from torchprox.optim._inner import groups_of
from torchprox.optim._proximal import gradient
from torchprox.optim._schemes.base import Gradients, Scheme


class Handover:
    """The user's own gradients are back in place after the step, and so are the weights if the step raises."""

    def __init__(self, optimizer: Optimizer, schemes: Sequence[Scheme]) -> None:
        self.optimizer, self.schemes = optimizer, schemes
        self.handed: Gradients = {}
        self._own: Gradients = {}
        self._hidden = False

    def _hide(self) -> None:
        for scheme in self.schemes:
            scheme.hide()
        self._hidden = True

    def _show(self) -> None:
        for scheme in self.schemes if self._hidden else ():
            scheme.show()
        self._hidden = False

    def _hand(self) -> None:
        schemes = [scheme for scheme in self.schemes if scheme.hands]
        groups = groups_of(self.optimizer) if schemes else {}

        def descent(w: Tensor, g: Tensor) -> Tensor:
            return -g if groups[w].get("maximize") else g

        self._own = {w: w.grad for scheme in schemes for w in scheme.weights if w.grad is not None}
        self.handed = {w: descent(w, gradient(w)) for w in self._own}
        for scheme in schemes:
            scheme.hand(self.handed)
        for w, own in self._own.items():
            new = descent(w, self.handed[w]).to(own.dtype)
            if own.is_sparse:
                new = new.sparse_mask(own.coalesce())
            elif new.stride() != own.stride():  # fused optimizers take the layouts to agree
                new = torch.empty_like(own).copy_(new)
            w.grad = new

    def _take_back(self) -> None:
        for w, own in self._own.items():
            w.grad = own
        self._own = {}

    def step(self, closure: Closure) -> Any:
        """Returns the inner optimizer's result, and leaves the weights hidden for the schemes to advance."""

        @torch.no_grad()
        def on_shown_weights() -> Any:
            self._take_back()
            self._show()
            loss = evaluate(closure)
            self._hide()
            self._hand()
            return loss

        try:
            self._hide()
            if closure is None:
                self._hand()
            with torch.enable_grad():
                return self.optimizer.step() if closure is None else self.optimizer.step(on_shown_weights)
        except BaseException:
            self._show()
            raise
        finally:
            self._take_back()
