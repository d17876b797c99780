"""What the calls on a batch of programs share: the quadratic objective, the warm start, and the result."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.iterate import QUIET, ConvergenceWarning, user_level
from torchprox._core.loop import Iterate
from torchprox._core.memory import require_arrays
from torchprox._core.points import widen, work_dtype
from torchprox._core.result import Result, Status
from torchprox._programs.program import Program
from torchprox._programs.samples import OPEN, SOLVED, STATUSES, has_no_solution, named_failures
from torchprox._programs.solve import solved
from torchprox.linalg._data import check_symmetric, is_sparse
from torchprox.linalg._live import attached, common_batch, stacked, times
from torchprox.linalg._maps import LinearMap, device_of
from torchprox.linalg._reductions import read

PATIENCE = 50  # iterations, after which the samples that are still open are solved one by one


def dense(a: Any, name: str, ndim: int, finite: bool = True) -> Tensor:
    """Any kind of array as a dense tensor of at least `ndim` dims, with its gradient."""
    if isinstance(a, LinearMap) or (isinstance(a, Tensor) and is_sparse(a)):
        require_arrays(math.prod(a.shape), f"{name} as a dense matrix", a.device)
        a = a.to_dense()
    a = attached(a, name, finite)
    if a.ndim < ndim:
        raise ValueError(f"{name} must have at least {ndim} dims, got shape {tuple(a.shape)}")
    return a


class Objective:
    """xᵀQx/2 + qᵀx. After `spread`, q has a row for each sample, and Q is shared or has a first dim for them.

    The result's dtype and device are those of the first tensor among q, Q and the `others`.
    """

    batch: tuple[int, ...]

    def __init__(self, Q: Any, q: Any, *others: Any) -> None:
        self.device = device_of(q, Q, *others)
        typed = [v.dtype for v in (q, Q, *others[:1]) if isinstance(v, Tensor) and v.is_floating_point()]
        self.q = dense(q, "q", 1, finite=False).to(self.device)
        self.size, self.dtype = self.q.shape[-1], typed[0] if typed else self.q.dtype
        require_arrays(self.size**2, f"a program with {self.size:,} variables", self.device)
        self.Q = self.q.new_zeros(self.size, self.size) if Q is None else dense(Q, "Q", 2).to(self.device)
        check_symmetric(self.Q.detach(), "Q")
        if self.Q.shape[-1] != self.size:
            raise ValueError(f"Q and q must agree in their last dim, got {self.Q.shape[-1]} and {self.size}")

    def spread(self, **batches: tuple[int, ...]) -> None:
        """Broadcast with the leading dims of the other arguments."""
        self.batch = common_batch(Q=self.Q.shape[:-2], q=self.q.shape[:-1], **batches)
        if not math.prod(self.batch):
            raise ValueError(f"the batch must not be empty, got the shape {self.batch}")
        self.Q = stacked(self.Q, self.batch)
        self.q = widen(self.q).expand(*self.batch, -1).reshape(-1, self.size)

    def values(self, x: Tensor) -> Tensor:
        """At each row of x."""
        return (x * (times(widen(self.Q), x) / 2 + self.q)).sum(1)

    def fill(self, result: Result, x: Tensor, states: Tensor, name: str) -> None:
        """Put the rows x in the result, with their values, and warn of the samples that are not solved."""
        x = x.to(self.dtype)
        if result.converged:
            values = self.values(widen(x))
        else:  # a NaN must not reach the gradient of what the samples share
            is_lost = has_no_solution(states)
            values = self.values(widen(x.masked_fill(is_lost, 0.0))).masked_fill(is_lost[:, 0], math.nan)
            x = x.masked_fill(is_lost, math.nan)
        values = values.view(self.batch).to(work_dtype(self.dtype))
        result.x = x.view(*self.batch, -1)
        result.objective = values if self.batch or values.requires_grad else float(values)
        result.extras["solved"] = (states == SOLVED).view(self.batch)
        if not result.converged:
            warn_of_failures(name, states, self.batch, x.requires_grad)


def warn_of_failures(name: str, states: Tensor, batch: tuple[int, ...], differentiable: bool) -> None:
    """Name the samples that are not solved."""
    failures = named_failures(states, batch)
    if failures and not QUIET.get():
        note = ". Such a sample passes on no gradient, since it would be unreliable" if differentiable else ""
        warnings.warn(f"{name}: {failures}{note}", ConvergenceWarning, stacklevel=user_level())


def solve_alone(run: Any, program: Program, at: int, tol: float) -> None:
    """Give a sample of a batched engine's `run` the verdict of the presolve, or leave it open.

    That is for those that the batch could not settle, as happens when a few of their numbers are huge.
    """
    found = solved(program.sample(at), tol, doubts=bool(run.states[at] != SOLVED))
    run.states[at] = STATUSES.index(found.status) if found.status in STATUSES else OPEN
    if found.status == Status.CONVERGED:
        run.adopt(at, found.point)
        run.errors[at] = run.errors.new_tensor(found.errors)


def batch_status(states: Any) -> Status | None:
    """That of the whole batch, or None while a sample is open. `states` is a tensor or an array."""
    found = set(map(int, states.tolist()))
    if OPEN in found:
        return None
    return STATUSES[min(found - {SOLVED}, default=SOLVED)]


@torch.no_grad()
def batch_point(objective: Objective, x: Tensor, states: Tensor, errors: Tensor, number: int, method: str) -> Iterate:
    """The batch as one iterate, with the worst sample's two `errors`. A later one counts as better."""
    mean, worst, codes = read(objective.values(x).nan_to_num().mean(), errors.amax(0), states)
    point = Iterate(x.view(*objective.batch, -1), mean, *worst.tolist())
    point.merit, point.method = -number, method
    status = batch_status(codes)
    if status == Status.CONVERGED:
        point.excess = 0.0
    else:
        point.excess, point.status = math.inf, status
    return point


def earlier_solution(
    result: Any, objective: Objective, shapes: Sequence[tuple[int, ...]]
) -> tuple[Tensor, list[Tensor]]:
    """The x and the multipliers of a `warm_start`, as rows. `shapes` are those of one sample's multipliers."""
    if not isinstance(result, Result) or "multipliers" not in result.extras:
        raise TypeError(f"warm_start must be the result of an earlier call, or None, got {type(result).__name__}")
    multipliers = result.extras["multipliers"]
    given = [result.x, *(multipliers if isinstance(multipliers, list) else [multipliers])]
    wanted = [(*objective.batch, *shape) for shape in [(objective.size,), *shapes]]
    found = [tuple(part.shape) for part in given]
    if found != wanted:
        raise ValueError(f"warm_start must have x and multipliers of the shapes {wanted}, got {found}")
    x, *multipliers = (part.detach().to(objective.q).reshape(len(objective.q), -1) for part in given)
    if "solved" in result.extras:  # the multipliers of an infeasible sample are on their way to infinity
        solved = result.extras["solved"].reshape(-1, 1).to(x.device)
        x, *multipliers = (part.where(solved, 0.0) for part in (x, *multipliers))
    return x, multipliers
