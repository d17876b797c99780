"""min ⟨W, VVᵀ⟩ over unit rows, as in the max-cut relaxation: its certificate, and iALM on V."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.loop import Loop, normal
from torchprox._core.points import TINY
from torchprox._programs.factored.factor import Factor
from torchprox._programs.factored.matrices import parts
from torchprox._programs.factored.model import QuadraticModel
from torchprox.linalg._data import from_scipy
from torchprox.linalg._iterative.lanczos import LeastEigenvalue, least_eigenvalue, recurrence
from torchprox.linalg._reductions import norm

NOISE = 0.1  # the length of a row's new entries: small enough to keep the progress, large enough to grow soon
PENALTY = 0.7  # β for the scaled problem, whose spectrum lies within [−1, 1]
LANCZOS_STEPS = 50_000  # only a guard; the caller's test ends the search


class CutGraph:
    """A symmetric W with no diagonal and no isolated node, as min ⟨C, X⟩ subject to diag X = d.

    d holds the absolute degrees and C = d^-½ W d^-½, so U = d^½ V. This scaling puts C's spectrum within [−1, 1] for
    any weights, which speeds up both the descent and Lanczos.
    """

    def __init__(self, weights: Any, device: torch.device) -> None:
        self.size = weights.shape[0]
        self.max_rank = math.ceil(math.sqrt(2 * self.size)) + 1
        degrees = np.add.reduceat(np.abs(weights.data), weights.indptr[:-1])
        self.host, self.weights = weights, from_scipy(weights, device)
        self.degrees = torch.from_numpy(degrees).to(device)
        self.trace, self.total = float(degrees.sum()), float(weights.data.sum())

    def _scaled(self) -> Any:
        scaled, inverse_roots = self.host.copy(), self.degrees.cpu().numpy() ** -0.5
        scaled.data *= np.repeat(inverse_roots, np.diff(scaled.indptr)) * inverse_roots[scaled.indices]
        return scaled

    @cached_property
    def scaled(self) -> Tensor:
        """C."""
        return from_scipy(self._scaled(), self.degrees.device)

    @cached_property
    def _bands(self) -> Any:
        return _kernels.run("mixing.bands", self._scaled())

    def row_values(self, v: Tensor) -> Tensor:
        """diag(W VVᵀ), in float64."""
        if _kernels.accepts(v):
            return _kernels.run("mixing.row_values", *parts(self.weights), v)
        return torch.linalg.vecdot(self.weights @ v.double(), v.double())

    def cut_weight(self, energy: float) -> float:
        """The cut that ⟨W, X⟩ = energy stands for."""
        return (self.total - energy) / 4

    def certify(
        self, values: Tensor, source: torch.Generator, enough: Callable[[float, float], bool]
    ) -> LeastEigenvalue:
        """The least λ with W − diag(values) ⪰ λ diag(d). Then ⟨W, X⟩ ≥ Σ values + λ Σ d for every feasible X."""
        diagonal = -values / self.degrees
        if not _kernels.accepts(values):
            advance = recurrence(lambda v: torch.addcmul(self.scaled @ v, diagonal, v))
            return least_eigenvalue(advance, values, source, enough, LANCZOS_STEPS)

        def in_kernel(v: Tensor, before: Tensor, beta: float, steps: int) -> Any:
            v, before, found = _kernels.run("mixing.lanczos", self._bands, diagonal, v, before, beta, steps)
            return v, before, *found.numpy()

        return least_eigenvalue(in_kernel, values, source, enough, LANCZOS_STEPS)


def unit_rows(v: Tensor) -> Tensor:
    """`v`, its rows normalized in place."""
    return v.div_(torch.linalg.vector_norm(v, dim=1, keepdim=True).clamp_(min=TINY))


def widened(v: Tensor, columns: int, source: torch.Generator) -> Tensor:
    """`v` with further columns of small noise, in which descent amplifies every direction of negative curvature."""
    noise = normal(v.new_empty(len(v), columns), source)
    return unit_rows(torch.cat([v, noise.mul_(NOISE / math.sqrt(columns))], 1))


class _RowLengths(QuadraticModel):
    """The constraints ‖uᵢ‖² / √dᵢ = √dᵢ, under which one penalty suits nodes of every degree."""

    def __init__(self, graph: CutGraph, dtype: torch.dtype) -> None:
        self.size, self.equalities, self.max_rank, self.trace = graph.size, graph.size, graph.max_rank, graph.trace
        self.cost, self.b = graph.scaled.to(dtype), graph.degrees.sqrt().to(dtype)

    def image(self, u: Tensor) -> Tensor:
        return self.cost @ u

    def measure(self, u: Tensor, image: Tensor, v: Tensor) -> Tensor:
        return torch.cat([torch.dot(image.reshape(-1), v.reshape(-1))[None], torch.linalg.vecdot(u, v) / self.b])

    def combine(self, weights: Tensor, u: Tensor, image: Tensor) -> Tensor:
        return (u * (weights[1:] / self.b)[:, None]).addcmul_(image, weights[0])


class UnitRowIalm:
    """iALM on the factor, in torch on any device. It has the interface of `row_sweeps.Sweeps`."""

    def __init__(self, graph: CutGraph, v: Tensor, loop: Loop) -> None:
        self.graph, model = graph, _RowLengths(graph, v.dtype)
        self.state = Factor(model, v * model.b[:, None], torch.zeros_like(model.b), PENALTY, loop.expired)

    @property
    def count(self) -> int:
        """The steps so far."""
        return self.state.steps

    def factor(self) -> Tensor:
        """V as it is now."""
        return unit_rows(self.state.u.clone())

    def widen(self, source: torch.Generator) -> None:
        """Add columns."""
        wider = widened(self.factor(), 1 + self.state.u.shape[1] // 3, source)
        self.state.move_to(wider * self.state.model.b[:, None])

    def __iter__(self) -> Iterator[float]:
        state = self.state
        while True:
            state.descend(0.0, max(10, min(self.count // 4, 100)))
            state.move_to(state.u)
            error = norm(state.gradient()) ** 2 + norm(state.beta * state.c) ** 2
            state.y = state.weights()[1:].clone()
            state.reprice()
            yield error / self.graph.trace
