"""One step of an inner optimizer on the weights and gradients that the rules put before it."""

from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from typing import Any, cast

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox._weights.batches import batches
from torchprox.optim._base import Closure, evaluate
from torchprox.optim._inner import groups_of, is_plain, members
from torchprox.optim._proximal import dense_gradient
from torchprox.optim._reach import Reach
from torchprox.optim._rounding import rounding_at_random
from torchprox.optim._rules.base import Gradients, Rule


class InnerStep:
    """The user's own gradients are back in place after the step, and so are the weights if the step raises.

    A plain optimizer steps on one batch of the weights after another, so that only a batch's gradients and earlier
    values are ever copied. Any other steps once.
    """

    def __init__(
        self, optimizer: Optimizer, rules: Sequence[Rule], probes: Sequence[Reach], steps: int | Tensor
    ) -> None:
        self.optimizer, self.rules, self.probes, self.steps = optimizer, rules, probes, steps
        self._groups = groups_of(optimizer)
        plain = filter(is_plain, members(optimizer))
        self._halves = [p for own in plain for p in groups_of(own) if p.dtype == torch.bfloat16]
        self._weights = list(dict.fromkeys(w for rule in rules for w in rule.weights))
        self._wanted = {w for rule in rules if rule.changes_gradients for w in rule.weights}
        self._changed: Gradients = {}
        self._own: Gradients = {}
        self._hidden: set[Tensor] = set()

    def _parts(self, owners: Sequence[Any], batch: Sequence[Tensor]) -> list[tuple[Any, list[Tensor]]]:
        """The rules or probes that have weights in the batch, with those weights."""
        if len(batch) == len(self._weights):
            return [(owner, owner.weights) for owner in owners]
        members = set(batch)
        parts = [(owner, [w for w in owner.weights if w in members]) for owner in owners]
        return [(owner, part) for owner, part in parts if part]

    def _hide(self, batch: Sequence[Tensor]) -> None:
        shown = [w for w in batch if w not in self._hidden] if self._hidden else batch
        for rule, part in self._parts(self.rules, shown):
            rule.hide(part)
        self._hidden.update(shown)

    def _show(self) -> None:
        self._hide(self._weights)  # a rule shows all of its weights at once
        for rule in self.rules:
            rule.show()
        self._hidden = set()

    def _descent(self, w: Tensor, g: Tensor) -> Tensor:
        return -g if self._groups[w].get("maximize") else g

    def _gradient(self, w: Tensor) -> Tensor:
        return self._descent(w, dense_gradient(w))

    def _survey(self) -> None:
        for rule in self.rules:
            rule.survey(self._gradient)

    def _change_gradients(self, batch: Sequence[Tensor]) -> None:
        """Put the rules' gradients in place, and hide the weights."""
        self._changed = {w: self._gradient(w) for w in batch if w in self._wanted and w.grad is not None}
        for rule in self.rules:
            if rule.changes_gradients:
                rule.change_gradients(self._changed)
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
            self._survey()
            self._change_gradients(batch)
            return loss

        if closure is None:
            self._change_gradients(batch)
        else:
            self._hide(batch)
        probed = self._parts(self.probes, batch)
        for probe, part in probed:
            probe.mark(part)
        rounding = rounding_at_random(self._halves, self._groups, self.steps) if self._halves else nullcontext()
        with rounding, torch.enable_grad():
            loss = self.optimizer.step() if closure is None else self.optimizer.step(on_shown_weights)
        self._take_back()
        for rule, part in self._parts(self.rules, batch):
            rule.measure(part, self._changed)
        for probe, part in probed:
            probe.measure(part)
        self._changed = {}
        return loss

    def step(self, closure: Closure) -> Any:
        """Returns the inner optimizer's result, and leaves the weights hidden for the rules to advance."""
        weights = self._weights
        copies = self._halves or self._wanted or self.probes
        parts = batches(weights) if copies and is_plain(self.optimizer) else [weights]
        loss = None
        if len(parts) > 1 or self._halves:  # the inner optimizer must then not evaluate the model itself
            loss, closure = evaluate(closure), None
        try:
            if closure is None:
                self._survey()
            if len(parts) == 1:
                result = self._step_on(weights, closure)
                return result if loss is None else loss
            for batch in parts:  # the unconstrained parameters go with the first
                self._withhold(set(weights if batch is parts[0] else self._groups) - set(batch))
                self._step_on(batch, None)
            return loss
        except Exception:  # Ctrl-C may come anywhere, and is left to `Rule.recover`
            self._show()
            raise
        finally:
            self._take_back()
