"""The primal-dual hybrid gradient method for min f(x) + g(x) + Σ hₖ(Kₖx), with steps that balance themselves.

The steps are those of Chambolle and Pock, "A first-order primal-dual algorithm for convex problems with applications
to imaging", over-relaxed. The smooth f gets a dual variable too, as in Lan and Zhou, "An optimal randomized incremental
gradient method": its gradient is taken at a point z that trails x. So f does not hold the step under 2 / L.

    x⁺ = prox_τg(x − τ (∇f(z) + Σ Kₖᵀyₖ)),   x̄ = 2x⁺ − x,
    z⁺ = (z + θ x̄) / (1 + θ),   yₖ⁺ = prox_σₖhₖ*(yₖ + σₖKₖx̄),   where τ (θL + Σ σₖ‖Kₖ‖²) ≤ 1.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchprox._core.iterate import check_deadline
from torchprox._core.loop import Iterate
from torchprox._core.points import TINY, TINY_DOUBLE
from torchprox._core.result import Status
from torchprox.linalg._autograd import unread_gradient
from torchprox.linalg._reductions import dot, dots, norm, norms
from torchprox.solvers._methods.primal_dual_gap import Gap, Plane, Saddle
from torchprox.solvers._problem import Problem, Term, finite_value
from torchprox.solvers._run.scales import UNBOUNDED, curvature, natural_step

STEPS = 10  # in one iteration; the figures cost about as much as a step, and wait for the device
RELAXATION = 1.8  # anything under 2 converges, and the speed grows with it
POWER_ROUNDS, MARGIN = 5, 1.25  # to estimate the largest curvature of f, and the factor that makes up for the rest
EPOCH = 0.25  # the steps are balanced anew each time that the run has grown by this share
TRUST = 0.5  # the share of the way, in the logarithm, that a step goes toward its balance
FIRST_SHARE = 0.5  # of the natural dual steps, at the start
BIAS = 1.4  # dual steps this much above the balance were the quickest on imaging problems
LARGEST_CHANGE = 10.0  # of a step in one balancing
STILL = 100  # roundings of x, within which it has not moved
RETREATS = 60  # halvings of the step, after which a value that is not finite ends the run
PATIENCE = 8, 200  # a run has stalled once it is this many times as long as at its last gain, and at least this long
GAIN = 0.9  # the factor by which the error has to fall to count as a gain


@dataclass
class State:
    """The duals are the multipliers yₖ. `gradient` is ∇f(z), and `value` is f(z)."""

    x: Tensor
    z: Tensor
    value: float
    gradient: Tensor
    duals: list[Tensor]


@dataclass
class Steps:
    """τ, θ and each σₖ. If `trailing` is off, z is x itself, and the method is that of Condat and Vũ."""

    primal: float
    smooth: float
    duals: list[float]
    curvature: float
    trailing: bool = True

    def fitted(self, terms: Sequence[Term]) -> "Steps":
        """With the largest τ that is stable."""
        load = sum(sigma * term.norm**2 for sigma, term in zip(self.duals, terms, strict=True))
        load += self.curvature * (self.smooth if self.trailing else 1.0)
        return replace(self, primal=1 / load if load else self.primal)


class PrimalDual:
    """The method on a problem whose home term is g, and whose other terms are linear."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.g, self.terms = problem, problem.g, problem.others
        self.oracle = unread_gradient(problem.f) if problem.smooth else None

    def _smooth(self, z: Tensor) -> tuple[float, Tensor]:
        return (0.0, torch.zeros_like(z)) if self.oracle is None else self.oracle(z)

    def _first_steps(self, x: Tensor) -> Steps:
        """A gradient step's length, or else that at which a prox has an effect. Each term takes an equal share."""
        steepest = 0.0 if self.oracle is None else MARGIN * curvature(self.oracle, x, POWER_ROUNDS)
        step = 1 / steepest if steepest else self._step_of_a_prox(x)
        duals = [FIRST_SHARE / (step * term.norm**2) for term in self.terms]
        return Steps(step, FIRST_SHARE, duals, steepest).fitted(self.terms)

    def _step_of_a_prox(self, x: Tensor) -> float:
        if self.g is not None:
            step = natural_step(self.g, x)
            if step:
                return step
        for term in self.terms:
            if step := natural_step(term.g, term.forward(x)):
                return step / term.norm**2
        return 1.0

    def _advance(self, state: State, steps: Steps) -> tuple[State, Saddle]:
        """`STEPS` steps. Returns the relaxed state, and the last outputs of the proxes, which the figures describe."""
        x, z, value, gradient = state.x, state.z, state.value, state.gradient
        scaled = [dual / sigma for dual, sigma in zip(state.duals, steps.duals, strict=True)]
        relaxation = RELAXATION if steps.trailing else 1.0
        for _ in range(STEPS):
            check_deadline()
            forward = x.add(gradient, alpha=-steps.primal)
            for term, dual, sigma in zip(self.terms, scaled, steps.duals, strict=True):
                forward.add_(term.backward(dual), alpha=-steps.primal * sigma)
            new = forward if self.g is None else self.g.prox(forward, steps.primal)
            ahead = torch.lerp(x, new, 2.0)
            pairs = []
            for k, (term, sigma) in enumerate(zip(self.terms, steps.duals, strict=True)):
                shifted = scaled[k] + term.forward(ahead)
                output = term.g.prox(shifted, 1 / sigma)
                subgradient = shifted - output  # by Moreau's identity
                scaled[k] = torch.lerp(scaled[k], subgradient, relaxation)
                pairs.append((output, subgradient))
            x = torch.lerp(x, new, relaxation)
            if self.oracle is not None:
                z = torch.lerp(z, ahead, relaxation * steps.smooth / (1 + steps.smooth)) if steps.trailing else x
                value, gradient = self.oracle(z)
        duals = [dual * sigma for dual, sigma in zip(scaled, steps.duals, strict=True)]
        found = [Plane(output, dual * sigma) for (output, dual), sigma in zip(pairs, steps.duals, strict=True)]
        saddle = Saddle(new, (forward - new) / steps.primal, found, z, float(value), gradient, steps.primal)
        return State(x, z, float(value), gradient, duals), saddle

    def _balanced(self, steps: Steps, old: State, new: State) -> Steps:
        """Steps under which each variable has lately moved equally far, as in Applegate et al., "Practical large-scale
        linear programming using primal-dual hybrid gradient"."""
        length, moved, *moves = norms(new.x, new.x - old.x, *map(torch.sub, new.duals, old.duals))
        if 0 < moved <= STILL * torch.finfo(new.x.dtype).eps * length:  # the moves are rounding, and say nothing
            return steps
        smooth_move = math.sqrt(max(dot(new.z - old.z, new.gradient - old.gradient), 0.0))

        def toward(step: float, move: float, size: float) -> float:
            if not (move or moved) or not size:
                return step
            change = (BIAS * move / max(size * moved * step, TINY_DOUBLE)) ** TRUST
            return step * min(max(change, 1 / LARGEST_CHANGE), LARGEST_CHANGE)

        triples = zip(steps.duals, moves, self.terms, strict=True)
        duals = [toward(sigma, move, term.norm) for sigma, move, term in triples]
        smooth = min(toward(steps.smooth, smooth_move, math.sqrt(steps.curvature)), 1.0)
        return replace(steps, smooth=smooth, duals=duals).fitted(self.terms)

    def _safer(self, steps: Steps, old: State, new: State) -> Steps | None:
        """Shorter steps if f has proved steeper than they allow, or not convex, or not finite. Otherwise None."""
        if self.oracle is None:
            return None
        move, change = new.z - old.z, new.gradient - old.gradient
        distance, slope, size, length, steepness = dots(
            (move, move), (move, change), (change, change), (new.z, new.z), (new.gradient, new.gradient)
        )
        if not math.isfinite(new.value + size):
            return replace(steps, curvature=2 * steps.curvature, trailing=False).fitted(self.terms)
        # The squared change of the gradient that rounding alone may cause.
        rounding = torch.finfo(move.dtype).eps * (steps.curvature**2 * length + steepness)
        if distance and size > steps.curvature**2 * distance + rounding:
            return replace(steps, curvature=2 * steps.curvature).fitted(self.terms)
        if steps.trailing and slope < 0 and size > rounding:
            return replace(steps, trailing=False).fitted(self.terms)
        return None

    def _safe_advance(self, state: State, steps: Steps) -> tuple[State, Saddle, Steps]:
        for _ in range(RETREATS):
            new, saddle = self._advance(state, steps)
            if (safer := self._safer(steps, state, new)) is None:
                break
            if not safer.trailing:  # the relaxed x may lie where f is not defined
                x = state.x if self.g is None else self.g.prox(state.x, TINY)
                state = State(x, x, *self._smooth(x), state.duals)
            steps = safer
        return new, saddle, steps

    def iterates(self, multipliers: Sequence[Any] = ()) -> Iterator[Iterate]:
        """The start, then a point after every `STEPS` steps. `multipliers` are those of an earlier point."""
        x, gap = self.problem.variables.start, Gap(self.problem)
        duals = [y for k, y in enumerate(multipliers) if k != self.problem.home]
        x = x if self.g is None else self.g.prox(x, TINY)
        images = [term.forward(x) for term in self.terms]
        value, gradient = self._smooth(x)
        first = float(value) + finite_value(self.g, x)
        first += sum(finite_value(term.g, image) for term, image in zip(self.terms, images, strict=True))
        yield Iterate(x, first, 0.0, math.inf)

        state = anchor = State(x, x, float(value), gradient, list(duals or map(torch.zeros_like, images)))
        steps, due, size = self._first_steps(x), 1, norm(x)
        least, gained = math.inf, 0
        for count in itertools.count(1):
            state, saddle, steps = self._safe_advance(state, steps)
            point = gap.figures(saddle, steps.curvature)
            if point.error < GAIN * least:
                least, gained = point.error, count
            length = norm(point.x)
            size = size or length
            if length > UNBOUNDED * size and point.objective < first:
                point.status = Status.UNBOUNDED
            elif count > max(PATIENCE[0] * gained, PATIENCE[1]):
                point.status = Status.STALLED
            yield point
            if count >= due:
                steps, anchor = self._balanced(steps, anchor, state), state
                due = count + math.ceil(EPOCH * count)
