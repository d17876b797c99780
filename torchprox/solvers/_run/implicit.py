"""Gradients through a solve, from the optimality conditions of min f(x) + Σ gₖ(cₖ(x)).

They are ∇f + Σ Jₖᵀyₖ = 0 and cₖ = prox(cₖ + yₖ/ρₖ), which hold for any penalties ρₖ. One term on x itself needs no
multiplier, since the first condition gives it.
"""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchprox._core.iterate import ConvergenceWarning, user_level
from torchprox._core.loop import Loop, generator, normal
from torchprox._core.operator import flatten
from torchprox._core.points import TINY_DOUBLE, doubled, split
from torchprox._core.result import Result
from torchprox.linalg._autograd import slope_of, with_gradient
from torchprox.linalg._implicit import implicit
from torchprox.linalg._reductions import Map, norm
from torchprox.solvers._newton.composite import Composite, Term, in_double
from torchprox.solvers._run.scales import curvature
from torchprox.solvers._run.variables import RECORDING, Variables

PROBES, PROBE_LENGTH = 4, 1e-4  # random moves that measure the rows of a Jacobian, and their length beside x
NUDGE = 1e-14  # moves an equality with no multiplier off its bound, where a clamp would count it as free


def _row_sizes(c: Map, x: Tensor, entrywise: bool) -> Tensor:
    """About the length of each row of the Jacobian, or of the longest."""
    length, source, image = PROBE_LENGTH * (norm(x) or 1.0) / math.sqrt(len(x)), generator(0), c(x)
    changes = torch.stack([c(x + length * normal(x, source)) - image for _ in range(PROBES)])
    sizes = changes.detach().nan_to_num(0.0, 0.0, 0.0).square().mean(0).sqrt() / length
    sizes = sizes if entrywise else sizes.max()
    return sizes.where(sizes > 0, 1.0)


def _nudged(v: Tensor) -> Tensor:
    return v + (NUDGE * v.detach().abs() + TINY_DOUBLE)


def _solution(problem: Composite, x: Tensor, name: str) -> Tensor:
    own = problem.home or next((term for term in problem.given if term.c is None), None)
    terms: Sequence[Term] = [term for term in problem.given if term is not own]
    maps = [in_double(term.c, x) if term.c else torch.clone for term in terms]
    images = [x if term.c is None else term.c(x).detach() for term in terms]
    proxes = [in_double(term.g.prox, image, 1.0) for term, image in zip(terms, images, strict=True)]
    land, x = None if own is None else in_double(own.g.prox, x, 1.0), doubled(x)
    multipliers = [doubled(term.multiplier).detach() for term in terms]  # type: ignore[arg-type]

    def lagrangian(x: Tensor, multipliers: Sequence[Tensor]) -> Tensor:
        return sum((c(x) @ y for c, y in zip(maps, multipliers, strict=True)), problem.f(x))

    # Steps and multipliers are put in the units of x. A nonconvex term keeps to its piece only for a short step.
    step = 1 / max(curvature(with_gradient(lambda x: lagrangian(x, multipliers)), x), own.least_penalty if own else 0.0)
    sizes = [_row_sizes(c, x, term.entrywise) for c, term in zip(maps, terms, strict=True)]
    steps = [
        (step * size**2).clamp(max=1 / max(t.least_penalty, TINY_DOUBLE)) for size, t in zip(sizes, terms, strict=True)
    ]
    parts = [x, *(step * size * y for size, y in zip(sizes, multipliers, strict=True))]

    def conditions(z: Tensor) -> Tensor:
        x, *scaled = split(z[0], [len(part) for part in parts])
        multipliers = [y / (step * size) for y, size in zip(scaled, sizes, strict=True)]
        move = step * slope_of(lambda x: lagrangian(x, multipliers), x)
        found = [move if land is None else x - land(_nudged(x - move), step)]
        for term, c, prox, y, size, length in zip(terms, maps, proxes, multipliers, sizes, steps, strict=True):
            image = c(x)
            found.append(
                (prox(_nudged(image + length * y), length if term.entrywise else float(length)) - image) / size
            )
        return flatten(found)[None]

    return implicit(conditions, flatten(parts)[None], name)[0, : len(x)]


def attach(result: Result, loop: Loop, variables: Variables, problem: Composite | None = None) -> None:
    """Let the result's x carry gradients to the tensors in the `problem`, whose terms hold their multipliers.

    By default it is the one that the returned point states.
    """
    if not result.converged:
        message = f"{loop.name} did not converge, so the gradient of its x is unreliable"
        warnings.warn(message, ConvergenceWarning, stacklevel=user_level())
    x, model = variables.pack(result.x), loop.returned.model
    if torch.is_grad_enabled() and x.isfinite().all():
        problem = problem or (model and model())
        if problem:
            token = RECORDING.set(True)
            try:
                result.x = variables.unpack(_solution(problem, x, loop.name).to(x))
            finally:
                RECORDING.reset(token)
