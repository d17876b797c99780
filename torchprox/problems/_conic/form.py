"""A conic model as a `Program`, and a stage of that as the arrays that its engines take."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torchprox._core.result import Status
from torchprox._programs.blocks import Block, Interval
from torchprox._programs.program import Point, Program
from torchprox._programs.splitting.cone_block import ConeBlock
from torchprox.linalg._maps import as_map
from torchprox.results import SdpResult


@dataclass
class ConicAnswer:
    """`error` is the worse of the judge's two. `result` is that of the last run, if there was one."""

    status: Status
    x: np.ndarray
    z: np.ndarray
    error: float = np.inf
    result: SdpResult | None = None


@dataclass
class ConicForm:
    """min xᵀPx/2 + cᵀx subject to b − Ax ∈ K, with SciPy matrices. K is laid out as in `Cones`, and b may hold inf."""

    P: Any
    c: np.ndarray
    A: Any
    b: np.ndarray
    zeros: int
    nonnegative: int
    second_order: Sequence[int]
    blocks: Sequence[int]

    def program(self, offset: float) -> Program:
        """With the linear rows as one block, and the cones as another."""
        b, linear = torch.from_numpy(self.b), self.zeros + self.nonnegative
        low = torch.cat([b[: self.zeros], b.new_full((self.nonnegative,), -np.inf)])
        blocks: list[Block] = [Interval(low[None], b[None, :linear])]
        if len(b) > linear:
            kept = torch.ones_like(b[linear:], dtype=torch.bool)
            blocks.append(ConeBlock(len(kept), b[linear:], self.second_order, self.blocks, kept))
        Q, first = as_map(self.P) if self.P.nnz else None, b.new_zeros(1).long()
        return Program(Q, torch.from_numpy(self.c)[None], as_map(self.A), blocks, [False] * len(blocks), first, offset)

    def of_stage(self, relaxed: Program) -> tuple["ConicForm", np.ndarray]:
        """The form of a stage of its `program`, and a mask of the rows that this has."""
        linear, *cones = relaxed.blocks
        high = linear.limits(relaxed.at, relaxed.q)[1][0].numpy()
        sizes: tuple[list[int], list[int]] = cones[0].kept_sizes() if cones else ([], [])  # type: ignore[attr-defined]
        rows = np.concatenate([np.isfinite(high), *(cone.kept.numpy() for cone in cones)])  # type: ignore[attr-defined]
        nonnegative = int(np.isfinite(high[self.zeros :]).sum())
        return ConicForm(
            self.P, relaxed.q[0].numpy(), self.A[rows], self.b[rows], self.zeros, nonnegative, *sizes
        ), rows


def as_point(x: np.ndarray, z: np.ndarray) -> Point:
    """From x and the multipliers of K. These blocks need no member near Dx."""
    multipliers = torch.from_numpy(z)[None]
    return Point(torch.from_numpy(x)[None], multipliers, multipliers)


def spread(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """With zeros in the places that a mask does not keep."""
    whole = np.zeros(len(kept))
    whole[kept] = values
    return whole
