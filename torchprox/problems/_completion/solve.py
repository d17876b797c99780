"""Matrix completion on the factors, by exact block steps. Only factors and observed entries are kept."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox import losses, sets, solvers
from torchprox._core import checks
from torchprox._core.iterate import quietly
from torchprox._core.loop import Callback, Iterate, Loop, generator, normal
from torchprox._core.memory import require_arrays
from torchprox._core.points import require_double, split
from torchprox.linalg import partial_svd
from torchprox.linalg._reductions import norm
from torchprox.problems._completion.alternating import AlternatingFit, Rows
from torchprox.problems._completion.observed import Observed, indices
from torchprox.problems._completion.tables import is_a_table, means_and_spreads
from torchprox.results import CompletionResult

THIN_SHARE = 0.1  # offsets are the default if more rows or columns than this have too few entries for a factor
TRIAL_STEPS = 12  # of a run that only has to show whether standard scores predict better
TOL = 1e-4  # a relative gain that no held-out entry would show


def predict(left: Tensor, right: Tensor, offsets: tuple[Any, ...] | None, rows: Any, cols: Any) -> Tensor:
    """The model's entries at (rows, cols), which broadcast against each other."""
    i, j = indices(rows, "rows", len(left)).to(left.device), indices(cols, "cols", len(right)).to(left.device)
    i, j = torch.broadcast_tensors(i, j)
    pieces = zip(split(i.reshape(-1), 100_000), split(j.reshape(-1), 100_000), strict=True)
    products = torch.cat([(left[a] * right[b]).sum(1) for a, b in pieces]).view(i.shape)
    return products if offsets is None else products + offsets[0] + offsets[1][i] + offsets[2][j]


def _start(rows: Rows, shape: tuple[int, ...], rank: int, source: torch.Generator, method: str) -> Tensor:
    """The right factor, from the leading singular vectors of the observed entries or of NExOS's matrix."""
    from scipy import sparse

    m, n = shape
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
    return (right * (values * min(m * n / len(rows.values), math.sqrt(m * n) / (norm(values) or 1))).sqrt()).to(
        rows.values.device
    )


def _needs_offsets(seen: Observed, rank: int) -> bool:
    counts = [rows.indptr.diff() for rows in (seen.by_row, seen.by_column)]
    is_thin = any((own[own > 0] <= rank).double().mean() > THIN_SHARE for own in counts)
    return seen.count < math.prod(seen.shape) / 2 and is_thin


def _steps(
    seen: Observed,
    rank: int,
    offsets: bool | None,
    ridge: float | None,
    method: str,
    source: torch.Generator,
    scored: bool,
) -> Iterator[Iterate]:
    """The fit is to (entry − centre) / unit. If `scored`, each column has its own. Offsets that nobody has asked for
    become further columns of the factors."""
    has_offsets = not scored and _needs_offsets(seen, rank) if offsets is None else bool(offsets)
    centre: Any = float(seen.by_row.values.mean()) if has_offsets else 0.0
    unit = norm(seen.by_row.values - centre) / math.sqrt(seen.count) or 1.0
    sides = [seen.by_row, seen.by_column]
    if scored:
        (centre, spreads), unit = means_and_spreads(seen), 1.0
        columns = seen.by_row.indices, torch.repeat_interleave(seen.by_column.indptr.diff(), output_size=seen.count)
        sides = [
            replace(own, values=(own.values - centre[at]) / spreads[at]) for own, at in zip(sides, columns, strict=True)
        ]
    else:
        sides = [replace(own, values=(own.values - centre).div_(unit)) for own in sides]
    fit = AlternatingFit(sides[0], sides[1], rank, has_offsets, None if ridge is None else ridge / unit)
    for point in fit.steps(_start(sides[0], seen.shape, rank, source, method)):
        left, right = (side[:, :rank] * math.sqrt(unit) for side in point.x)
        (of_rows, of_columns), shifts = (side[:, -1:] * unit for side in point.x), None
        point.objective *= unit**2
        if scored:
            left, right = pad(left, (0, 1), value=1.0), torch.cat([right * spreads[:, None], centre[:, None]], 1)
            rows, own, values = seen.entries()
            point.objective = norm(predict(left, right, None, rows, own) - values) ** 2
        elif offsets:
            shifts = centre, of_rows[:, 0].to(seen.dtype), of_columns[:, 0].to(seen.dtype)
        elif has_offsets:
            left = torch.cat([left, torch.ones_like(of_rows), of_rows], 1)
            right = torch.cat([right, of_columns + centre, torch.ones_like(of_columns)], 1)
        point.x = left.to(seen.dtype), right.to(seen.dtype)
        point.extras = {
            "predict": partial(predict, point.x[0], point.x[1], shifts),
            "offsets": shifts,
            "ridge": point.extras["ridge"] * unit,
        }
        point.extras["standardized"] = scored
        yield point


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

    By default UVᵀ is the completed matrix, and two kinds of data get further columns in it. A table whose columns have
    their own units is fitted in standard scores if that predicts hidden entries better, and gets one for its means.
    If over a tenth of the rows, or of the columns, have entries but no more than `rank`, as in ratings, two hold
    offsets.

    Args:
        observed: A sparse matrix, whose stored zeros count as observed; a tuple (rows, cols, values), numbered from 0,
            with `shape` if it is larger than they show; or a dense matrix with NaN or a mask for what is missing.
        rank: The number of columns of U and V that are fitted freely.
        shape: That of the matrix, for a tuple of entries.
        offsets: True adds a mean and an offset for each row and column to UVᵀ, and returns them apart as `offsets`.
            False fits UVᵀ alone, to the entries as they are.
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
    rank = checks.integer(rank, "rank", 1, min(seen.shape))
    checks.choice(method, "method", ("spectral", "nexos"))
    require_arrays(rank * sum(seen.shape), loop.name, seen.device)
    if method == "nexos":
        require_arrays(math.prod(seen.shape), "method='nexos'", seen.device)
    ridge, source = None if ridge is None else checks.number(ridge, "ridge"), generator(seed)

    def trial(part: Observed, scored: bool) -> Any:
        steps = _steps(part, rank, None, None, "spectral", generator(0), scored)
        return next(itertools.islice(steps, TRIAL_STEPS, None)).extras["predict"]

    scored = offsets is None and ridge is None and is_a_table(seen, trial, generator(0))
    return loop.run(CompletionResult, _steps(seen, rank, offsets, ridge, method, source, scored))
