"""How far to go along a Newton step, past the kinks of g and along curved constraints."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox.linalg._reductions import dot, largest
from torchprox.solvers._newton.local import Local
from torchprox.solvers._newton.system import Solve
from torchprox.solvers._newton.units import Units

ARMIJO = 1e-4  # the textbook share of the predicted fall
HALVINGS, DOUBLINGS = 50, 40  # of a step, which then spans float64's digits
BENT_TRIES = 4  # halvings of a step that the bounds bend, before it stops at the first of them
BENT_LENGTHS = 1.0, 0.2, 0.04  # of the steps that are tried along a curved set
FLATTER = 1.1  # a full step that gains this much more than predicted is doubled: the function is flatter than its model
STRIDE = 10.0  # the longest first trial on curved constraints, in units of the variables' lengths
KINK_TOL = 1e-9  # the relative accuracy of the search for the kinks along a step


@dataclass
class NewtonStep:
    """A Newton step. `decrement` is the fall that the model predicts, and `doubt` what CG may have missed of it."""

    move: Tensor
    decrement: float
    doubt: float
    solve: Solve


class Found(NamedTuple):
    """A lower point. `quality` is the share of the step that the model was good for, up to 1."""

    local: Local
    quality: float


class LineSearch:
    """The trial points are x + t move + t² bend, within the bounds. Values within `noise` of each other are level."""

    def __init__(self, local: Local, step: NewtonStep, units: Units, noise: float) -> None:
        self.local, self.problem, self.step, self.units, self.noise = local, local.problem, step, units, noise
        self.slope = local.grad.where(step.move != 0, 0.0)
        self.bend: Tensor | None = None

    def _at(self, t: float) -> Local:
        x = self.local.x + t * self.step.move
        if self.bend is not None:
            x = x + t * t * self.bend
        return self.local.moved(self.problem.clipped(x))

    def _descends(self, trial: Local, t: float) -> bool:
        """Armijo's test, for the move that the bounds leave."""
        move = self.problem.clipped(self.local.x + t * self.step.move) - self.local.x
        promised = min(dot(self.slope, move), 0.0)
        return trial.value <= self.local.value + ARMIJO * promised + self.noise and trial.is_finite

    def _past_kinks(self) -> float:
        """The best length up to 1, for a quadratic f, a linear c and the true g.

        It ends just past a kink of g, so that the next matrix knows of it. Halving would only creep up to it.
        """
        from scipy.optimize import brentq

        local, move = self.local, self.step.move
        image = local.J.forward(move[None])[0]
        if not len(image):
            return 1.0
        start, curvature = dot(self.slope, move), dot(move, local.W.forward(move[None])[0])

        def slope(t: float) -> float:
            _, multipliers = local.multipliers(local.c + t * image)
            return start + t * curvature + dot(multipliers - local.s, image)

        if not start < 0 < slope(1.0):
            return 1.0
        # The step may be longer than the way to the kink by many orders of magnitude, so search the logarithm first.
        for power in range(0, 2 * HALVINGS, 4):
            if not slope(2.0 ** -(power + 4)) > 0:
                high = 2.0**-power
                return brentq(slope, 0.0, high, xtol=KINK_TOL * high, disp=False)
        return 0.0

    def _bend_for(self, trial: Local, t: float) -> Tensor | None:
        """A straight step leaves curved constraints. A second solve gives the bend that follows them, if one does."""
        local, step, lengths = self.local, self.step, self.units.lengths
        if not math.isfinite(trial.value):
            return None
        linear = local.J.forward((trial.x - local.x)[None])
        if self.problem.entrywise:
            surprise = local.M(trial.c - local.c - linear)
        else:
            surprise = trial.s - local.s - local.M(linear)
        solved = step.solve(-local.J.adjoint(surprise)[0] / t**2, step.decrement)
        if solved is None:
            return None
        bend, _ = solved
        is_correction = largest(t * bend / lengths) < largest(step.move / lengths)
        return bend if is_correction else None

    def _along_a_curved_set(self, straight: float) -> Found | None:
        """On a curved set the `straight` length is cut short, where a bent step may go much further."""
        for t in BENT_LENGTHS:
            if t <= 4 * straight:
                break
            self.bend = None
            self.bend = self._bend_for(self._at(t), t)
            if self.bend is not None:
                trial = self._at(t)
                if self._descends(trial, t):
                    return Found(trial, t)
        self.bend = None
        return None

    def _first_bound(self) -> float:
        """The length that goes just past the nearest bound."""
        x, move = self.local.x, self.step.move
        room = torch.where(move > 0, self.problem.upper - x, self.problem.lower - x) / move
        return float(room.where(move != 0, math.inf).min()) * (1 + KINK_TOL)

    def _doubled(self, trial: Local, t: float) -> tuple[Local, float]:
        """The lowest of ever longer steps, and the last length that was tried."""
        for _ in range(DOUBLINGS):
            t *= 2
            further = self._at(t)
            if not (further.value < trial.value - self.noise and further.is_finite):
                break
            trial = further
        return trial, t

    def run(self) -> Found | None:
        """A point that is lower, or level to within rounding. None if there is none."""
        is_curved, best = self.problem.curved, self._past_kinks()
        if not self.problem.entrywise:
            found = self._along_a_curved_set(best)
            if found is not None:
                return found

        t, first_bound = best, self._first_bound()
        if is_curved:  # the linearized constraints hold only nearby
            t = min(best, STRIDE / (largest(self.step.move / self.units.lengths) or 1.0))
        for failures in range(HALVINGS):
            trial = self._at(t)
            if self._descends(trial, t):
                break
            if is_curved and not failures:  # try the same length along the constraints before a shorter one
                self.bend = self._bend_for(trial, t)
                if self.bend is not None:
                    continue
            # Stopping on a bound, and not just before it, lets the next step hold that entry.
            stops_at_bound = t > first_bound and (t < 2 * first_bound or failures >= BENT_TRIES)
            t = first_bound if stops_at_bound else t / 2
        else:
            return None

        gained_more = self.local.value - trial.value > FLATTER * self.step.decrement + self.noise
        if gained_more and not failures and not is_curved:
            trial, t = self._doubled(trial, t)
        if t == first_bound:
            return Found(trial, 1.0)  # a bound cut the step short, which is no fault of the model
        if not is_curved:
            return Found(trial, min(t, 1.0))
        if not failures:
            return Found(trial, 1.0)  # nor is the limit on the first trial
        return Found(trial, min(t / best, 1.0))
