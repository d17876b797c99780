"""L-BFGS under constraints, by the forward-backward envelope.

With p = P(x − ηg), the envelope φ(x) = f(x) + ⟨g, p − x⟩ + ‖p − x‖²/2η has the constrained problem's minimizers, and
the gradient mapping (x − p)/η is zero exactly at its stationary points. As in Stella, Themelis, Sopasakis and
Patrinos, "A simple and efficient algorithm for nonlinear model predictive control", quasi-Newton steps on that mapping
give the speed, and a projected gradient step the guarantee.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox._core.operator import flatten, unflatten
from torchprox._core.points import promote
from torchprox.optim._base import evaluate, parameters_of
from torchprox.optim._inner import forget_last_move, innermost
from torchprox.optim._proximal import gradient
from torchprox.optim._rules.base import Rule

BACKTRACKS = 40  # each at least halves η, so this spans twelve orders of magnitude
SAFETY = 0.5  # η times the curvature after a cut; at 1 the envelope is flat along the stiffest direction
SLACK = 0.125  # η doubles if it is under this share of what the curvature allows
LOSS_ULPS = 8  # units in the last place by which two values of the loss may differ through rounding alone
DYKSTRA_ROUNDS = 500


class _Evaluation(NamedTuple):
    x: Tensor
    loss: Any
    value: float
    gradient: Tensor


class _Diverged(Exception):
    """The inner optimizer has reached a point where the loss is not finite."""


def _dot(a: Tensor, b: Tensor) -> float:
    return float(torch.vdot(a, b).real)


class Envelope:
    """One step of `optimizer` within the sets of the rules. `eta` is carried from each step to the next."""

    def __init__(self, optimizer: Optimizer, rules: Sequence[Rule], closure: Callable[[], Any], eta: float) -> None:
        self.optimizer, self.rules, self.closure, self.eta = optimizer, rules, closure, eta
        self.parameters = list(parameters_of(optimizer))

    def _read(self) -> Tensor:
        return promote(flatten(self.parameters)).clone()

    def _pieces(self, x: Tensor) -> dict[Tensor, Tensor]:
        pairs = zip(self.parameters, unflatten(x, self.parameters), strict=True)
        return {p: piece if p.is_complex() else piece.real for p, piece in pairs}

    def _write(self, x: Tensor) -> None:
        for parameter, piece in self._pieces(x).items():
            parameter.copy_(piece)

    def _on(self, rule: Rule, x: Tensor) -> Tensor:
        pieces = self._pieces(x)
        pieces.update(zip(rule.weights, rule.nearest([pieces[w] for w in rule.weights]), strict=True))
        return flatten(list(pieces.values()))

    def _project(self, x: Tensor) -> Tensor:
        """Sets that share tensors take Dykstra's rounds."""
        for rule in (rule for rule in self.rules if not rule.overlaps):
            x = self._on(rule, x)
        removed = {rule: torch.zeros_like(x) for rule in self.rules if rule.overlaps}
        for _ in range(DYKSTRA_ROUNDS if removed else 0):
            moved = 0.0
            for rule, correction in removed.items():
                before, x = x, self._on(rule, x + correction)
                correction += before - x
                moved += float((before - x).norm())
            if not moved > LOSS_ULPS * torch.finfo(x.dtype).eps * float(x.norm()):
                break
        return x

    def _at(self, x: Tensor) -> _Evaluation:
        self._write(x)
        loss = evaluate(self.closure)
        return _Evaluation(x, loss, float(loss), flatten(list(map(gradient, self.parameters))).clone())

    def _noise(self, point: _Evaluation) -> float:
        return LOSS_ULPS * torch.finfo(point.x.dtype).eps * abs(point.value)

    def _descend(self, start: _Evaluation) -> _Evaluation:
        """A projected gradient step, with η cut until it is under the inverse curvature along the step."""
        first = self.eta
        for _ in range(BACKTRACKS):
            end = self._at(self._project(start.x - self.eta * start.gradient))
            move = end.x - start.x
            length = float(move.norm())
            if length <= LOSS_ULPS * torch.finfo(move.dtype).eps * float(start.x.norm()):
                # Either stationary, or η is too short to show. A longer one is tried next time, if it is not huge.
                if 0 < self.eta * float(start.gradient.norm()) < SLACK * float(start.x.norm()) and self.eta == first:
                    self.eta *= 2
                return end
            curvature = self.eta * float((end.gradient - start.gradient).norm()) / length
            bound = start.value + _dot(start.gradient, move) + length**2 / (2 * self.eta)
            if curvature <= 1 and end.value <= bound + self._noise(start):
                free = self.eta * float(start.gradient.norm()) < length / SLACK + float(start.x.norm())
                if curvature < SLACK and self.eta == first and free:
                    self.eta *= 2
                return end
            self.eta *= SAFETY / curvature if 1 < curvature < math.inf else SAFETY
        self.eta = first
        return start

    def _envelope(self) -> Tensor:
        """The closure of the inner optimizer: φ, with the gradient mapping as its gradient."""
        with torch.no_grad():
            point = self._at(self._read())
            if not (math.isfinite(point.value) and point.gradient.isfinite().all()):
                raise _Diverged
            move = self._project(point.x - self.eta * point.gradient) - point.x
            constrained = {w for rule in self.rules for w in rule.weights}
            for parameter, piece in self._pieces(-move / self.eta).items():
                if parameter in constrained:
                    parameter.grad = torch.empty_like(parameter).copy_(piece)
            value = point.value + _dot(point.gradient, move) + _dot(move, move) / (2 * self.eta)
            return torch.tensor(value, dtype=torch.float64, device="cpu")

    def step(self) -> Any:
        """Leave the parameters in their sets, at a loss no higher than before. Returns the loss at the start."""
        state, eta = innermost(self.optimizer).state, self.eta
        start = self._at(self._project(self._read()))
        safe = self._descend(start)
        if self.eta != eta:
            state.clear()  # its curvature pairs are those of another mapping
        forget_last_move(self.optimizer)
        self._write(safe.x)
        try:
            self.optimizer.step(self._envelope)  # type: ignore[arg-type]
            reached = self._at(self._read())
            end = self._at(self._project(reached.x - self.eta * reached.gradient))
        except _Diverged:
            end = None
        if end is None or not end.value <= safe.value + self._noise(safe):
            state.clear()
            self._write(safe.x)
        return start.loss
