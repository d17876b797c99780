"""The data of a linear program, and the figures of a point."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.linalg._data import data
from torchprox.linalg._equilibration import redundant_rows, rows_of
from torchprox.linalg._maps import as_map
from torchprox.linalg._reductions import dot, largest
from torchprox.problems._verdict import NOISE, Polyhedron, ends_of, finite, relative_misses, smallest, yardstick
from torchprox.solvers._run.loop import Iterate

DUAL_NOISE = 1e-15  # of the dual objective, beside the size of its terms


def _limits(value: Any, default: float, name: str, size: int, like: Tensor) -> Tensor:
    if isinstance(value, (list, tuple)):
        value = [default if v is None else v for v in value]
    limits = data(default if value is None else value, name, like=like, finite=False)
    if limits.shape not in ((), (size,)) or limits.isnan().any() or (limits == -default).any():
        raise ValueError(
            f"{name} must be a number or {size} of them, none NaN or {-default}, got shape {tuple(limits.shape)}"
        )
    return limits.expand(size).clone()


@dataclass(repr=False)
class LP:
    """min cᵀx + constant subject to row_lower ≤ Ax ≤ row_upper and lower ≤ x ≤ upper. None is no limit.

    Args:
        c: The costs.
        A: A dense or sparse matrix, or a `linalg.LinearMap`.
        row_lower: A number or a vector.
        row_upper: Likewise.
        lower: Likewise.
        upper: Likewise.
        constant: It is added to the objective.
        maximize: Maximize instead.
        row_names: As a file gave them.
        column_names: Likewise.

    Examples:
        >>> lp = tp.problems.LP([1.0, 2.0], [[1.0, 1.0]], row_lower=3.0, upper=2.0)
        >>> round(tp.problems.linear_program(lp).objective, 3)
        4.0
    """

    c: Any
    A: Any
    row_lower: Any = None
    row_upper: Any = None
    lower: Any = 0.0
    upper: Any = None
    constant: float = 0.0
    maximize: bool = False
    row_names: list[str] = field(default_factory=list)
    column_names: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"LP({np.shape(self.A)[0]} rows, {len(self.c)} columns)"


class Program:
    """The user's problem as a minimization in float64, which judges a point."""

    def __init__(self, lp: LP, device: torch.device) -> None:
        A = as_map(lp.A, "A", torch.float64, device)
        if A.dense is None and A.sparse is None:
            A = as_map(A.to_dense())
        (m, n), like, self.sign = A.shape, A.zeros(0), -1.0 if lp.maximize else 1.0
        self.c, self.constant = self.sign * data(lp.c, "c", 1, like=like), lp.constant
        if len(self.c) != n or n == 0:
            raise ValueError(f"c must have one entry for each of the {n} columns of A, at least one; got {len(self.c)}")
        row_lower, lower = (
            _limits(lp.row_lower, -math.inf, "row_lower", m, like),
            _limits(lp.lower, -math.inf, "lower", n, like),
        )
        row_upper, upper = (
            _limits(lp.row_upper, math.inf, "row_upper", m, like),
            _limits(lp.upper, math.inf, "upper", n, like),
        )

        # Lift the limits of equations that only rounding tells from others. Float64's is too fine to do harm.
        equal, dtype = row_lower == row_upper, as_map(lp.A, "A").dtype
        if dtype != torch.float64 and equal.any():
            redundant = equal.masked_scatter(equal, redundant_rows(rows_of(A, equal), row_lower[equal], dtype))
            row_lower, row_upper = (
                row_lower.masked_fill(redundant, -math.inf),
                row_upper.masked_fill(redundant, math.inf),
            )
        self.limits = Polyhedron(A, row_lower, row_upper, lower, upper)

    def figures(self, x: Tensor, y: Tensor) -> Iterate:
        """Those of an x within its bounds, and of the rows' multipliers."""
        limits, c = self.limits, self.c
        image, reduced, pulls = limits.A @ x, c - limits.A.T @ y, limits.magnitudes.T @ y.abs()
        ends, row_ends = (
            ends_of(reduced, limits.lower, limits.upper),
            finite(ends_of(y, limits.row_lower, limits.row_upper)),
        )

        # A reduced cost that points to a far bound, or to none, is a residual. It is charged for a move as long as x.
        room, reach = (x - ends).abs(), limits.reach(x)[0].maximum(limits.unit * limits.columns)
        gap = dot(reduced.abs(), room.minimum(reach)) + dot(y.abs(), (image - row_ends).abs())
        least_cost = smallest(c * limits.columns)
        linked = limits.largest_linked(torch.cat([0 * c, y / limits.rows]))[: len(c)] / limits.columns
        residuals = relative_misses(
            reduced * (room > reach), pulls.maximum(NOISE * linked), c, least_cost / limits.columns
        )

        value = self.sign * (c @ x) + self.constant
        # Terms that cancel count only as far as the dual's are as large, or a point that runs off would excuse itself.
        dual_terms = y.abs() @ row_ends.abs() + reduced.abs() @ ends.where(room <= reach, 0.0).abs()
        scale = float(yardstick(value, (c.abs() @ x.abs()).minimum(dual_terms), least_cost * limits.unit))
        point = Iterate(x, float(value), largest(limits.violations(x)), max(gap / scale, largest(residuals)))
        point.bound, point.extras = self._bound(y, reduced, ends, row_ends, pulls), {"multipliers": self.sign * y}
        return point

    def _bound(self, y: Tensor, reduced: Tensor, ends: Tensor, row_ends: Tensor, pulls: Tensor) -> float | None:
        """The dual objective, less its rounding. None while the multipliers are not feasible."""
        ends = ends.where(reduced != 0, 0.0)
        if ends.isinf().any():
            return None
        rounding = DUAL_NOISE * (dot(y.abs(), row_ends.abs()) + dot(pulls + self.c.abs(), ends.abs()))
        return self.sign * (dot(y, row_ends) + dot(reduced, ends) - rounding) + self.constant
