"""The inner problems of iALM on a factor: which method takes the steps, and with which preconditioner."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox._core.loop import generator, normal
from torchprox._programs.factored.factor import Factor
from torchprox._programs.factored.factorization import CostFactor
from torchprox._programs.factored.model import QuadraticModel
from torchprox._programs.factored.newton import newton
from torchprox._programs.factored.rank import least_rank, narrow
from torchprox.linalg._reductions import dot, norm

FIRST_PAUSE, LATER = 30, 3  # steps before the first look for idle columns, and the factor to each next one
LEFT_OVER, PRECONDITIONED_STEPS = 1e-2, 100  # with a factorization: of the gap, what a solve may leave; and its steps
REDUCTION = 0.1  # of its first gradient, the most that a solve leaves
MINOR = 1e-2  # a column with this share of the largest energy is left out of a feasible point nearby
STIFFER = 100  # a penalty this much above the one that would just meet a goal for the infeasibility
FINEST = 1e-14  # float64 resolves no smaller gradient of a unit problem
SINGLE_FINEST = 1e-6  # of the gradient's terms, which cancel; float32 resolves no smaller share


def _jacobi(factor: Factor) -> Tensor | None:
    """About the inverse of the Hessian's diagonal, for a factor with orthogonal columns.

    Without it, faint rows and columns would move as slowly as the penalty lets the strong ones.
    """
    model, u, weights = factor.model, factor.u, factor.weights()
    is_active = weights > 0
    is_active[: 1 + model.equalities] = True
    is_active[: 1 + model.kept] = False
    if not is_active.any():
        return None
    probe = normal(u[:, :1], generator(0))
    curvatures = model.squared_slopes(is_active.to(u.dtype), u, factor.image).mul_(2 * factor.beta)
    curvatures += norm(model.operator(weights)(probe)) / norm(probe)
    if not curvatures.min() > 0:
        return None
    means = curvatures.mean(0)  # so that the scaled gradient's norm stays near its own
    return (means.min() * means.max()).sqrt() / curvatures


@dataclass
class InnerSolver:
    """Once first-order steps have failed, the problem `is_stiff` for good, and gets Newton-CG."""

    first_order_steps: int
    newton_steps: int = 40
    factorization: CostFactor | None = None
    single: QuadraticModel | None = None  # a float32 twin, on which first-order steps go as far as they get
    is_stiff: bool = False
    widest: int = 0  # the highest rank so far
    aim: float = math.inf  # the ‖SU‖ that the last solve was to reach

    def _lower_aim(self, factor: Factor, scales: Tensor | None) -> None:
        """A solve that left most of its gradient would pass its error on to the multipliers."""
        grad = factor.gradient()
        size = norm(grad) if scales is None else math.sqrt(dot(grad, grad * scales))
        self.aim = max(min(self.aim, REDUCTION * size), FINEST)

    def _descend(self, factor: Factor, steps: int, is_first: bool) -> bool:
        first, scales = factor.steps, _jacobi(factor)
        factor.precondition = None if scales is None else scales.mul
        if is_first:
            self._lower_aim(factor, scales)
        if self.single is not None:
            rough, cost = factor.on_model(self.single), pad(torch.zeros_like(factor.y), (1, 0), value=1.0)
            rough.precondition = None if scales is None else scales.float().mul
            finest = SINGLE_FINEST * norm(factor.model.combine(cost, factor.u, factor.image))
            rough.descend(max(self.aim, finest), steps)
            if rough.u.isfinite().all():
                factor.steps = rough.steps
                factor.move_to(rough.u.double())
        return factor.descend(self.aim, steps - (factor.steps - first))

    def solve(self, factor: Factor, accuracy: float, gap: float) -> tuple[Factor, bool]:
        """The new factor, and whether ‖SU‖ has met `accuracy`. With a factorization, what is left to gain is known, and
        has to be small beside the `gap` that the run allows."""
        last, steps, self.aim = factor.steps + self.first_order_steps, FIRST_PAUSE, accuracy
        while True:
            end, self.widest = min(factor.steps + steps, last), max(self.widest, factor.u.shape[1])
            if self.factorization is not None:
                factor.precondition, solved = self.factorization.solve, True
                factor.descend(math.sqrt(LEFT_OVER * gap), PRECONDITIONED_STEPS)
            elif self.is_stiff:
                self._lower_aim(factor, None)
                solved = newton(factor, self.aim, self.newton_steps)
            else:
                solved = self._descend(factor, end - factor.steps, steps == FIRST_PAUSE)
            factor, steps = narrow(factor), LATER * steps
            if solved or self.is_stiff or not end <= factor.steps < last:
                self.is_stiff |= not solved and self.newton_steps > 0
                return factor, solved


def feasible_nearby(factor: Factor, infeasibility: Callable[[Factor], float], goal: float) -> Factor | None:
    """The factor without its faint columns, moved until its infeasibility meets `goal`. None unless that is quick."""
    energy, near = factor.u.square().sum(0), copy.copy(factor)
    count = max(int((energy > MINOR * energy[-1]).sum()), least_rank(factor.model))
    near.beta *= STIFFER * infeasibility(factor) / goal
    near.move_to(factor.u[:, -count:].clone(memory_format=torch.contiguous_format))
    solver, before = InnerSolver(FIRST_PAUSE, newton_steps=0), math.inf
    while goal < (now := infeasibility(near)) < before and not near.expired():
        before, (near, solved) = now, solver.solve(near, math.inf, math.inf)
        if not solved:
            return None
    return near if now <= goal else None
