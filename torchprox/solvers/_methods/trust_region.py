"""A Hessian-free trust-region method that leaves saddle points."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchprox.linalg._autograd import second_order
from torchprox.linalg._iterative.cg import conjugate_gradient
from torchprox.linalg._iterative.lanczos import LeastEigenvalue, least_eigenvalue, recurrence
from torchprox.linalg._iterative.lbfgs import Step, Steps, noise
from torchprox.linalg._reductions import Map, dot, largest, norm

ACCEPTED, POOR, GOOD = 0.1, 0.25, 0.75  # the textbook bars on the actual fall over the predicted one
FORCING = 0.1  # the loosest CG solve; √‖g‖ below it gives superlinear convergence
EIGEN_SHARE = 1e-3  # the relative accuracy of the least eigenvalue
ZERO_LENGTH = 1e-8  # stands for the size of a point at zero, where the radius would never be too small


def least_curvature(hessian: Map, like: Tensor, source: torch.Generator, tol: float) -> LeastEigenvalue:
    """The Hessian's least eigenvalue, to within `tol` or a small share of itself."""
    return least_eigenvalue(
        recurrence(hessian),
        like,
        source,
        lambda lower, value: value - lower <= max(tol, EIGEN_SHARE * abs(value)),
        1000,
    )


def trust_region(
    f: Callable[[Tensor], Tensor], x: Tensor, tol: float, curvature_tol: float, source: torch.Generator
) -> Steps:
    """Minimize f. It ends by itself where the gradient is within `tol` and no curvature is below −`curvature_tol`."""
    radius = max(1.0, norm(x) / 4)
    value, grad, hessian = second_order(f, x)
    escape = None
    while radius > torch.finfo(x.dtype).eps * (norm(x) + ZERO_LENGTH) and math.isfinite(value + norm(grad)):
        error = largest(grad)
        yield Step(x, value, grad, error, norm(x))
        if error > tol:
            forcing = min(FORCING, math.sqrt(norm(grad)))
            step = conjugate_gradient(hessian, -grad, tol=forcing, max_iter=min(500, 5 * len(x)), radius=radius)[0]
        else:
            if escape is None:
                curvature = least_curvature(hessian, x, source, curvature_tol)
                if not curvature.estimate < -curvature_tol:
                    return
                escape = curvature.vector()
            step = -math.copysign(radius, dot(escape, grad)) * escape
        predicted = -dot(grad, step) - dot(step, hessian(step)) / 2
        trial = second_order(f, x + step)
        agreement = (value - trial[0] + noise(value, x)) / (abs(predicted) + noise(value, x))
        if not math.isfinite(trial[0] + norm(trial[1])) or agreement < POOR:
            radius = norm(step) / 4
        elif agreement > GOOD:
            radius = max(radius, 2 * norm(step))
        if agreement > ACCEPTED and math.isfinite(trial[0] + norm(trial[1])):
            x, (value, grad, hessian), escape = x + step, trial, None
