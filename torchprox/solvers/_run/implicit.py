"""Gradients through a solve, from the optimality conditions of min f(x) + Σ gₖ(cₖ(x)).

They are ∇f + Σ Jₖᵀyₖ = 0 and cₖ = prox(cₖ + yₖ/ρₖ), which hold for any penalties ρₖ. One term on x itself needs no
multiplier, since the first condition gives it.
"""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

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
from torchprox.solvers._newton.widened import in_double
from torchprox.solvers._problem import Problem
from torchprox.solvers._run.scales import curvature
from torchprox.solvers._run.variables import RECORDING

PROBES, PROBE_LENGTH = 4, 1e-4  # random moves that measure the rows of a Jacobian, and their length beside x
SUSPECT, HARMLESS, SHORTEST = 10, 1e-7, 1e-8  # times `tol`, a move that is too long; one that is not; the least factor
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


def _off_the_edge(f: Map, x: Tensor) -> Tensor | None:
    """A tiny move into f's domain for each entry at which its slope is not finite, as that of an entropy at zero.

    The curvature is infinite there, so such an entry does not move with the data. None if there is none.
    """
    is_edge = ~with_gradient(f)(x)[1].isfinite()
    if not is_edge.any():
        return None
    move = (_nudged(x) - x) * is_edge
    return move.where(with_gradient(f)(x + move)[1].isfinite(), -move)


def _shortening(move: float, tol: float) -> float:
    """A factor on a step that moves the solution by this share. Stiff entries hide errors in their slopes, as tiny ones
    do under an entropy, and a long step would then land on another face."""
    return max(HARMLESS / move, SHORTEST) if move > max(SUSPECT * tol, HARMLESS) else 1.0


def _solution(problem: Problem, x: Tensor, name: str, tol: float) -> Tensor:
    on_x = (term for term in problem.terms if term.c is None)
    own = next(on_x, None) if problem.home is None else problem.terms[problem.home]
    terms = [term for term in problem.terms if term is not own]
    smooth = [in_double(f, x) for f in problem.smooth]
    maps = [in_double(term.c, x) if term.c else torch.clone for term in terms]
    images = [x if term.c is None else term.c(x).detach() for term in terms]
    proxes = [in_double(term.g.prox, image, 1.0) for term, image in zip(terms, images, strict=True)]
    land, x = None if own is None else in_double(own.g.prox, x, 1.0), doubled(x)
    # A run that was stopped at its start has no multipliers yet.
    guesses = (0 * image if t.multiplier is None else t.multiplier for t, image in zip(terms, images, strict=True))
    multipliers = [doubled(guess).detach() for guess in guesses]

    def whole(x: Tensor, multipliers: Sequence[Tensor]) -> Tensor:
        parts = [f(x) for f in smooth] + [c(x) @ y for c, y in zip(maps, multipliers, strict=True)]
        return sum(parts, x.new_zeros(()))

    inward, solution = _off_the_edge(lambda x: whole(x, multipliers), x), x

    def lagrangian(x: Tensor, multipliers: Sequence[Tensor]) -> Tensor:
        return whole(x if inward is None else x.where(inward == 0, solution + inward), multipliers)

    # Steps and multipliers are put in the units of x. A nonconvex term keeps to its piece only for a short step.
    step = 1 / max(curvature(with_gradient(lambda x: lagrangian(x, multipliers)), x), own.least_penalty if own else 0.0)
    if land is not None:
        slope = with_gradient(lambda x: lagrangian(x, multipliers))(x)[1]
        slope = slope if inward is None else slope.where(inward == 0, inward.sign() * norm(x) / (step * SHORTEST))
        step *= _shortening(norm(x - land(x - step * slope, step)) / (norm(x) or 1.0), tol)
    sizes = [_row_sizes(c, x, term.g.separable) for c, term in zip(maps, terms, strict=True)]
    steps = [
        (step * size**2).clamp(max=1 / max(t.least_penalty, TINY_DOUBLE)) for size, t in zip(sizes, terms, strict=True)
    ]
    parts = [x, *(step * size * y for size, y in zip(sizes, multipliers, strict=True))]

    def conditions(z: Tensor) -> Tensor:
        x, *scaled = split(z[0], [len(part) for part in parts])
        multipliers = [y / (step * size) for y, size in zip(scaled, sizes, strict=True)]
        move = step * slope_of(lambda x: lagrangian(x, multipliers), x)
        if inward is not None:  # a push outward keeps those entries on their bounds
            move = move + (inward.sign() * norm(solution) if land else (x - solution) * (inward != 0))
        found = [move if land is None else x - land(_nudged(x - move), step)]
        for term, c, prox, y, size, length in zip(terms, maps, proxes, multipliers, sizes, steps, strict=True):
            image = c(x)
            found.append(
                (prox(_nudged(image + length * y), length if term.g.separable else float(length)) - image) / size
            )
        return flatten(found)[None]

    return implicit(conditions, flatten(parts)[None], name)[0, : len(x)]


def attach(result: Result, loop: Loop, problem: Problem) -> None:
    """Let the result's x carry gradients to the tensors in the problem, at the multipliers of the returned point."""
    if not result.converged:
        message = f"{loop.name} did not converge, so the gradient of its x is unreliable"
        warnings.warn(message, ConvergenceWarning, stacklevel=user_level())
    x = problem.variables.pack(result.x)
    if not (torch.is_grad_enabled() and x.isfinite().all()):
        return
    problem = problem.at(replace(loop.returned, x=x))
    token = RECORDING.set(True)
    try:
        result.x = problem.variables.unpack(_solution(problem, x, loop.name, loop.tol).to(x))
    finally:
        RECORDING.reset(token)
