"""An SDP's data as dense tensors with their gradients, for a batch and for the backward pass."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.points import split, widen
from torchprox.functional import project_psd
from torchprox.linalg._data import data, is_sparse
from torchprox.linalg._live import common_batch, stacked


def leading_dims(matrices: Sequence[Sequence[Any]], b: Any) -> tuple[int, ...]:
    """The batch dims of the blocks of C and of each Aᵢ, and those of b."""
    shapes = {f"A[{k - 1}]" if k else "C": [getattr(m, "shape", ()) for m in own] for k, own in enumerate(matrices)}
    batches = {name: max((tuple(shape[:-2]) for shape in own), key=len) for name, own in shapes.items() if own}
    return common_batch(**batches, b=tuple(getattr(b, "shape", ())[:-1]))


def _tensor(value: Any, name: str, device: torch.device) -> Tensor:
    if is_sparse(value):
        value = value.to_dense() if isinstance(value, Tensor) else value.toarray()
    value = widen(checks.array(value, name, complex_ok=True).to(device))
    data(value.abs(), name)
    return value


class Tensors:
    """A matrix is one real row, with the blocks end to end and two numbers for a complex entry.

    `cost` and `b` have a row for each sample. `A` is shared, or has a first dim for them. It is a minimization, with
    the bound on the trace as a last constraint.
    """

    def __init__(self, problem: Any, device: torch.device) -> None:
        matrices, b = problem._given
        self.blocks, self.batch, self.is_complex = problem.blocks, problem.batch_shape, problem._is_complex
        self.lengths = [-n if n < 0 else n * n * (1 + self.is_complex) for n in self.blocks]
        self.device, self.sign = device, -1.0 if problem.maximize else 1.0
        cost, *rows = (self._row(own, f"A[{k - 1}]" if k else "C") for k, own in enumerate(matrices))
        b, senses = _tensor(b, "b", device), list(problem.sense)
        if problem.trace_bound is not None:
            rows.append(self.flat([self._identity(n) for n in self.blocks]))
            b, senses = torch.nn.functional.pad(b, (0, 1), value=problem.trace_bound), [*senses, "<="]
        count = math.prod(self.batch)
        self.cost = self.sign * cost.expand(*self.batch, -1).reshape(count, -1)
        self.b = b.expand(*self.batch, -1).reshape(count, len(rows))
        A = torch.stack(torch.broadcast_tensors(*rows), -2) if rows else cost.new_zeros(0, cost.shape[-1])
        self.A = stacked(A, self.batch)
        self.side = b.new_tensor([(sense == "<=") - (sense == ">=") for sense in senses])

    def _identity(self, size: int) -> Tensor:
        ones = torch.ones(abs(size), dtype=torch.float64, device=self.device)
        return ones if size < 0 else ones.diag()

    def _row(self, given: Sequence[Any], name: str) -> Tensor:
        parts = []
        for size, value in zip(self.blocks, given, strict=True):
            part = 0 * self._identity(size) if value is None else _tensor(value, name, self.device)
            if size < 0:
                parts.append(part.real if part.ndim == 1 else part.real.diagonal(0, -2, -1))
            else:
                parts.append(part.diag_embed() if part.ndim == 1 else (part + part.mH) / 2)
        return self.flat(parts)

    def flat(self, parts: Sequence[Tensor]) -> Tensor:
        """The blocks as one row. Their leading dims broadcast."""
        rows = []
        for size, part in zip(self.blocks, parts, strict=True):
            if size > 0 and self.is_complex:
                part = torch.view_as_real(part.to(torch.complex128).resolve_conj()).flatten(-2)
            rows.append(part.flatten(-2) if size > 0 else part)
        batch = torch.broadcast_shapes(*(row.shape[:-1] for row in rows))
        return torch.cat([row.expand(*batch, -1) for row in rows], -1)

    def parts(self, rows: Tensor) -> list[Tensor]:
        """The inverse of `flat`, for a row of each sample."""
        parts = []
        for size, part in zip(self.blocks, split(rows, self.lengths, 1), strict=True):
            if size > 0 and self.is_complex:
                part = torch.complex(part[:, ::2], part[:, 1::2])
            parts.append(part.reshape(-1, size, size) if size > 0 else part)
        return parts

    def project(self, rows: Tensor) -> Tensor:
        """On the cone."""
        return self.flat([project_psd(part) if part.ndim == 3 else part.relu() for part in self.parts(rows)])

    def of_factors(self, factors: Sequence[Tensor]) -> Tensor:
        """X = UUᴴ as rows."""
        pairs = zip(self.blocks, factors, strict=True)
        return self.flat([u @ u.mH if size > 0 else u.square() for size, u in pairs]).reshape(len(self.cost), -1)
