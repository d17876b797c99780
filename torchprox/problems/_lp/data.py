"""The data of a linear program, and its dual bound."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._programs.blocks import Block, Interval
from torchprox._programs.program import Program, product
from torchprox._programs.scaling import Scaling
from torchprox.linalg._data import data
from torchprox.linalg._equilibration import redundant_rows, rows_of
from torchprox.linalg._maps import LinearMap, as_map

DUAL_NOISE = 1e-15  # of the dual objective, beside the size of its terms
WIDE, SMALL = 3, 300  # a dense A stays so with up to this many columns for each row, and so many more
FEW_ENTRIES = 2**16  # of A over the identity, up to which dense products cost less than the calls for sparse ones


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


def _with_identity(A: LinearMap) -> Any:
    """The rows of A, and under them those of the identity."""
    from scipy import sparse

    m, n = A.shape
    if A.sparse is None and n <= WIDE * m + SMALL:
        return torch.cat([A.to_dense(), torch.eye(n, dtype=A.dtype, device=A.device)])
    rows = sparse.csr_array(A.to_dense().cpu().numpy()) if A.sparse is None else A.sparse
    return as_map(sparse.vstack([rows, sparse.eye_array(n)], "csr"), device=A.device)


def program_of(lp: LP, device: torch.device) -> Program:
    """The user's problem as a minimization in float64. Its two blocks are the limits of the rows, and the bounds."""
    A = as_map(lp.A, "A", torch.float64, device)
    if A.dense is None and (A.sparse is None or sum(A.shape) * A.shape[1] <= FEW_ENTRIES):
        A = as_map(A.to_dense())
    (m, n), like, sign = A.shape, A.zeros(0), -1.0 if lp.maximize else 1.0
    c = sign * data(lp.c, "c", 1, like=like)
    if len(c) != n or n == 0:
        raise ValueError(f"c must have one entry for each of the {n} columns of A, at least one; got {len(c)}")
    low, high = (
        _limits(lp.row_lower, -math.inf, "row_lower", m, like),
        _limits(lp.row_upper, math.inf, "row_upper", m, like),
    )
    bounds = _limits(lp.lower, -math.inf, "lower", n, like)[None], _limits(lp.upper, math.inf, "upper", n, like)[None]
    # Lift the limits of equations that only rounding tells from others. Float64's is too fine to do harm.
    equal, dtype = low == high, as_map(lp.A, "A").dtype
    if dtype != torch.float64 and equal.any():
        redundant = equal.masked_scatter(equal, redundant_rows(rows_of(A, equal), low[equal], dtype))
        low, high = low.masked_fill(redundant, -math.inf), high.masked_fill(redundant, math.inf)
    blocks: list[Block] = [Interval(low[None], high[None]), Interval(*bounds)]
    return Program(
        None, c[None], _with_identity(A), blocks, [False, True], like.new_zeros(1).long(), sign * lp.constant
    )


def dual_bound(scaling: Scaling, y: Tensor) -> float | None:
    """The dual objective, less its rounding. None while the multipliers of the rows are not feasible."""
    program, y = scaling.program.joined, y.masked_fill(scaling.bounds.bound, 0.0)
    reduced, limits = program.slope(program.q, y), program.by_block("contact", y, y)
    ends = scaling.bounds.ends(reduced, program.at).where(reduced != 0, 0.0)
    if ends.isinf().any():
        return None
    pulls = product(scaling.D, y.abs(), transposed=True) + program.q.abs()
    rounding = DUAL_NOISE * ((y * limits).abs().sum() + (pulls * ends.abs()).sum())
    return float((reduced * ends).sum() - (y * limits).sum() - rounding) + program.offset
