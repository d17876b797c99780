"""Regularized Newton-CG on a factor, for an inner problem that is too ill-conditioned for first-order steps."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox._programs.factored.factor import Factor
from torchprox.linalg._iterative.cg import conjugate_gradient
from torchprox.linalg._reductions import Map, dot, norm

ZERO_FACTOR = 1e-8  # stands for the norm of a factor of zeros
NEWTON_TOL = 0.1  # of the CG solve; the exact line search makes up for the rest
STALE = 10  # CG steps after which the preconditioner is made anew
FULL_STEP, SHORT_STEP = 0.7, 0.2  # a Newton step longer than the first is trusted more, one under the second much less
DAMPING_RANGE, DAMPING_RISE = 1e4, 1.5  # the damping stays within this factor of 1, and rises so after a fair step


def _next_damping(damping: float, step: float) -> float:
    """Levenberg and Marquardt's rule, by how much of the Newton step the line search took."""
    if step > FULL_STEP:
        return max(damping / 3, 1 / DAMPING_RANGE)
    return min(damping * (DAMPING_RISE if step > SHORT_STEP else 4), DAMPING_RANGE)


def _hessian(factor: Factor, weights: Tensor, beta: Tensor, shift: float) -> Map:
    """Kept constraints have a penalty here, which holds the step near the tangent."""
    model, u, image = factor.model, factor.u, factor.image
    dual, beta = model.operator(weights), pad(4 * beta, (1, 0))

    def apply(d: Tensor) -> Tensor:
        if factor.expired():  # CG ends at a direction without curvature
            return torch.zeros_like(d)
        pull = model.combine(beta * model.measure(u, image, d), u, image)
        if model.face is not None:
            pull.add_(factor.face_product(d), alpha=2)
        return pull.add_(dual(d), alpha=2).add_(d, alpha=2 * (shift - factor.tilt))

    return apply


def newton(factor: Factor, tol: float, max_steps: int) -> bool:
    """Returns whether ‖SU‖ came down to `tol`. Each product with the Hessian counts as one of the factor's steps."""
    model, damping, precondition, effort = factor.model, 1.0, None, math.inf
    for _ in range(max_steps):
        grad, u, image = factor.gradient(), factor.u, factor.image
        if norm(grad) <= tol or factor.expired() or factor.on_ray():
            break
        weights, beta = factor.weights(), torch.full_like(factor.y, factor.beta)
        beta[model.equalities :] *= weights[1 + model.equalities :] > 0
        shift = damping * norm(grad) / max(norm(u), ZERO_FACTOR)
        if effort > STALE:
            precondition = model.preconditioner(u, image, weights, beta, shift)
        hessian, limit = _hessian(factor, weights, beta, shift), 200 if precondition is None else 30
        against, effort = conjugate_gradient(
            hessian, 2 * grad, tol=NEWTON_TOL, max_iter=limit, precondition=precondition
        )
        factor.steps += effort
        if precondition is not None:
            # The constraints bend away from the straight line by A(EEᵀ). A second solve bends the step back.
            bend = pad(2 * beta, (1, 0)) * model.measure(against, model.image(against), against)
            correction = precondition(model.combine(bend, u, image))
            if norm(correction) < norm(against) and dot(grad, against + correction) > 0:
                against = against + correction
        t = factor.search(against)
        if t == 0 and damping >= DAMPING_RANGE:
            break
        damping = _next_damping(damping, t)
        effort = effort if t > SHORT_STEP else math.inf
    return norm(factor.gradient()) <= tol
