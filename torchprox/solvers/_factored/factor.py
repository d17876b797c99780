"""The inner solvers of iALM on a factor U of X = UUᵀ: L-BFGS, then Newton-CG, both with the exact line search."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchprox.linalg._cg import conjugate_gradient
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._lbfgs import Memory
from torchprox.linalg._reductions import Map, dot, largest, norm
from torchprox.solvers._factored.line_search import exact_step
from torchprox.solvers._factored.model import QuadraticModel
from torchprox.solvers._methods.ialm_rule import ascend, violation

RAY_STEP = 1e3  # along a ray, a step multiplies the factor by this, so that `on_ray` soon sees it
RAY_COST, RAY_VIOLATION = -1e6, 1e-8  # a unit problem's cost this low, with constraints this small beside it, is a ray
ZERO_FACTOR = 1e-8  # stands for the norm of a factor of zeros
NEWTON_TOL = 0.1  # of the CG solve; the exact line search makes up for the rest
STALE = 10  # CG steps after which the preconditioner is made anew
FULL_STEP, SHORT_STEP = 0.7, 0.2  # a Newton step longer than the first is trusted more, one under the second much less
DAMPING_RANGE, DAMPING_RISE = 1e4, 1.5  # the damping stays within this factor of 1, and rises so after a fair step
UNUSED = 1e-12  # a column with this share of the largest energy is rounding


def _next_damping(damping: float, step: float) -> float:
    """Levenberg and Marquardt's rule, by how much of the Newton step the line search took."""
    if step > FULL_STEP:
        return max(damping / 3, 1 / DAMPING_RANGE)
    return min(damping * (DAMPING_RISE if step > SHORT_STEP else 4), DAMPING_RANGE)


class Factor:
    """A factor, the multipliers y and the penalty β, and the minimization of the augmented Lagrangian over U.

    `tilt` lowers the cost by tilt × tr X, which leaves the dual matrix of the true cost positive definite.
    """

    def __init__(self, model: QuadraticModel, u: Tensor, beta: float, expired: Callable[[], bool]) -> None:
        self.model, self.beta, self.expired = model, beta, expired
        self.y, self.tilt, self.steps = torch.zeros_like(model.b), 0.0, 0
        self.move_to(u)

    def move_to(self, u: Tensor) -> None:
        """Set the factor, and compute its image and values afresh."""
        self.u, self.image = u, self.model.image(u)
        self._set_values(self.model.measure(u, self.image, u))

    def _set_values(self, values: Tensor) -> None:
        """`values` holds the cost, then A(UUᵀ). `c` holds the constraints' values."""
        self.values, self.c = values, values[1:] - self.model.b

    def weights(self) -> Tensor:
        """1 for the cost, then the multiplier estimate y + βc."""
        return torch.cat([self.y.new_ones(1), ascend(self.c, self.y, self.beta, self.model.equalities)])

    def gradient(self, weights: Tensor) -> Tensor:
        """Half of the gradient: SU, with S the dual matrix."""
        product = self.model.combine(weights, self.u, self.image)
        return product.add(self.u, alpha=-self.tilt) if self.tilt else product

    def _line_minimum(self, slope: Tensor, bend: Tensor) -> float:
        return exact_step(slope, bend, self.y.add(self.c, alpha=self.beta), self.beta, self.model.equalities)

    def search(self, direction: Tensor) -> float:
        """Move to the minimum along a direction, and return the step. A ray of descent is followed a long way."""
        image = self.model.image(direction)
        linear = 2 * self.model.measure(self.u, self.image, direction)
        square = self.model.measure(direction, image, direction)
        slope, bend = linear, square
        if self.tilt:
            slope, bend = linear.clone(), square.clone()
            slope[0] -= 2 * self.tilt * dot(self.u, direction)
            bend[0] -= self.tilt * dot(direction, direction)
        t = self._line_minimum(slope, bend)
        if t == math.inf:
            t = RAY_STEP * norm(self.u) / norm(direction) if dot(self.gradient(self.weights()), direction) < 0 else 0.0
        if not t > 0:
            return 0.0
        self.u, self.image = self.u.add(direction, alpha=t), self.image.add(image, alpha=t)
        self._set_values(self.values.add(linear.add(square, alpha=t), alpha=t))
        self.steps += 1
        return t

    def on_ray(self) -> bool:
        """Whether X is so far along a direction of descent that the constraints cannot tell it from a ray."""
        if self.model.trace is not None or (cost := float(self.values[0])) > RAY_COST:
            return False
        return largest(violation(self.values[1:], self.model.equalities)) <= RAY_VIOLATION * -cost

    def lbfgs(self, tol: float, max_steps: int) -> bool:
        """Run L-BFGS, and return whether ‖SU‖ came down to `tol`."""
        memory, grad = Memory(self.u, 10 if self.u.numel() < 10_000 else 3), self.gradient(self.weights())
        for _ in range(max_steps):
            if (tol and norm(grad) <= tol) or self.expired() or self.on_ray():
                break
            direction = memory.direction(grad)
            if not (t := self.search(direction)):
                break
            grad, before = self.gradient(self.weights()), grad
            memory.add(t * direction, grad - before)
        return norm(grad) <= tol

    def _hessian(self, weights: Tensor, beta: Tensor, shift: float) -> Map:
        model, beta = self.model, torch.cat([beta.new_zeros(1), 4 * beta])

        def apply(d: Tensor) -> Tensor:
            pull = model.combine(beta * model.measure(self.u, self.image, d), self.u, self.image)
            return pull.add_(model.apply(weights, d), alpha=2).add_(d, alpha=2 * (shift - self.tilt))

        return apply

    def newton(self, tol: float, max_steps: int) -> bool:
        """Run regularized Newton-CG, and return whether ‖SU‖ came down to `tol`."""
        model, damping, precondition, effort = self.model, 1.0, None, math.inf
        for _ in range(max_steps):
            weights = self.weights()
            grad = self.gradient(weights)
            if norm(grad) <= tol or self.expired() or self.on_ray():
                break
            beta = torch.full_like(self.y, self.beta)
            beta[model.equalities :] *= weights[1 + model.equalities :] > 0
            shift = damping * norm(grad) / max(norm(self.u), ZERO_FACTOR)
            if effort > STALE:
                precondition = model.preconditioner(self.u, self.image, weights, beta, shift)
            hessian, limit = self._hessian(weights, beta, shift), 200 if precondition is None else 30
            direction, effort = conjugate_gradient(
                hessian, -2 * grad, tol=NEWTON_TOL, max_iter=limit, precondition=precondition
            )
            if precondition is not None:
                # The constraints bend away from the straight line by A(DDᵀ). A second solve bends the step back.
                bend = torch.cat([beta.new_zeros(1), 2 * beta]) * model.measure(
                    direction, model.image(direction), direction
                )
                correction = precondition(model.combine(bend, self.u, self.image))
                if norm(correction) < norm(direction) and dot(grad, direction - correction) < 0:
                    direction = direction - correction
            t = self.search(direction)
            if t == 0 and damping >= DAMPING_RANGE:
                break
            damping = _next_damping(damping, t)
            effort = effort if t > SHORT_STEP else math.inf
        return norm(self.gradient(self.weights())) <= tol

    def widen(self, directions: Tensor) -> None:
        """Drop the columns that U does not need, and step along directions of negative curvature in new ones."""
        if self.model.max_rank == 1:
            self.search(directions.copysign(self.u))
            return
        energy, turn = eigh(self.u.T @ self.u)
        needed = max(1, int((energy > UNUSED * energy[-1]).sum()))
        directions = directions[:, : max(1, min(self.model.max_rank - needed, 1 + needed // 2))]
        kept = min(needed, max(self.model.max_rank - directions.shape[1], 1))
        u = self.u @ turn[:, -kept:]
        self.move_to(torch.cat([u, torch.zeros_like(directions)], 1))
        self.search(torch.cat([torch.zeros_like(u), directions], 1))
