"""Nonnegative matrix factorization, problem (40) of Sra. Both factors are held with the rank as their first dim."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprox import _checks
from torchprox._result import Result
from torchprox.linalg._cg import dot, norm
from torchprox.linalg._maps import LinearMap, total_square
from torchprox.problems._nmf_incremental import IncrementalNMF, encode, random_atoms, stored
from torchprox.solvers._factor_steps import coordinate_sweeps
from torchprox.solvers._loop import Callback, Iterate, Loop, generator


class _Model:
    def __init__(self, y: LinearMap, l1_x: float, l1_a: float) -> None:
        self.y, self.adjoint, self.l1_x, self.l1_a, self.total = y, y.T, l1_x, l1_a, total_square(y)

    def value(self, x: Tensor, a: Tensor, ay: Tensor, aa: Tensor) -> float:
        """The objective, given AYᵀ and AAᵀ."""
        fit = self.total - 2 * dot(x.double(), ay.double()) + dot((x @ x.T).double(), aa.double())
        return max(fit, 0.0) / 2 + self.l1_x * float(x.sum()) + self.l1_a * float(a.sum())

    def report(self, x: Tensor, a: Tensor) -> Iterate:
        """The stationarity is the larger of the two projected gradients, each over the size of its data term."""
        ay, aa, errors = self.y.rows(a), a @ a.T, []
        for own, gram, right, l1 in ((x, aa, ay, self.l1_x), (a, x @ x.T, self.adjoint.rows(x), self.l1_a)):
            grad = (gram @ own).sub_(right).add_(l1)
            errors.append(norm(torch.minimum(grad, gram.diagonal()[:, None] * own)) / (norm(right) or 1.0))
        value = self.value(x, a, ay, aa)
        return Iterate((x.T, a), value, 0.0, max(errors), merit=value)

    def _rescaled(self, x: Tensor, a: Tensor) -> Tensor:
        """For each component, the factor on x, and its inverse on a, that makes the penalties least."""
        if not (self.l1_x and self.l1_a):
            return torch.ones_like(x[:, :1])
        return (
            (self.l1_a * a.sum(1, keepdim=True) / (self.l1_x * x.sum(1, keepdim=True)))
            .sqrt()
            .nan_to_num(1.0, 1.0)
            .where(a.any(1, keepdim=True), 1.0)
        )

    def blocks(self, x: Tensor, loop: Loop) -> Iterator[Iterate]:
        """Coordinate sweeps on each factor in turn, with Ang and Gillis's extrapolation. Five make an iterate."""
        sweeps = 3 if self.y.dense is not None else 1
        a = coordinate_sweeps(x @ x.T, self.adjoint.rows(x) - self.l1_a, x.new_zeros(len(x), self.y.shape[1]), 1)
        ahead, weight, ceiling, value = x, 0.5, 1.0, math.inf
        while True:
            yield self.report(x, a)
            factors = self._rescaled(x, a)
            x, ahead, a = x * factors, ahead * factors, a / factors
            for _ in range(5):
                new_a = coordinate_sweeps(ahead @ ahead.T, self.adjoint.rows(ahead).sub_(self.l1_a), a, sweeps)
                ay, aa = self.y.rows(new_a), new_a @ new_a.T
                new_x = coordinate_sweeps(aa, ay - self.l1_x, ahead, sweeps)
                new_value = self.value(new_x, new_a, ay, aa)
                if new_value > value and ahead is not x:
                    ahead, ceiling, weight, value = x, weight, weight / 1.5, math.inf
                    continue
                ahead = torch.lerp(x, new_x, 1 + weight).clamp_(min=0)
                x, a, value, weight, ceiling = (
                    new_x,
                    new_a,
                    new_value,
                    min(ceiling, 1.05 * weight),
                    min(1.0, 1.01 * ceiling),
                )
                if loop.expired():
                    break

    def incremental(self, model: IncrementalNMF, size: int, loop: Loop, source: torch.Generator) -> Iterator[Iterate]:
        """One iterate for each pass through the columns, in random order."""
        y, columns = self.y, None if self.y.sparse is None else self.y.sparse.tocsc()
        while True:
            for batch in torch.randperm(y.shape[1], generator=source, device="cpu").split(size):
                model.partial_fit(y.dense[:, batch.to(y.device)] if y.dense is not None else columns[:, batch.numpy()])  # type: ignore[index]
                if loop.expired():
                    break
            yield self.report(model.X.T.contiguous(), model.encode(y, tol=1e-2))


def nmf(
    Y: Any,
    rank: int,
    *,
    l1_x: float = 0.0,
    l1_a: float = 0.0,
    batch_size: int | None = None,
    rule: str = "surrogate",
    tol: float = 1e-4,
    max_iter: int = 1000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> Result:
    """Minimize ‖Y − XA‖² / 2 + l1_x ΣX + l1_a ΣA over X, A ≥ 0, for Y dense or sparse and of any sign.

    `x` is (X, A), and `encode(columns)` gives the A of new columns. `stationarity` is the relative projected gradient.
    A penalty on only one factor can be dodged by scaling the other up, so give both for a lasting effect.

    Args:
        batch_size: Run `IncrementalNMF` with this `rule` on minibatches of columns. An iteration is then one pass.
    """
    loop, source, y = Loop("nmf", tol, max_iter, time_limit, callback, progress), generator(seed), stored(Y, "Y")
    rank = _checks.integer(rank, "rank", 1)
    model = _Model(y, _checks.number(l1_x, "l1_x"), _checks.number(l1_a, "l1_a"))
    if batch_size is None:
        steps = model.blocks(random_atoms(y, rank, source), loop)
    else:
        online = IncrementalNMF(rank, l1_x=l1_x, l1_a=l1_a, columns=y.shape[1], rule=rule, seed=seed, device=y.device)
        steps = model.incremental(online, _checks.integer(batch_size, "batch_size", 1), loop, source)

    def finish(result: Result) -> None:
        x, a = result.x = result.x[0].contiguous(), result.x[1]
        result.extras["encode"] = partial(encode, x, l1=model.l1_a)
        if y.dense is not None:  # from the residual itself, which keeps its digits when the fit is close
            result.objective = (
                norm(y.dense - x @ a) ** 2 / 2 + model.l1_x * float(x.sum()) + model.l1_a * float(a.sum())
            )

    return loop.run(steps, finish)
