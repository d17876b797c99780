"""An SDP by iALM on a low-rank factor."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox._core.loop import Iterate, Loop, normal
from torchprox._core.points import TINY_DOUBLE
from torchprox._core.result import Status
from torchprox._programs.factored.factorization import CostFactor
from torchprox._programs.factored.inner import InnerSolver
from torchprox._programs.factored.outer import SdpRun
from torchprox._programs.factored.rank import least_rank, random_factor
from torchprox.linalg._reductions import dot, largest, norm
from torchprox.problems._sdp.data import SDP
from torchprox.problems._sdp.matrix_free import probed_trace
from torchprox.problems._sdp.models import ScaledModel, SparseModel
from torchprox.problems._sdp.structure import Answer


@dataclass
class Start:
    """What the user has said of it: a rank, or an earlier run's factor, multipliers of the minimization and penalty."""

    rank: int | None = None
    u: Tensor | None = None
    y: Tensor | None = None
    penalty: float = 1.0


def _row_units(problem: SDP, model: ScaledModel) -> Tensor:
    """What turns each constraint's value into a share of the largest right side, or of the bound on the trace."""
    own = model.right_side[: len(problem.b)] if problem.trace_bound is not None else model.right_side
    row_units = model.unit / model.factors[1:].abs() / (largest(own) or largest(model.right_side) or 1.0)
    if problem.trace_bound is not None:
        row_units[-1] = model.unit / abs(model.factors[-1]) / problem.trace_bound
    return row_units.clamp(min=1)


def _warm(model: ScaledModel, u: Tensor, y: Tensor, rank: int | None, source: torch.Generator) -> tuple[Tensor, Tensor]:
    """An earlier factor and its multipliers, in the model's units."""
    width = max(u.shape[1], rank or 0, least_rank(model) + (len(model.frames) > 0 and u.shape[1] == 1))
    u = pad(u.to(model.device) / math.sqrt(model.unit), (0, width - u.shape[1]))
    for frames in model.frames:  # the constraints may have changed
        is_sound = frames.project(u)
        u[frames.rows] = u[frames.rows].where(is_sound[:, None], normal(u[frames.rows], source))
    is_traced, y = len(y) < len(model.b), pad(y.to(model.device), (0, len(model.b) - len(y)))
    y = -y[torch.from_numpy(model.order[1:]).to(y.device)] * model.factors[0].abs() / model.factors[1:]
    y[model.kept - int((model.nulls != 0).sum()) : model.kept] = 0
    if is_traced:  # a result has no multiplier for the bound on the trace. It is the one that leaves ⟨S, X⟩ = 0
        values = model.measure(u, model.image(u), u)
        y[-1] = -(values[0] + dot(y, values[1:])) / values[-1].clamp(min=TINY_DOUBLE)
    y[: model.kept], y[model.equalities :] = 0, y[model.equalities :].clamp(min=0)
    return u, y


def _answer(
    model: ScaledModel,
    u: Tensor,
    multipliers: Tensor,
    violations: Tensor,
    least: float,
    slack: float,
    proof: Tensor | None,
) -> Answer:
    price, back = abs(float(model.factors[0])), torch.from_numpy(model.order[1:]).to(model.device)

    def in_order(values: Tensor) -> Tensor:
        return torch.empty_like(values).index_copy_(0, back, values)

    y = in_order(-multipliers * model.factors[1:] / price)
    if model.face is not None:
        # No multiplier is exact for a face. By Schur's complement, this one costs the eigenvalue at most `slack`.
        across = norm(
            model.operator(pad(multipliers, (1, 0), value=1.0))(model.face.T.contiguous() / norm(model.face[0]))
        )
        y -= torch.from_numpy(model.nulls).to(y) * (across**2 / slack + across + slack) / (model.weakest * price)
        least = min(least, 0.0) - slack
    misses = in_order(violations * model.unit / model.factors[1:])
    ray = None if proof is None else in_order(-proof * model.factors[1:])
    return Answer(u * math.sqrt(model.unit), misses, y, least / price, ray=ray)


def _steps(problem: SDP, model: ScaledModel, start: Start, loop: Loop, source: torch.Generator) -> Iterator[Iterate]:
    inner = InnerSolver(first_order_steps=max(300, min(len(model.b) ** 2 // 600, 5000)))
    if isinstance(model, SparseModel):
        if model.trace is None and model.matrices.has_terms:
            model.trace = probed_trace(model, source)
        inner.factorization = CostFactor.of(model, model.matrices, source)
        inner.single = model.in_single() if problem._rounded else None
    y = None
    if start.u is not None and start.y is not None and start.u.any():
        u, y = _warm(model, start.u, start.y, start.rank, source)
    elif inner.factorization is not None:
        u = inner.factorization.start
    else:
        u = random_factor(model, start.rank, source)
    worth = model.unit / abs(float(model.factors[0]))
    for point in SdpRun(model, loop, source, inner, _row_units(problem, model), start.penalty).steps(u, y):
        parts = (point.extras.pop(name) for name in ("multipliers", "violations", "least", "slack", "proof"))
        point.x = partial(_answer, model, point.x, *parts)
        point.objective *= worth
        point.gap = (point.gap or 0.0) * worth
        point.bound = None if point.bound is None else point.bound * worth
        yield point


def by_factor(
    problem: SDP, model_of: Callable[[bool], ScaledModel], start: Start, loop: Loop, source: torch.Generator
) -> Iterator[Iterate]:
    """The iterates, in the units of the minimization. `model_of` makes the model, with or without its face.

    On a face no proof of infeasibility can be found, so a run that gets nowhere there starts again without.
    """
    model = model_of(True)
    for point in _steps(problem, model, start, loop, source):
        if model.face is not None and point.status == Status.STALLED and point.infeasibility > loop.tol:
            break
        yield point
    yield from _steps(problem, model_of(False), start, loop, source)
