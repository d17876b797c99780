"""Matrix completion on the factors, by exact block steps. Only factors and observed entries are kept."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchprox import losses, sets, solvers
from torchprox._core import checks
from torchprox._core.iterate import quietly
from torchprox._core.loop import Callback, Iterate, Loop, generator, normal
from torchprox._core.points import require_double, split
from torchprox.linalg import partial_svd
from torchprox.linalg._reductions import norm
from torchprox.problems._completion.alternating import AlternatingFit
from torchprox.problems._completion.observed import Observed, indices
from torchprox.results import CompletionResult

THIN_SHARE = 0.1  # offsets are the default if more rows or columns than this have too few entries for a factor
TOL = 1e-4  # a relative gain that no held-out entry would show


def predict(left: Tensor, right: Tensor, offsets: tuple[Any, ...] | None, rows: Any, cols: Any) -> Tensor:
    """The model's entries at (rows, cols), which broadcast against each other."""
    i, j = indices(rows, "rows", len(left)).to(left.device), indices(cols, "cols", len(right)).to(left.device)
    i, j = torch.broadcast_tensors(i, j)
    pieces = zip(split(i.reshape(-1), 100_000), split(j.reshape(-1), 100_000), strict=True)
    products = torch.cat([(left[a] * right[b]).sum(1) for a, b in pieces]).view(i.shape)
    return products if offsets is None else products + offsets[0] + offsets[1][i] + offsets[2][j]


def _start(seen: Observed, rank: int, source: torch.Generator, method: str) -> Tensor:
    """The right factor, from the leading singular vectors of the observed entries or of NExOS's matrix."""
    from scipy import sparse

    rows, (m, n) = seen.by_row, seen.shape
    matrix = sparse.csr_array(tuple(t.cpu().numpy() for t in (rows.values, rows.indices, rows.indptr)), (m, n))
    if method == "nexos":
        counts = sparse.csr_array((0 * matrix.data + 1, matrix.indices, matrix.indptr), (m, n)).toarray()
        loss = losses.MaskedSquares(matrix.toarray() / counts.clip(1), counts)
        with quietly():
            whole = solvers.nexos(loss, rows.values.new_zeros(m, n), sets.Rank(rank), starts=1, polish=False).x
        _, values, right = partial_svd(whole, rank)
        return right * values.sqrt()
    basis = normal(torch.empty(n, min(rank + 2, m, n), dtype=torch.float64, device="cpu"), source)
    for _ in range(4):
        image = torch.linalg.qr(torch.from_numpy(matrix @ basis.numpy())).Q
        basis = torch.from_numpy(matrix.T @ image.numpy())
    right, values, _ = partial_svd(basis, rank)
    return (right * (values * min(m * n / seen.count, math.sqrt(m * n) / (norm(values) or 1))).sqrt()).to(
        rows.values.device
    )


def matrix_completion(
    observed: Any,
    rank: int,
    *,
    shape: tuple[int, int] | None = None,
    offsets: bool | None = None,
    ridge: float | None = None,
    method: str = "spectral",
    tol: float | None = None,
    max_iter: int = 500,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> CompletionResult:
    """Fit UVᵀ of the given rank to the observed entries: minimize their squared error + ridge (‖U‖² + ‖V‖²).

    `x` is (U, V), `objective` the squared error, and `predict(rows, cols)` gives entries of the model. `stationarity`
    is what solving for U again would gain, over the squared error. An empty row or column gets a factor of zeros.

    Args:
        observed: A sparse matrix, whose stored zeros count as observed; a tuple (rows, cols, values), numbered from 0,
            with `shape` if it is larger than they show; or a dense matrix with NaN where nothing was observed.
        rank: The number of columns of U and V.
        shape: That of the matrix, for a tuple of entries.
        offsets: Add a mean and an offset for each row and column, returned as `offsets`. By default they are used if
            over a tenth of the rows, or of the columns, have entries but no more than `rank`, as in ratings.
        ridge: By default it follows the residual's size, so it vanishes on exact data. It is returned as `ridge`.
        method: The start: "spectral", or "nexos", which works on the dense matrix.
        tol: What the figures have to meet. By default 1e-4.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        A `CompletionResult` whose x is (U, V).

    Examples:
        >>> table = torch.arange(1.0, 6.0).outer(torch.arange(1.0, 6.0))
        >>> table[1, 2] = torch.nan
        >>> round(float(tp.problems.matrix_completion(table, 1).predict(1, 2)), 2)
        6.0
    """
    require_double("matrix_completion", *(observed if isinstance(observed, tuple) else [observed]))
    loop, seen = Loop("matrix_completion", tol, max_iter, time_limit, callback, progress), Observed(observed, shape)
    loop.default_tol(seen.dtype, TOL)
    rank, groups = checks.integer(rank, "rank", 1, min(seen.shape)), (seen.by_row, seen.by_column)
    checks.choice(method, "method", ("spectral", "nexos"))
    if offsets is None:
        counts = [rows.indptr.diff() for rows in groups]
        offsets = seen.count < math.prod(seen.shape) / 2 and any(
            (c[c > 0] <= rank).double().mean() > THIN_SHARE for c in counts
        )
    mean = float(seen.by_row.values.mean()) if offsets else 0.0
    unit = norm(seen.by_row.values - mean) / math.sqrt(seen.count) or 1.0
    for rows in groups:
        rows.values.sub_(mean).div_(unit)
    fit = AlternatingFit(*groups, rank, bool(offsets), None if ridge is None else checks.number(ridge, "ridge") / unit)

    def steps() -> Iterator[Iterate]:
        for point in fit.steps(_start(seen, rank, generator(seed), method)):
            left, right = ((side[:, :rank] * math.sqrt(unit)).to(seen.dtype) for side in point.x)
            shifts = (mean, *((side[:, -1] * unit).to(seen.dtype) for side in point.x)) if offsets else None
            point.x, point.objective = (left, right), point.objective * unit**2
            point.extras = {
                "predict": partial(predict, left, right, shifts),
                "offsets": shifts,
                "ridge": point.extras["ridge"] * unit,
            }
            yield point

    return loop.run(CompletionResult, steps())
