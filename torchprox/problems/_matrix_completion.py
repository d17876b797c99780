"""Matrix completion on the factors, by exact block steps. Only factors and observed entries are kept."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprox import _checks, losses, sets, solvers
from torchprox._iterate import ConvergenceWarning
from torchprox._points import split
from torchprox._result import Result
from torchprox.linalg import partial_svd
from torchprox.linalg._cg import norm
from torchprox.problems._observed import Observed, indices
from torchprox.solvers._factor_steps import Rows
from torchprox.solvers._loop import Callback, Iterate, Loop, generator, normal


def predict(left: Tensor, right: Tensor, offsets: tuple[Any, ...] | None, rows: Any, cols: Any) -> Tensor:
    """The model's entries at (rows, cols), which broadcast against each other."""
    i, j = indices(rows, "rows", len(left)).to(left.device), indices(cols, "cols", len(right)).to(left.device)
    i, j = torch.broadcast_tensors(i, j)
    pieces = zip(split(i.reshape(-1), 100_000), split(j.reshape(-1), 100_000), strict=True)
    products = torch.cat([(left[a] * right[b]).sum(1) for a, b in pieces]).view(i.shape)
    return products if offsets is None else products + offsets[0] + offsets[1][i] + offsets[2][j]


def _balanced(left: Tensor, right: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The factors of the same product with the least total square, and its singular values."""
    (a, p), (b, q) = torch.linalg.eigh(left.T @ left), torch.linalg.eigh(right.T @ right)
    a, b = (v.clamp(min=1e-14 * float(v[-1]) + 1e-200).sqrt() for v in (a, b))
    turn, values, back = torch.linalg.svd((p * a).T @ (q * b))
    return left @ (p / a @ turn * values.sqrt()), right @ (q / b @ back.T * values.sqrt()), values


@dataclass
class _Fit:
    """The values are centred and of unit size. A side is a factor, with its offsets as a last column if it has any."""

    seen: Observed
    rank: int
    offsets: bool
    ridge: float | None

    def _update(self, rows: Rows, own: Tensor, other: Tensor, ridges: Tensor) -> tuple[Tensor, float, float]:
        if not self.offsets:
            return rows.regress(rows.values, other, ridges, own)
        features = other.clone()
        features[:, -1] = 1
        return rows.regress(rows.values - other[:, -1].index_select(0, rows.indices), features, ridges, own)

    def _ridges(self, noise: float, least: float, like: Tensor) -> Tensor:
        """The spectral norm that noise of this size would have, and less where the weakest factor stands above it."""
        count, (m, n) = (
            self.seen.count,
            (int(rows.indptr.diff().count_nonzero()) for rows in (self.seen.by_row, self.seen.by_column)),
        )
        level = noise * (math.sqrt(count / m) + math.sqrt(count / n))
        if not self.offsets and count > 1.5 * self.rank * (m + n):  # the entries can decide the factors by themselves
            level /= 2
        ridge = level * min(1.0, level / max(least * count / (m * n), 1e-300)) if self.ridge is None else self.ridge
        return like.new_tensor([max(ridge, 1e-10)] * self.rank + [max(8 * noise**2, 1e-10)] * self.offsets)

    def start(self, source: torch.Generator, method: str) -> Tensor:
        """The right factor, from the leading singular vectors of the observed entries or of NExOS's matrix."""
        from scipy import sparse

        rows, (m, n) = self.seen.by_row, self.seen.shape
        matrix = sparse.csr_array(tuple(t.cpu().numpy() for t in (rows.values, rows.indices, rows.indptr)), (m, n))
        if method == "nexos":
            counts = sparse.csr_array((0 * matrix.data + 1, matrix.indices, matrix.indptr), (m, n)).toarray()
            loss = losses.MaskedSquares(matrix.toarray() / counts.clip(1), counts)
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                whole = solvers.nexos(loss, rows.values.new_zeros(m, n), sets.Rank(self.rank), starts=1, polish=False).x
            _, values, right = partial_svd(whole, self.rank)
            return right * values.sqrt()
        basis = normal(torch.empty(n, min(self.rank + 2, m, n), dtype=torch.float64, device="cpu"), source)
        for _ in range(4):
            image = torch.linalg.qr(torch.from_numpy(matrix @ basis.numpy())).Q
            basis = torch.from_numpy(matrix.T @ image.numpy())
        right, values, _ = partial_svd(basis, self.rank)
        return (right * (values * min(m * n / self.seen.count, math.sqrt(m * n) / (norm(values) or 1))).sqrt()).to(
            rows.values.device
        )

    def steps(self, right: Tensor) -> Iterator[Iterate]:
        """Each iterate has its right side solved exactly, so what the next left side gains is its stationarity."""
        seen, rank = self.seen, self.rank
        right = torch.nn.functional.pad(right, (0, int(self.offsets)))
        ridges = self._ridges(1.0, float(right[:, rank - 1].square().sum()), right)
        left, noise = self._update(seen.by_row, right.new_zeros(seen.shape[0], right.shape[1]), right, ridges)[0], None
        while True:
            left[:, :rank], right[:, :rank], values = _balanced(left[:, :rank], right[:, :rank])
            before, ridges = ridges, ridges if noise is None else self._ridges(noise, float(values[-1]), right)
            right = self._update(seen.by_column, right, left, ridges)[0]
            new, error, gain = self._update(seen.by_row, left, right, ridges)
            penalty = float(ridges @ (left.square().sum(0) + right.square().sum(0)))
            floor = 1e-14 * seen.count
            drift = (
                0.0 if error <= floor else float((ridges[0] / before[0]).log()) ** 2 * min(1.0, penalty / error) / 10
            )
            point = Iterate((left, right), error, 0.0, gain / (error + floor), residual=drift, merit=-seen.count)
            point.hidden = float(ridges[0])
            yield point
            left, right, noise = new, right.clone(), math.sqrt(error / seen.count)


def matrix_completion(
    observed: Any,
    rank: int,
    *,
    shape: tuple[int, int] | None = None,
    offsets: bool | None = None,
    ridge: float | None = None,
    method: str = "spectral",
    tol: float = 1e-4,
    max_iter: int = 500,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> Result:
    """Fit UVᵀ of the given rank to the observed entries: minimize their squared error + ridge (‖U‖² + ‖V‖²).

    `x` is (U, V), `objective` the squared error, and `predict(rows, cols)` gives entries of the model. `stationarity`
    is what solving for U again would gain, over the squared error. An empty row or column gets a factor of zeros.

    Args:
        observed: A sparse matrix, whose stored zeros count as observed; a tuple (rows, cols, values), numbered from 0,
            with `shape` if it is larger than they show; or a dense matrix with NaN where nothing was observed.
        offsets: Add a mean and an offset for each row and column, returned as `offsets`. By default they are used if
            over a tenth of the rows, or of the columns, have entries but no more than `rank`, as in ratings.
        ridge: By default it follows the residual's size, so it vanishes on exact data. It is returned as `ridge`.
        method: The start: "spectral", or "nexos", which works on the dense matrix.
    """
    loop, seen = Loop("matrix_completion", tol, max_iter, time_limit, callback, progress), Observed(observed, shape)
    rank, groups = _checks.integer(rank, "rank", 1, min(seen.shape)), (seen.by_row, seen.by_column)
    _checks.choice(method, "method", ("spectral", "nexos"))
    if offsets is None:
        counts = [rows.indptr.diff() for rows in groups]
        offsets = seen.count < math.prod(seen.shape) / 2 and any(
            (c[c > 0] <= rank).double().mean() > 0.1 for c in counts
        )
    mean = float(seen.by_row.values.mean()) if offsets else 0.0
    unit = norm(seen.by_row.values - mean) / math.sqrt(seen.count) or 1.0
    for rows in groups:
        rows.values.sub_(mean).div_(unit)
    fit = _Fit(seen, rank, bool(offsets), None if ridge is None else _checks.number(ridge, "ridge") / unit)

    def steps() -> Iterator[Iterate]:
        for point in fit.steps(fit.start(generator(seed), method)):
            left, right = ((side[:, :rank] * math.sqrt(unit)).to(seen.dtype) for side in point.x)
            shifts = (mean, *((side[:, -1] * unit).to(seen.dtype) for side in point.x)) if offsets else None
            point.x, point.objective = (left, right), point.objective * unit**2
            point.extras = {
                "predict": partial(predict, left, right, shifts),
                "offsets": shifts,
                "ridge": point.hidden * unit,
            }
            yield point

    return loop.run(steps())
