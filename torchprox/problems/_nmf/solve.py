"""Nonnegative matrix factorization, problem (40) of Sra."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

from torchprox._core import checks
from torchprox._core.loop import Callback, Iterate, Loop, generator
from torchprox._core.memory import require_arrays
from torchprox._core.points import require_double
from torchprox.linalg._maps import as_map
from torchprox.linalg._reductions import norm
from torchprox.problems._nmf.factors import Factorization
from torchprox.problems._nmf.incremental import IncrementalNMF, encode, random_atoms, stored
from torchprox.problems._nmf.pivots import pivoted_start
from torchprox.results import NmfResult

REPORT_TOL = 1e-2  # of the codes that only measure a pass
TOL = 1e-4  # a relative gradient at which further sweeps gain little


def _passes(
    model: Factorization, online: IncrementalNMF, size: int, loop: Loop, source: torch.Generator
) -> Iterator[Iterate]:
    """One iterate for each pass through the columns, in random order."""
    y = model.y
    columns: Any = None if y.sparse is None else y.sparse.tocsc()
    while True:
        for batch in torch.randperm(y.shape[1], generator=source, device="cpu").split(size):
            online.partial_fit(y.dense[:, batch.to(y.device)] if y.dense is not None else columns[:, batch.numpy()])
            if loop.expired():
                break
        yield model.report(online.X.T.contiguous(), online.encode(y, tol=REPORT_TOL))


def nmf(
    Y: Any,
    rank: int,
    *,
    l1_x: float = 0.0,
    l1_a: float = 0.0,
    batch_size: int | None = None,
    rule: str = "surrogate",
    tol: float | None = None,
    max_iter: int = 1000,
    time_limit: float | None = None,
    callback: Callback = None,
    progress: bool = False,
    seed: int | None = 0,
) -> NmfResult:
    """Minimize ‖Y − XA‖² / 2 + l1_x ΣX + l1_a ΣA over X, A ≥ 0, for Y dense or sparse and of any sign.

    `x` is (X, A), and `encode(columns)` gives the A of new columns. `stationarity` is the projected gradient, relative
    both to the data and to the residual. Dense data with features in very different units is started from its leading
    features, whatever the seed, and computed in float64.

    A penalty on only one factor can be dodged by scaling the other up, so give both for a lasting effect.

    Args:
        Y: The data, a column for each case.
        rank: The number of components.
        l1_x: The penalty on X.
        l1_a: The penalty on A.
        batch_size: Run `IncrementalNMF` with this `rule` on minibatches of columns. An iteration is then one pass.
        rule: That of `IncrementalNMF`.
        tol: What the figures have to meet. By default 1e-4.
        max_iter: The most iterations.
        time_limit: The most seconds.
        callback: Gets a `Result` after each iteration, and may return True to stop.
        progress: Show a progress bar.
        seed: For the method's own random numbers. None draws one.

    Returns:
        An `NmfResult` whose x is (X, A).

    Examples:
        >>> X, A = tp.problems.nmf([[1.0, 2.0], [2.0, 4.0]], 1).x
        >>> (X @ A).round(decimals=2).tolist()
        [[1.0, 2.0], [2.0, 4.0]]
    """
    require_double("nmf", Y)
    loop, source, y = Loop("nmf", tol, max_iter, time_limit, callback, progress), generator(seed), stored(Y, "Y")
    loop.default_tol(y.dtype, TOL)
    rank = checks.integer(rank, "rank", 1)
    require_arrays(rank * (rank + sum(y.shape)), loop.name, y.device)
    dtype, start = y.dtype, None if y.dense is None or batch_size is not None else pivoted_start(y.dense, rank)
    y = y if start is None else as_map(y, dtype=torch.float64)  # float32 would lose the small features
    model = Factorization(y, checks.number(l1_x, "l1_x"), checks.number(l1_a, "l1_a"))
    if start is not None:
        steps = model.blocks(start[0], loop, start[1])
    elif batch_size is None:
        steps = model.blocks(random_atoms(y, rank, source), loop)
    else:
        online = IncrementalNMF(rank, l1_x=l1_x, l1_a=l1_a, columns=y.shape[1], rule=rule, seed=seed, device=y.device)
        steps = _passes(model, online, checks.integer(batch_size, "batch_size", 1), loop, source)

    def finish(result: NmfResult) -> None:
        x, a = result.x = result.x[0].to(dtype).contiguous(), result.x[1].to(dtype)
        result.extras["encode"] = partial(encode, x, l1=model.l1_a)
        if y.dense is not None:  # from the residual itself, which keeps its digits when the fit is close
            result.objective = (
                norm(y.dense - x.to(y.dtype) @ a.to(y.dtype)) ** 2 / 2
                + model.l1_x * float(x.sum())
                + model.l1_a * float(a.sum())
            )

    return loop.run(NmfResult, steps, finish)
