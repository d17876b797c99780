"""The inner problems of iALM on a factor: which method takes the steps, and with which preconditioner."""

import math
from dataclasses import dataclass

import torch
from torch.nn.functional import pad

from torchprox._core.loop import generator, normal
from torchprox._programs.factored.factor import Factor
from torchprox._programs.factored.factorization import Factorization
from torchprox._programs.factored.model import QuadraticModel
from torchprox._programs.factored.newton import newton
from torchprox._programs.factored.rank import narrow
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._reductions import Map, norm, product

FIRST_PAUSE, LATER = 30, 3  # steps before the first look for idle columns, and the factor to each next one
LEFT_OVER, PRECONDITIONED_STEPS = 1e-2, 100  # with a factorization: of the gap, what a solve may leave; and its steps
SINGLE_FINEST = 1e-6  # of the gradient's terms, which cancel; float32 resolves no smaller share


def _by_columns(factor: Factor) -> Map | None:
    """The inverse of the Hessian's mean block for a row of U, which is 2|S| + 4β m UᵀU / n² for m matrices of norm 1.

    Without it, faint columns would move as slowly as the penalty lets the strong ones.
    """
    model, u, weights = factor.model, factor.u, factor.weights()
    count = model.equalities - model.kept + int((weights[1 + model.equalities :] > 0).sum())
    if not count or u.shape[1] == 1:
        return None
    probe = normal(u[:, :1], generator(0))
    energy, turn = eigh((u.T @ u).nan_to_num())
    curvatures = (
        norm(model.operator(weights)(probe)) / norm(probe) + 2 * factor.beta * count / model.size**2 * energy.abs()
    )
    if not curvatures.min() > 0:
        return None
    matrix = turn * ((curvatures.min() * curvatures.max()).sqrt() / curvatures) @ turn.T
    matrices = {torch.float64: matrix, torch.float32: matrix.float()}
    return lambda grad: product(grad, matrices[grad.dtype])


@dataclass
class InnerSolver:
    """Once first-order steps have failed, the problem `is_stiff` for good, and gets Newton-CG."""

    first_order_steps: int
    newton_steps: int = 40
    factorization: Factorization | None = None
    single: QuadraticModel | None = None  # a float32 twin, on which first-order steps go as far as they get
    is_stiff: bool = False
    widest: int = 0  # the highest rank so far

    def _descend(self, factor: Factor, accuracy: float, steps: int) -> bool:
        first, factor.precondition = factor.steps, _by_columns(factor)
        if self.single is not None:
            rough, cost = factor.on_model(self.single), pad(torch.zeros_like(factor.y), (1, 0), value=1.0)
            finest = SINGLE_FINEST * norm(factor.model.combine(cost, factor.u, factor.image))
            rough.descend(max(accuracy, finest), steps)
            if rough.u.isfinite().all():
                factor.steps = rough.steps
                factor.move_to(rough.u.double())
        return factor.descend(accuracy, steps - (factor.steps - first))

    def solve(self, factor: Factor, accuracy: float, gap: float) -> tuple[Factor, bool]:
        """The new factor, and whether ‖SU‖ has met `accuracy`. With a factorization, what is left to gain is known, and
        has to be small beside the `gap` that the run allows."""
        last, steps = factor.steps + self.first_order_steps, FIRST_PAUSE
        while True:
            end, self.widest = min(factor.steps + steps, last), max(self.widest, factor.u.shape[1])
            if self.factorization is not None:
                factor.precondition, solved = self.factorization.solve, True
                factor.descend(math.sqrt(LEFT_OVER * gap), PRECONDITIONED_STEPS)
            elif self.is_stiff:
                solved = newton(factor, accuracy, self.newton_steps)
            else:
                solved = self._descend(factor, accuracy, end - factor.steps)
            factor.move_to(factor.u.clone())  # drops the rounding that the updates along lines have gathered
            factor, steps = narrow(factor), LATER * steps
            if solved or self.is_stiff or not end <= factor.steps < last:
                self.is_stiff |= not solved and self.newton_steps > 0
                return factor, solved
