"""The data of a linear program, its equilibrated equality form, and the figures of a point."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox.linalg._data import data
from torchprox.linalg._equilibration import columns_of, entrywise_power, equilibrate, redundant_rows, rows_of
from torchprox.linalg._maps import as_map
from torchprox.linalg._reductions import dot, largest
from torchprox.solvers._run.loop import Iterate

ROUNDING = 1e-15  # of the dual objective, beside the size of its terms
ZERO_SIZE = 1e-3  # this share of the typical limit, or of the typical cost, stands for an answer that is zero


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


class Standard:
    """The same problem as min costᵀv subject to Mv = b and low ≤ v ≤ high, of unit size. v is x, then the slacks."""

    def __init__(self, lp: LP, device: torch.device) -> None:
        from scipy import sparse

        self.A = A = as_map(lp.A, "A", torch.float64, device)
        if A.dense is None and A.sparse is None:
            self.A = A = as_map(A.to_dense())
        (m, n), like, self.sign = A.shape, A.zeros(0), -1.0 if lp.maximize else 1.0
        self.c, self.constant = self.sign * data(lp.c, "c", 1, like=like), lp.constant
        if len(self.c) != n or n == 0:
            raise ValueError(f"c must have one entry for each of the {n} columns of A, at least one; got {len(self.c)}")
        self.row_lower, self.lower = (
            _limits(v, -math.inf, k, s, like) for v, k, s in ((lp.row_lower, "row_lower", m), (lp.lower, "lower", n))
        )
        self.row_upper, self.upper = (
            _limits(v, math.inf, k, s, like) for v, k, s in ((lp.row_upper, "row_upper", m), (lp.upper, "upper", n))
        )
        self._free_redundant_rows(as_map(lp.A, "A").dtype)
        self.magnitudes = entrywise_power(A, 1)
        self.rows, self.columns = equilibrate(A)
        loose = (self.row_lower != self.row_upper).nonzero()[:, 0]
        scaled = columns_of(A.scaled(self.rows), torch.arange(n, device=device), self.columns)
        slacks = -sparse.eye_array(m, format="csc")[:, loose.cpu().numpy()]
        if scaled.dense is None:
            self.matrix = as_map(sparse.hstack([scaled.sparse, slacks]), device=device)
        else:
            self.matrix = as_map(torch.cat([scaled.dense, torch.from_numpy(slacks.toarray()).to(device)], 1))
        b = (self.row_lower * self.rows).index_fill(0, loose, 0.0)
        low, high = (
            torch.cat([x / self.columns, (r * self.rows)[loose]])
            for x, r in ((self.lower, self.row_lower), (self.upper, self.row_upper))
        )
        sizes = torch.cat([b, low, high]).abs().nan_to_num(0.0, 0.0)
        self.length = float(sizes[sizes > 0].median()) if sizes.any() else 1.0
        self.price = largest(self.c * self.columns) or 1.0
        self.b, self.low, self.high = b / self.length, low / self.length, high / self.length
        self.cost = torch.cat([self.c * self.columns, like.new_zeros(len(loose))]) / self.price

    def _free_redundant_rows(self, dtype: torch.dtype) -> None:
        """Lift the limits of equations that only rounding tells from others. Float64's is too fine to do harm."""
        equal = self.row_lower == self.row_upper
        if dtype != torch.float64 and equal.any():
            redundant = equal.masked_scatter(
                equal, redundant_rows(rows_of(self.A, equal), self.row_lower[equal], dtype)
            )
            self.row_lower = self.row_lower.masked_fill(redundant, -math.inf)
            self.row_upper = self.row_upper.masked_fill(redundant, math.inf)

    def figures(self, v: Tensor, y: Tensor) -> Iterate:
        """The user's point and its figures, from v and the multipliers of Mv = b."""
        x = (v[: len(self.c)] * self.columns * self.length).clamp(self.lower, self.upper)
        y = y * self.rows * self.price
        y = y.masked_fill(((y > 0) & self.row_lower.isinf()) | ((y < 0) & self.row_upper.isinf()), 0)
        image, reduced = self.A @ x, self.c - self.A.T @ y
        nearest = image.clamp(self.row_lower, self.row_upper)
        ends = torch.where(reduced > 0, self.lower, self.upper)
        wrong = reduced * ends.isinf()
        dual = dot(y, torch.where(y > 0, self.row_lower, self.row_upper).nan_to_num(0.0, 0.0, 0.0))
        dual += dot(reduced, ends.nan_to_num(0.0, 0.0, 0.0))
        cost, size = dot(self.c, x), max(largest(x / self.columns), ZERO_SIZE * self.length)
        gap = abs(cost - dual) + abs(dot(y, image - nearest)) + dot(wrong.abs(), x.abs())
        yardstick = max(abs(cost), abs(dual), ZERO_SIZE * self.price * self.length)
        outside = largest(image - nearest) / max(largest(image), largest(nearest), size / (largest(self.rows) or 1.0))
        point = Iterate(
            x,
            self.sign * cost + self.constant,
            outside,
            max(gap / yardstick, largest(wrong * self.columns) / self.price),
        )
        point.residual = largest((image - nearest) * self.rows) / size
        reach = torch.maximum(x.abs(), ends.nan_to_num(0.0, 0.0, 0.0).abs())
        rounding = ROUNDING * (dot(y.abs(), self.magnitudes @ reach + nearest.abs()) + dot(self.c.abs(), reach))
        point.bound = None if wrong.any() else self.sign * (dual - rounding) + self.constant
        point.extras = {"multipliers": self.sign * y}
        return point
