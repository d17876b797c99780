"""One step of an inner optimizer on the weights and gradients that the schemes put before it."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from typing import Any, cast

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox._parameters.batches import batches
from torchprox.optim._base import Closure, evaluate
from torchprox.optim._inner import groups_of, is_plain
from torchprox.optim._proximal import dense_gradient
from torchprox.optim._rounding import rounding_at_random
from torchprox.optim._schemes.base import Gradients, Scheme


class InnerStep:
    """The user's own gradients are back in place after the step, and so are the weights if the step raises.

    A plain optimizer steps on one batch of the weights after another, so that only a batch's gradients and earlier
    values are ever copied. Any other steps once.
    """

    def __init__(self, optimizer: Optimizer, schemes: Sequence[Scheme], steps: int | Tensor) -> None:
        self.optimizer, self.schemes, self.steps = optimizer, schemes, steps
        self._groups = groups_of(optimizer)
        self._halves = [p for p in self._groups if p.dtype == torch.bfloat16] if is_plain(optimizer) else []
        self._weights = list(dict.fromkeys(w for scheme in schemes for w in scheme.weights))
        self._wanted = {w for scheme in schemes if scheme.changes_gradients for w in scheme.weights}
        self._changed: Gradients = {}
        self._own: Gradients = {}
        self._hidden: set[Tensor] = set()

    def _parts(self, batch: Sequence[Tensor]) -> list[tuple[Scheme, list[Tensor]]]:
        """The schemes that have weights in the batch, with those weights."""
        if len(batch) == len(self._weights):
            return [(scheme, scheme.weights) for scheme in self.schemes]
        members = set(batch)
        parts = [(scheme, [w for w in scheme.weights if w in members]) for scheme in self.schemes]
        return [(scheme, part) for scheme, part in parts if part]

    def _hide(self, batch: Sequence[Tensor]) -> None:
        shown = [w for w in batch if w not in self._hidden] if self._hidden else batch
        for scheme, part in self._parts(shown):
            scheme.hide(part)
        self._hidden.update(shown)

    def _show(self) -> None:
        self._hide(self._weights)  # a scheme shows all of its weights at once
        for scheme in self.schemes:
            scheme.show()
        self._hidden = set()

    def _descent(self, w: Tensor, g: Tensor) -> Tensor:
        return -g if self._groups[w].get("maximize") else g

    def _gradients(self, batch: Sequence[Tensor]) -> Gradients:
        return {w: self._descent(w, dense_gradient(w)) for w in batch if w in self._wanted and w.grad is not None}

    def _survey(self, batch: Sequence[Tensor]) -> None:
        schemes = [scheme for scheme in self.schemes if scheme.surveys]
        gradients = self._gradients(batch) if schemes else {}
        for scheme in schemes:
            scheme.survey(gradients)

    def _change_gradients(self, batch: Sequence[Tensor]) -> None:
        """Put the schemes' gradients in place, and hide the weights."""
        self._changed = self._gradients(batch)
        for scheme in self.schemes:
            if scheme.changes_gradients:
                scheme.change_gradients(self._changed)
        self._hide(batch)
        for w, changed in self._changed.items():
            own = self._own[w] = cast(Tensor, w.grad)
            new = self._descent(w, changed).to(own.dtype)
            if own.is_sparse:
                new = new.sparse_mask(own.coalesce())
            elif new.stride() != own.stride():  # fused optimizers take the layouts to agree
                new = torch.empty_like(own).copy_(new)
            w.grad = new

    def _withhold(self, others: Iterable[Tensor]) -> None:
        for p in others:
            if p.grad is not None:
                self._own[p], p.grad = p.grad, None

    def _take_back(self) -> None:
        for w, own in self._own.items():
            w.grad = own
        self._own = {}

    def _step_on(self, batch: Sequence[Tensor], closure: Closure) -> Any:
        @torch.no_grad()
        def on_shown_weights() -> Any:
            self._take_back()
            self._show()
            loss = evaluate(closure)
            self._survey(batch)
            self._change_gradients(batch)
            return loss

        if closure is None:
            self._change_gradients(batch)
        else:
            self._hide(batch)
        parts = self._parts(batch)
        for scheme, part in parts:
            scheme.mark(part)
        rounding = rounding_at_random(self._halves, self._groups, self.steps) if self._halves else nullcontext()
        with rounding, torch.enable_grad():
            loss = self.optimizer.step() if closure is None else self.optimizer.step(on_shown_weights)
        self._take_back()
        for scheme, part in parts:
            scheme.measure(part, self._changed)
        self._changed = {}
        return loss

    def step(self, closure: Closure) -> Any:
        """Returns the inner optimizer's result, and leaves the weights hidden for the schemes to advance."""
        weights = self._weights
        copies = self._halves or any(scheme.changes_gradients or scheme.marks for scheme in self.schemes)
        parts = batches(weights) if copies and is_plain(self.optimizer) else [weights]
        loss = None
        if len(parts) > 1 or self._halves:  # the inner optimizer must then not evaluate the model itself
            loss, closure = evaluate(closure), None
        try:
            for batch in parts if closure is None else ():
                self._survey(batch)
            if len(parts) == 1:
                result = self._step_on(weights, closure)
                return result if loss is None else loss
            for batch in parts:  # the unconstrained parameters go with the first
                self._withhold(set(weights if batch is parts[0] else self._groups) - set(batch))
                self._step_on(batch, None)
            return loss
        except BaseException:
            self._show()
            raise
        finally:
            self._take_back()
