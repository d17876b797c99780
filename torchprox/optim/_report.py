"""The figures of constrained weights."""

from collections.abc import Iterable, Sequence
from typing import Any

from torch import Tensor

from torchprox._core.operator import as_matrix
from torchprox._core.points import promote
from torchprox._parameters.constraint import Constraint
from torchprox._parameters.layers import swap_axes
from torchprox._parameters.shards import gathered
from torchprox.linalg._spectral import numerical_rank


def rows(
    parameters: Iterable[Tensor],
    names: dict[Tensor, str],
    constraints: Sequence[Constraint],
    projections: Iterable[tuple[Tensor, Tensor]],
) -> list[dict[str, Any]]:
    """Those of `ProximalDistance.report`."""
    distances: dict[Tensor, float] = {}
    for weight, target in projections:
        distances[weight] = max(float(gathered(promote(weight) - target).norm()), distances.get(weight, 0.0))
    swaps = {w: s for c in constraints for w, s in zip(c.weights, c.swaps, strict=True)}
    return [
        {
            "name": names.get(p, str(i)),
            "shape": tuple(w.shape),
            "nonzeros": int(w.count_nonzero()),
            "density": int(w.count_nonzero()) / max(w.numel(), 1),
            "rank": numerical_rank(as_matrix(swap_axes(w, swaps[p]))) if w.ndim > 1 else None,
            "distance": distances[p],
        }
        for i, p, w in ((i, p, gathered(p)) for i, p in enumerate(parameters) if p in distances)
    ]
