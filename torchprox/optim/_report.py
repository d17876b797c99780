"""The figures of constrained weights."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor

from torchprox._core.operator import as_matrix
from torchprox._core.points import promote
from torchprox._core.structure import structure_of
from torchprox._core.table import table
from torchprox._weights.constraint import Site, WeightConstraint
from torchprox._weights.shards import gathered
from torchprox.linalg._spectral import numerical_rank
from torchprox.optim._rules.pair import Pair

FORMATS = {"name": "", "shape": "", "method": "", "nonzeros": "", "density": ".1%", "rank": "", "distance": ".3g"}


def _cell(key: str, value: Any) -> str:
    if value is None:
        return "-"
    return "×".join(map(str, value)) if key == "shape" else format(value, FORMATS[key])


class TrainingReport(list[dict[str, Any]]):
    """The rows of `ProximalDistance.report`, which print as a table."""

    def __repr__(self) -> str:
        return table([list(FORMATS), *([_cell(key, row[key]) for key in FORMATS] for row in self)])


def _distances(constraint: WeightConstraint, quick: bool) -> list[float | None]:
    if quick and constraint.space.on_matrices and structure_of(constraint.space).grid is None:
        return [None] * len(constraint.weights)
    points = [promote(w.detach()) for w in constraint.weights]
    if constraint.space.keeps_members:  # a member of a grid is one in its own dtype
        points = [w.detach() for w in constraint.weights]
    pairs = zip(points, constraint.project(points), strict=True)
    return [float(gathered(promote(point) - nearest).norm()) for point, nearest in pairs]


def _rank(w: Tensor, site: Site) -> int | None:
    return max(numerical_rank(as_matrix(matrix)) for matrix in site.matrices(w)) if w.ndim > 1 else None


def rows(parameters: Iterable[Tensor], names: dict[Tensor, str], pairs: Iterable[Pair], quick: bool) -> TrainingReport:
    """A row for each constrained parameter."""
    sites: dict[Tensor, Site] = {}
    distances: dict[Tensor, list[Any]] = {}
    methods: dict[Tensor, list[tuple[str, str]]] = {}
    for pair in pairs:
        constraint = pair.constraint
        for w, site, distance in zip(constraint.weights, constraint.sites, _distances(constraint, quick), strict=True):
            sites[w] = site
            distances.setdefault(w, []).append(distance)
            methods.setdefault(w, []).append(pair.method_of(w))
    report = TrainingReport()
    for i, p in enumerate(parameters):
        if p not in sites:
            continue
        w = gathered(p.detach())
        nonzeros = int(w.count_nonzero())
        row: dict[str, Any] = {"name": names.get(p, str(i)), "shape": tuple(w.shape)}
        row["method"], row["reason"] = (" and ".join(dict.fromkeys(own)) for own in zip(*methods[p], strict=True))
        row |= {"nonzeros": nonzeros, "density": nonzeros / max(w.numel(), 1)}
        row["rank"] = None if quick else _rank(w, sites[p])
        row["distance"] = None if None in distances[p] else max(distances[p])
        report.append(row)
    return report
