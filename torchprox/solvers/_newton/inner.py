"""Projected semismooth Newton steps on the augmented Lagrangian, damped where the model is not to be trusted."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchprox.linalg._reductions import dot, largest
from torchprox.solvers._newton.local import Local
from torchprox.solvers._newton.system import Solve, System
from torchprox.solvers._newton.units import Units

ARMIJO = 1e-4  # the textbook share of the predicted fall
HALVINGS, DOUBLINGS = 50, 40  # of a step, which then spans float64's digits
ROUNDING = 20  # in units of eps, the rounding of a value beside its terms
LEAST_DAMPING, MOST_DAMPING = 1e-12, 1e20  # in units of the objective's change over a variable's length
DAMPING_STEP = 10.0  # the factor by which it rises until the matrix is definite, and falls after a full step
BLOCKED_ROUNDS = 8  # new solves without the entries that a step would push out of their bounds
BENT_TRIES = 4  # halvings of a step that the bounds bend, before it stops at the first of them
BENT_LENGTHS = 1.0, 0.2, 0.04  # of the steps that are tried along a curved set
FLATTER = 1.1  # a full step that gains this much more than predicted is doubled: the function is flatter than its model
STRIDE = 10.0  # the longest first trial on curved constraints, in units of the variables' lengths
IDLE = 5  # steps in a row that lower neither the value nor the decrement, after which rounding has won
SHRINKING = 0.25  # near a minimum, each step cuts the decrement by at least this factor
KINK_TOL = 1e-9  # the relative accuracy of the search for the kinks along a step


@dataclass
class Step:
    """A Newton step. `decrement` is the fall that the model predicts, and `doubt` what CG may have missed of it."""

    move: Tensor
    decrement: float
    doubt: float
    solve: Solve


@dataclass
class Minimum:
    """Where an inner solve ended. L can fall by `gap` at most, as far as its curvature tells; that may be inf."""

    local: Local
    gap: float
    multipliers: Tensor
    finished: bool


class Newton:
    """The inner solves of one run, between which the damping carries over."""

    def __init__(self, system: System) -> None:
        self.system, self.damping, self.steps = system, 0.0, 0

    def _step(self, local: Local, units: Units, accuracy: float) -> Step | None:
        """The step at the present damping, which rises until the matrix is positive definite."""
        problem, free, bound, rounds = local.problem, ~local.held, None, 0
        while self.damping < MOST_DAMPING:
            solve = self.system.solver(self.damping * units.value / units.lengths**2, free)
            if (found := solve(-local.grad, accuracy)) is None:
                self.damping = max(DAMPING_STEP * self.damping, LEAST_DAMPING)
                continue
            move, doubt = found
            bound = bound or (-dot(local.grad.where(free, 0.0), move) / 2, doubt)
            blocked = ((local.x <= problem.lower) & (move < 0)) | ((local.x >= problem.upper) & (move > 0))
            if rounds == BLOCKED_ROUNDS or not blocked.any():
                return Step(move.masked_fill(blocked, 0.0), *bound, solve) if math.isfinite(largest(move)) else None
            free, rounds = free & ~blocked, rounds + 1
        return None

    @staticmethod
    def _past_kinks(local: Local, move: Tensor, image: Tensor) -> float:
        """The best length up to 1, for a quadratic f, a linear c and the true g. It ends just past a kink of g, so that
        the next matrix knows of it; halving would only creep up to it."""
        from scipy.optimize import brentq

        start, bend = dot(local.grad.where(move != 0, 0.0), move), dot(move, local.W.forward(move[None])[0])

        def slope(t: float) -> float:
            return start + t * bend + dot(local.multipliers(local.c + t * image)[1] - local.s, image)

        if not start < 0 < slope(1.0):
            return 1.0
        # The step may be longer than the way to the kink by many orders of magnitude, so search the logarithm first.
        high = next((2.0**-k for k in range(0, 2 * HALVINGS, 4) if not slope(2.0 ** -(k + 4)) > 0), 0.0)
        return brentq(slope, 0.0, high, xtol=KINK_TOL * high, disp=False) if high else 0.0

    @staticmethod
    def _bend(local: Local, step: Step, trial: Local, t: float, units: Units) -> Tensor | None:
        """A straight step leaves curved constraints. A second solve gives the b for which x + td + t²b follows them."""
        linear = local.J.forward((trial.x - local.x)[None])
        if local.problem.entrywise:
            surprise = local.M(trial.c - local.c - linear)
        else:
            surprise = trial.s - local.s - local.M(linear)
        found = step.solve(-local.J.adjoint(surprise)[0] / t**2, step.decrement) if math.isfinite(trial.value) else None
        return (
            found[0] if found and largest(t * found[0] / units.lengths) < largest(step.move / units.lengths) else None
        )

    def _search(self, local: Local, step: Step, units: Units, noise: float) -> tuple[Local, float] | None:
        """A point along the step that is lower, or level to within rounding, and how well the model did, up to 1."""
        problem, move, bend = local.problem, step.move, None
        slope, image = local.grad.where(move != 0, 0.0), local.J.forward(move[None])[0]

        def at(t: float) -> Local:
            return local.moved(problem.clipped(local.x + t * move + (0.0 if bend is None else t * t * bend)))

        def descends(trial: Local, t: float) -> bool:
            promised = min(dot(slope, problem.clipped(local.x + t * move) - local.x), 0.0)
            return trial.value <= local.value + ARMIJO * promised + noise and trial.is_finite

        best = self._past_kinks(local, move, image) if len(image) else 1.0
        # On a curved set the straight step is cut short where a bent one may go much further.
        for t in (t for t in BENT_LENGTHS if t > 4 * best and not problem.entrywise):
            bend = None
            if (bend := self._bend(local, step, at(t), t, units)) is not None and descends(trial := at(t), t):
                return trial, t
        t, bend = min(best, STRIDE / (largest(move / units.lengths) or 1.0)) if problem.curved else best, None
        room = torch.where(move > 0, problem.upper - local.x, problem.lower - local.x) / move
        first_bound = float(room.where(move != 0, math.inf).min()) * (1 + KINK_TOL)
        for count in range(HALVINGS):
            if descends(trial := at(t), t):
                break
            if problem.curved and not count and (bend := self._bend(local, step, trial, t, units)) is not None:
                continue
            t = first_bound if t > first_bound and (t < 2 * first_bound or count >= BENT_TRIES) else t / 2
        else:
            return None
        flatter = not count and local.value - trial.value > FLATTER * step.decrement + noise and not problem.curved
        for _ in range(DOUBLINGS if flatter else 0):
            if not ((further := at(t := 2 * t)).value < trial.value - noise and further.is_finite):
                break
            trial = further
        return trial, 1.0 if t == first_bound or (problem.curved and not count) else min(
            t / best if problem.curved else t, 1.0
        )

    def minimize(self, local: Local, units: Units, accuracy: float, share: float, most: int) -> Minimum:
        """Steps until the decrement is under `share` of the penalty, or under `accuracy`, or `most` have been taken.

        Only the second bounds the gap, and only if it holds undamped at two points in a row and falls between them: the
        first may lie beside a kink, whose curvature the step then leaves behind.
        """
        calm, idle, least, previous, eps = 0, 0, math.inf, math.inf, torch.finfo(local.x.dtype).eps
        for _ in range(most):
            self.system.load(local, units)
            self.steps += 1
            step, penalty = self._step(local, units, accuracy), dot(local.rho * local.miss, local.miss)
            if step is not None and step.decrement <= accuracy and self.damping:
                self.damping = 0.0
                step = self._step(local, units, accuracy)
            if step is None or self.system.loop.expired():
                break
            gap = step.decrement * (1 + self.damping) + step.doubt  # damping that definiteness needs shrinks it
            noise = ROUNDING * eps * (abs(local.value) + dot(local.s.abs(), units.rows))
            noise += units.rounding(local, local.x, ROUNDING * eps)
            falling, previous = step.decrement <= max(SHRINKING * previous, noise), step.decrement
            calm = 0 if gap > accuracy else calm + 1 if falling else 1
            stuck = idle >= IDLE
            found = None if calm == 2 or stuck else self._search(local, step, units, noise + gap * bool(calm))
            if found is None and not stuck and step.decrement > units.value and self.damping < 1:
                self.damping = max(self.damping, LEAST_DAMPING) * DAMPING_STEP**2  # the function is all but linear here
                continue
            if found is None:
                multipliers = local.multipliers(local.c + local.J.forward(step.move[None])[0])[1]
                return Minimum(local, gap, multipliers if gap <= accuracy else local.s, True)
            if local.problem.curved:
                found[0].dual = local.multipliers(local.c + local.J.forward(step.move[None])[0])[1]
            idle = 0 if found[0].value < local.value - noise or gap < least / 2 else idle + 1
            (local, taken), least = found, min(least, gap)
            if taken < 0.5:
                self.damping = max(self.damping, LEAST_DAMPING) * min(1 / max(taken, eps), DAMPING_STEP**2)
            elif taken >= 1:
                self.damping = self.damping / DAMPING_STEP if self.damping > LEAST_DAMPING else 0.0
            if accuracy < share * penalty and step.decrement <= share * penalty and taken >= 0.5:
                return Minimum(local, math.inf, local.s, True)
        return Minimum(local, math.inf, local.s, False)
