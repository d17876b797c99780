"""The inner solvers of iALM on a factor U of X = UUᵀ: L-BFGS, then Newton-CG, both with the exact line search."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox._programs.factored.line_search import exact_step, line_figures
from torchprox._programs.factored.model import QuadraticModel
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._iterative.cg import conjugate_gradient
from torchprox.linalg._iterative.lbfgs import GRAD, Memory, S, Y
from torchprox.linalg._reductions import Map, dot, largest, norm, read
from torchprox.solvers._methods.lagrangian import ascend, violation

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


class Line(NamedTuple):
    """A direction D, its image, and the terms in t and t² of the values at U + tD."""

    direction: Tensor
    image: Tensor
    linear: Tensor
    square: Tensor
    rows: Tensor  # for `exact_step`
    figures: list[Tensor]  # to be read before a step along it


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

    def on_model(self, single: QuadraticModel) -> "Factor":
        """A copy that steps on this float32 twin of the model. Its values and multipliers stay in float64."""
        twin = copy.copy(self)
        twin.model, twin.u, twin.image = single, self.u.float(), self.image.float()
        return twin

    def _set_values(self, values: Tensor) -> None:
        """`values` holds the cost, then A(UUᵀ). `c` holds the constraints' values."""
        self.values, self.c = values, values[1:] - self.model.b

    def weights(self) -> Tensor:
        """1 for the cost, then the multiplier estimate y + βc."""
        return pad(ascend(self.c, self.y, self.beta, self.model.equalities), (1, 0), value=1.0)

    def gradient(self, weights: Tensor) -> Tensor:
        """Half of the gradient: SU, with S the dual matrix."""
        product = self.model.combine(weights.to(self.u.dtype), self.u, self.image)
        return product.add(self.u, alpha=-self.tilt) if self.tilt else product

    def _priced(self, rows: Tensor) -> Tensor:
        """The rows of a line, as the line search is to see them."""
        return rows

    def _line(self, direction: Tensor) -> Line:
        image = self.model.image(direction)
        linear = 2 * self.model.measure(self.u, self.image, direction)
        square = self.model.measure(direction, image, direction)
        z = self.y.add(self.c, alpha=self.beta)
        rows = torch.cat([linear[:1], z, linear, square]).view(3, -1)  # the first entry only fills its place
        if self.tilt:
            rows[1, 0] -= 2 * self.tilt * torch.dot(self.u.reshape(-1), direction.reshape(-1))
            rows[2, 0] -= self.tilt * torch.dot(direction.reshape(-1), direction.reshape(-1))
        rows = self._priced(rows)
        return Line(direction, image, linear, square, rows, line_figures(rows, self.model.equalities))

    def _follow(self, line: Line, figures: list[Any]) -> float:
        """Move to the minimum along a line, and return the step. A ray of descent is followed a long way."""
        t = exact_step(line.rows, figures, self.beta, self.model.equalities)
        if t == math.inf:
            descends = dot(self.gradient(self.weights()), line.direction) < 0
            t = RAY_STEP * norm(self.u) / norm(line.direction) if descends else 0.0
        if not t > 0:
            return 0.0
        self.u, self.image = self.u.add(line.direction, alpha=t), self.image.add(line.image, alpha=t)
        self._set_values(self.values.add(line.linear.add(line.square, alpha=t), alpha=t))
        self.steps += 1
        return t

    def search(self, direction: Tensor) -> float:
        """Move to the minimum along a direction, and return the step."""
        line = self._line(direction)
        return self._follow(line, read(*line.figures))

    def on_ray(self, cost: float | None = None) -> bool:
        """Whether X is so far along a direction of descent that the constraints cannot tell it from a ray."""
        cost = float(self.values[0]) if cost is None else cost
        if self.model.trace is not None or cost > RAY_COST:
            return False
        return largest(violation(self.values[1:], self.model.equalities)) <= RAY_VIOLATION * -cost

    def lbfgs(self, tol: float, max_steps: int) -> bool:
        """Run L-BFGS, with one read a step, and return whether ‖SU‖ came down to `tol`."""
        memory = Memory(self.u, 10 if self.u.numel() < 10_000 else 3, GRAD + 1)
        newest, moved = memory.newest, False
        newest[GRAD].copy_(self.gradient(self.weights()))
        for _ in range(max_steps):
            products = memory.products()
            line = self._line(memory.conjugate_direction(products, moved))
            known, cost, *figures = read(products, self.values[0], *line.figures)
            if (tol and known[1, -1] <= tol * tol) or self.expired() or self.on_ray(cost):
                break
            if moved:
                memory.keep(known)
            if t := self._follow(line, figures):
                grad = self.gradient(self.weights())
                torch.mul(line.direction, t, out=newest[S])
                torch.sub(grad, newest[GRAD], out=newest[Y])
                newest[GRAD].copy_(grad)
            elif not moved:
                break
            moved = t > 0
        return norm(newest[GRAD]) <= tol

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
