"""A batch of SDPs. Small ones are solved together as convex programs, and any that are left one by one."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchprox import sets
from torchprox._core.iterate import quietly
from torchprox._core.loop import Iterate, Loop
from torchprox._core.result import Result, Status
from torchprox._programs.samples import OPEN, SOLVED, STATUSES
from torchprox._programs.sizes import positive
from torchprox.linalg._decompositions import eigh
from torchprox.problems._batches import batch_status
from torchprox.problems._convex.solve import TOL, convex_program
from torchprox.problems._sdp.tensors import Tensors
from torchprox.solvers._methods.distance_penalty import Constraint

MOST_ENTRIES = 500  # of one sample's real matrices, beyond which Newton's method on the whole batch does not pay
PATIENCE = 25  # iterations on the whole batch
NULL = 1e-12  # a relative eigenvalue of X that is rounding
STATES = {status: state for state, status in enumerate(STATUSES)}


def _real_form(matrices: Tensor) -> Tensor:
    """Real matrices that are semidefinite if these are."""
    if not matrices.is_complex():
        return matrices
    real, imaginary = matrices.real, matrices.imag
    return torch.cat([torch.cat([real, -imaginary], -1), torch.cat([imaginary, real], -1)], -2)


def _basis(given: Tensors) -> Tensor:
    """Orthonormal rows that span the Hermitian matrices of these blocks."""
    units = torch.eye(sum(given.lengths), dtype=torch.float64, device=given.device)
    rows = given.flat([part + part.mH if part.ndim == 3 else part for part in given.parts(units)])
    rows = rows[rows.any(1) & (rows.tril(-1) == 0).all(1)]  # an entry and its mirror image give the same row
    return rows / rows.norm(dim=1, keepdim=True)


def _factor(part: Tensor) -> Tensor:
    """With the longest column first, and zeros for what is rounding."""
    if part.ndim == 2:
        return part.clamp(min=0).sqrt()
    roots = positive(part.diagonal(0, 1, 2).real.abs().amax(1, keepdim=True)).sqrt()[..., None]
    values, vectors = eigh(part / roots**2)
    return (roots * vectors * values.where(values > NULL, 0.0).sqrt()[:, None]).flip(2)


class Samples:
    """The factors, the multipliers of the minimization, and the state of each sample."""

    def __init__(self, given: Tensors, loop: Loop) -> None:
        self.given, self.loop, self.method = given, loop, "splitting"
        self.factors = given.parts(torch.zeros_like(given.cost))
        self.y, self.errors = torch.zeros_like(given.b), given.b.new_full((len(given.b), 2), math.inf)
        self.states = torch.full((len(given.b),), OPEN, device=given.device)

    def seconds_left(self) -> float:
        """Of the time limit."""
        return max(self.loop.time_limit - self.loop.seconds, 0.0)

    def _together(self) -> None:
        given, basis = self.given, _basis(self.given)
        limits = given.b.where(given.side >= 0, math.inf), given.b.where(given.side <= 0, -math.inf)
        constraints = [Constraint(sets.Box(limits[1], limits[0]), given.A @ basis.T)] if len(given.side) else []
        for part in given.parts(basis):
            space, part = (sets.PSD(), _real_form(part)) if part.ndim == 3 else (sets.Nonnegative(), part)
            constraints.append(Constraint(space, part.flatten(1).T))
        options = {"tol": min(self.loop.tol, TOL[0]), "max_iter": PATIENCE, "time_limit": self.seconds_left()}
        with quietly():
            found = convex_program(None, given.cost @ basis.T, constraints, **options)  # type: ignore[arg-type]
        self.factors = [_factor(part) for part in given.parts((found.x @ basis).nan_to_num(0.0, 0.0, 0.0))]
        self.y = -found.multipliers[0] if len(given.side) else self.y
        self.states.masked_fill_(found.solved, SOLVED)
        # The figures are those of the worst sample, which may be unsolved. The solved ones met the tolerance.
        self.errors[found.solved] = self.errors.new_tensor([found.infeasibility, found.stationarity]).clamp(max=TOL[0])

    def _adopt(self, at: int, result: Result, y: Tensor) -> None:
        for whole, own in zip(self.factors, result.x, strict=True):
            whole[at] = 0
            whole[at, ..., : own.shape[-1]] = own
        self.y[at], self.states[at], self.method = y, STATES.get(result.status, OPEN), result.extras["method"]
        self.errors[at] = self.errors.new_tensor([result.infeasibility, result.stationarity])

    def values(self) -> Tensor:
        """The user's objective at each sample."""
        return self.given.sign * (self.given.cost * self.given.of_factors(self.factors)).sum(1)

    def trimmed_factors(self) -> list[Tensor]:
        """With the batch dims, and no column that is zero in every sample."""
        ranks = [max(int(u.any(1).any(0).sum()), 1) if u.ndim == 3 else None for u in self.factors]
        trimmed = [u[..., :rank] for u, rank in zip(self.factors, ranks, strict=True)]
        return [u.reshape(*self.given.batch, *u.shape[1:]) for u in trimmed]

    def _point(self) -> Iterate:
        point = Iterate(self.trimmed_factors(), float(self.values().mean()), *self.errors.amax(0).tolist())
        status = batch_status(self.states)
        point.excess, point.status = (0.0, None) if status == Status.CONVERGED else (math.inf, status)
        point.merit, point.method, point.extras = -self.loop.seconds, self.method, {"method": self.method}
        return point

    def steps(self, together: bool, solve_one: Callable[[int], tuple[Result, Tensor]]) -> Iterator[Iterate]:
        """The start, the batch as a whole, and then an iterate for each sample that is left."""
        yield self._point()
        if together and sum(self.given.lengths) * (1 + self.given.is_complex) <= MOST_ENTRIES:
            self._together()
            yield self._point()
        for at in (self.states == OPEN).nonzero()[:, 0].tolist():
            with quietly():
                self._adopt(at, *solve_one(at))
            yield self._point()
        yield replace(self._point(), status=Status.STALLED)
