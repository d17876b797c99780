"""Sra, "Nonconvex proximal splitting: batch and incremental algorithms": the update (31), and the run around it."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.foreach import foreach
from torchprox._core.loop import Iterate
from torchprox._core.points import TINY, TINY_DOUBLE
from torchprox._core.result import Status
from torchprox.linalg._iterative.lbfgs import Oracle, noise
from torchprox.linalg._reductions import norms
from torchprox.solvers._problem import Problem, finite_value
from torchprox.solvers._run.scales import UNBOUNDED, ZERO_SIZE, HeldLength, curvature

MINOR_STEPS = ("scaled", "prox", "none")
IMPROVED = 0.99  # a residual has to fall by this factor to count as lower
CLEAR = 1e3  # a fall of the objective has to be this many times its rounding
GROWTH = 1.1  # of a step that was accepted at once
HALVINGS = 60  # of a step that raises the objective
POWER_STEPS = 6  # toward each term's largest curvature
PATIENCE = 100  # cycles with neither a lower residual nor a lower objective, after which the errors have won


def descended(points: Sequence[Tensor], directions: Sequence[Tensor], lr: Scalar) -> list[Tensor]:
    """x − lr g for each pair."""
    if not isinstance(lr, Tensor):
        return foreach("add", points, list(directions), alpha=-lr)
    rates = lr if all(g.device == lr.device for g in directions) else [lr.to(g.device) for g in directions]
    return foreach("sub", points, foreach("mul", directions, rates))


def nips_update(
    points: Sequence[Tensor],
    grads: Sequence[Tensor],
    states: Sequence[dict[str, Any]],
    prox: Callable[[list[Tensor], Any], Sequence[Tensor]],
    lr: Scalar,
    cycle: int,
    minor: str,
) -> Sequence[Tensor]:
    """The points after one term's gradient. `states` has one dict per point, which carries the cycle so far.

    A minor step moves from the current point, under the prox of g / cycle, of g, or none. The last step of a cycle
    is the major one: it goes back to where the cycle began, subtracts every gradient of the cycle, and takes the
    prox of g.
    """
    if cycle == 1:
        return prox(descended(points, grads, lr), lr)
    for x, g, state in zip(points, grads, states, strict=True):
        if not state.get("position"):
            state.update(position=0, rates=0.0, target=x)
        state.update(position=state["position"] + 1, rates=state["rates"] + lr)
        (state["target"],) = descended([state["target"]], [g], lr)
    if states[0]["position"] >= cycle:
        rate = states[0]["rates"] / states[0]["position"]
        for state in states:
            state["position"] = 0
        return prox([state["target"] for state in states], rate)
    moved = descended(points, grads, lr)
    if minor == "none":
        return moved
    return prox(moved, lr / cycle if minor == "scaled" else lr)


@dataclass
class Nips:
    """The method on f₁ + … + f_T + g. `terms` give the value and the gradient of each fₜ, which may be inexact."""

    problem: Problem
    terms: list[Oracle]
    minor: str

    def prox(self, x: Tensor, step: float) -> Tensor:
        """That of g."""
        return x if self.problem.g is None else self.problem.g.prox(x, step)

    def measure(self, x: Tensor) -> tuple[float, list[Tensor], Tensor]:
        """f + g, each term's gradient, and their sum."""
        values, grads = zip(*(term(x) for term in self.terms), strict=True)
        return sum(values) + finite_value(self.problem.g, x), list(grads), torch.stack(grads).sum(0)

    def cycle(self, x: Tensor, grads: list[Tensor], total: Tensor, step: float) -> Tensor:
        """Iteration (31). The corrections add up to zero over the cycle, so they move only its minor steps."""
        state: dict[str, Any] = {}
        count, corrected = len(self.terms), self.minor == "corrected"
        for t, term in enumerate(self.terms):
            grad = term(x)[1] if t else grads[0]
            grad = grad + (total / count - grads[t]) if corrected else grad
            minor = "scaled" if corrected else self.minor
            (x,) = nips_update([x], [grad], [state], lambda v, s: [self.prox(v[0], s)], step, count, minor)
        return x

    def steps(self, fixed: float | None) -> Iterator[Iterate]:
        """The start, then a point after each cycle. Unless the step is `fixed`, it adapts."""
        x = self.prox(self.problem.variables.start, TINY)
        curvatures = [curvature(term, x, POWER_STEPS) for term in self.terms]
        safe = 1 / sum(curvatures)
        step = fixed or (1 / max(curvatures) if self.minor == "corrected" else safe)
        (value, grads, total), floor, reach = self.measure(x), 0.0, HeldLength()
        first, lowest, least, idle = value, math.inf, math.inf, 0
        while True:
            unit = fixed or max(min(step, safe), step / len(self.terms))
            length, move, residual = norms(x, *(x - self.prox(x - s * total, s) for s in (unit, 1.0)))
            floor = floor or ZERO_SIZE * (length + move)
            error = move / max(reach(length) if fixed else length, floor, TINY_DOUBLE)
            idle = 0 if error < IMPROVED * least or value < lowest - CLEAR * noise(value, x) else idle + 1
            lowest, least = min(lowest, value), min(least, error)
            figures = {"residual": residual, "step": step}
            status = Status.STALLED if idle > PATIENCE else None
            if length > UNBOUNDED * floor > 0:  # along a ray, or because a fixed step is too long
                status = Status.UNBOUNDED if value < first else Status.STALLED
            yield Iterate(
                x, value, 0.0, error, merit=value, status=status, extras=figures, log=figures, penalty=1 / step
            )
            for attempt in range(HALVINGS):
                new = self.cycle(x, grads, total, step)
                found = self.measure(new)
                # Below a safe step, a rise is put down to the gradients' errors, so that the step does not vanish.
                allowed = value + noise(value, x) if step > safe / 2 else max(first, value) + noise(first, x)
                if fixed or found[0] <= allowed:
                    step *= GROWTH if not fixed and not attempt and found[0] < value - CLEAR * noise(value, x) else 1.0
                    break
                step /= 2
            x, (value, grads, total) = new, found
