"""Projected semismooth Newton steps on the augmented Lagrangian, damped where the model is not to be trusted."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.linalg._reductions import dot, largest
from torchprox.solvers._newton.line_search import LineSearch, NewtonStep
from torchprox.solvers._newton.local import Local
from torchprox.solvers._newton.system import System
from torchprox.solvers._newton.units import Units

VALUE_ULPS = 20  # the rounding of the Lagrangian, over the size of its terms and in units of eps
LEAST_DAMPING, MOST_DAMPING = 1e-12, 1e20  # in units of the objective's change over a variable's length
DAMPING_STEP = 10.0  # the factor by which it rises until the matrix is definite, and falls after a full step
BLOCKED_ROUNDS = 8  # new solves without the entries that a step would push out of their bounds
IDLE = 5  # steps in a row that lower neither the value nor the decrement, after which rounding has won
SHRINKING = 0.25  # near a minimum, each step cuts the decrement by at least this factor
EPS = torch.finfo(torch.float64).eps


@dataclass
class Minimum:
    """Where an inner solve ended. L can fall by `gap` at most, as far as its curvature tells; that may be inf."""

    local: Local
    gap: float
    multipliers: Tensor
    finished: bool


def _noise(local: Local, units: Units) -> float:
    """How much rounding may change the Lagrangian."""
    terms = abs(local.value) + dot(local.s.abs(), units.rows)
    return VALUE_ULPS * EPS * terms + units.rounding(local, local.x, VALUE_ULPS * EPS)


def _predicted_multipliers(local: Local, step: NewtonStep) -> Tensor:
    """Those at the end of the step, if the constraints were linear."""
    _, multipliers = local.multipliers(local.c + local.J.forward(step.move[None])[0])
    return multipliers


class Newton:
    """The inner solves of one run, between which the damping carries over."""

    def __init__(self, system: System) -> None:
        self.system, self.damping, self.steps = system, 0.0, 0

    def _step(self, local: Local, units: Units, accuracy: float) -> NewtonStep | None:
        """The step at the present damping, which rises until the matrix is positive definite."""
        problem, free, rounds = local.problem, ~local.held, 0
        while self.damping < MOST_DAMPING:
            solve = self.system.solver(self.damping * units.value / units.lengths**2, free)
            solved = solve(-local.grad, accuracy)
            if solved is None:
                self.damping = max(DAMPING_STEP * self.damping, LEAST_DAMPING)
                continue
            move, doubt = solved
            if not rounds:  # later solves hold more entries, so only the first bounds the fall
                decrement, first_doubt = -dot(local.grad.where(free, 0.0), move) / 2, doubt
            blocked = ((local.x <= problem.lower) & (move < 0)) | ((local.x >= problem.upper) & (move > 0))
            if rounds < BLOCKED_ROUNDS and blocked.any():
                free, rounds = free & ~blocked, rounds + 1
                continue
            if not math.isfinite(largest(move)):
                return None
            return NewtonStep(move.masked_fill(blocked, 0.0), decrement, first_doubt, solve)
        return None

    def _trusted_step(self, local: Local, units: Units, accuracy: float) -> NewtonStep | None:
        """A step whose decrement is small only if the gap is. Damping would shrink it too."""
        self.system.load(local, units)
        self.steps += 1
        step = self._step(local, units, accuracy)
        if step is not None and step.decrement <= accuracy and self.damping:
            self.damping = 0.0
            return self._step(local, units, accuracy)
        return step

    def _adapt_damping(self, quality: float) -> None:
        """More after a step that had to be cut, and less after a full one."""
        if quality < 0.5:
            self.damping = max(self.damping, LEAST_DAMPING) * min(1 / max(quality, EPS), DAMPING_STEP**2)
        elif quality >= 1:
            self.damping = self.damping / DAMPING_STEP if self.damping > LEAST_DAMPING else 0.0

    def minimize(self, local: Local, units: Units, accuracy: float, share: float, most: int) -> Minimum:
        """Steps until the decrement is under `share` of the penalty, or under `accuracy`, or `most` have been taken.

        Only the second bounds the gap, and only if it holds undamped at two points in a row and falls between them: the
        first may lie next to a kink, whose curvature the step then leaves behind.
        """
        calm_points, idle_steps, least_gap, last_decrement = 0, 0, math.inf, math.inf
        for _ in range(most):
            step = self._trusted_step(local, units, accuracy)
            if step is None or self.system.loop.expired():
                break
            gap = step.decrement * (1 + self.damping) + step.doubt  # damping that definiteness needs shrinks it
            noise = _noise(local, units)
            if gap > accuracy:
                calm_points = 0
            elif step.decrement <= max(SHRINKING * last_decrement, noise):
                calm_points += 1
            else:
                calm_points = 1
            last_decrement = step.decrement

            is_stuck, found = idle_steps >= IDLE, None
            if calm_points < 2 and not is_stuck:
                # From a calm point, a rise within the gap is worth it for a second point to confirm with.
                found = LineSearch(local, step, units, noise + gap if calm_points else noise).run()
            if found is None:
                is_nearly_linear = not is_stuck and step.decrement > units.value and self.damping < 1
                if is_nearly_linear:
                    self.damping = max(self.damping, LEAST_DAMPING) * DAMPING_STEP**2
                    continue
                multipliers = _predicted_multipliers(local, step) if gap <= accuracy else local.s
                return Minimum(local, gap, multipliers, True)

            if local.problem.curved:
                found.local.dual = _predicted_multipliers(local, step)
            has_gained = found.local.value < local.value - noise or gap < least_gap / 2
            idle_steps, least_gap = 0 if has_gained else idle_steps + 1, min(least_gap, gap)
            rough_goal = share * dot(local.rho * local.miss, local.miss)
            local = found.local
            self._adapt_damping(found.quality)
            # While the multipliers are far off, an exact minimum would be wasted.
            if accuracy < rough_goal and step.decrement <= rough_goal and found.quality >= 0.5:
                return Minimum(local, math.inf, local.s, True)
        return Minimum(local, math.inf, local.s, False)
