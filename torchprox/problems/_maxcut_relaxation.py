"""The max-cut relaxation, min ⟨W, VVᵀ⟩ over unit rows: two ways to improve V, and the certificate that they share."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox import _kernels
from torchprox.linalg._cg import norm
from torchprox.linalg._data import from_scipy
from torchprox.linalg._lanczos import LeastEigenvalue, least_eigenvalue, recurrence
from torchprox.solvers._burer_monteiro import Factor
from torchprox.solvers._loop import Loop, normal
from torchprox.solvers._quadratic_model import QuadraticModel

LANES = 16  # the sweep kernel takes a multiple of this many columns


class Graph:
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

    @staticmethod
    def parts(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The three arrays of a CSR matrix."""
        return matrix.crow_indices(), matrix.col_indices(), matrix.values()

    def row_values(self, v: Tensor) -> Tensor:
        """diag(W VVᵀ), in float64."""
        if _kernels.accepts(v):
            return _kernels.run("mixing.row_values", *self.parts(self.weights), v)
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
            return least_eigenvalue(advance, values, source, enough, 50_000)

        def in_kernel(v: Tensor, before: Tensor, beta: float, steps: int) -> Any:
            v, before, found = _kernels.run("mixing.lanczos", self._bands, diagonal, v, before, beta, steps)
            return v, before, *found.numpy()

        return least_eigenvalue(in_kernel, values, source, enough, 50_000)


def unit_rows(v: Tensor) -> Tensor:
    """`v`, its rows normalized in place."""
    return v.div_(torch.linalg.vector_norm(v, dim=1, keepdim=True).clamp_(min=1e-30))


def widened(v: Tensor, columns: int, source: torch.Generator) -> Tensor:
    """`v` with further columns of small noise, in which descent amplifies every direction of negative curvature."""
    noise = normal(v.new_empty(len(v), columns), source)
    return unit_rows(torch.cat([v, noise.mul_(0.1 / math.sqrt(columns))], 1))


def on_large_pages(v: Tensor) -> Tensor:
    """A copy that starts on a cache line. NumPy asks the system for large pages, which random access needs."""
    if not _kernels.on_host(v):
        return v.clone()
    store = np.empty(v.numel() + LANES, v.numpy().dtype)
    first = -store.ctypes.data % 64 // store.itemsize
    return torch.from_numpy(store[first : first + v.numel()]).view(v.shape).copy_(v)


class Sweeps:
    """Over-relaxed row sweeps. Iterating yields a measure of stationarity: about ‖SU‖² / tr X."""

    def __init__(self, graph: Graph, v: Tensor, loop: Loop) -> None:
        self.graph, self.v, self.loop, self.omega, self.count = graph, on_large_pages(v), loop, 1.5, 0
        indptr, indices, data = graph.parts(graph.weights)
        self.matrix = indptr, indices, data.to(v.dtype)
        self.order = _kernels.run("mixing.stages", indptr, indices, v.shape[1])

    def factor(self) -> Tensor:
        """V as it is now."""
        return on_large_pages(self.v)

    def widen(self, source: torch.Generator) -> None:
        """Add columns."""
        self.v = on_large_pages(widened(self.v, LANES * max(1, self.v.shape[1] // (2 * LANES)), source))

    def _adapt(self, gains: list[float]) -> None:
        """Hageman and Young's estimate of the best ω, from the rate at which the steps shrink under this one.

        That estimate lags behind the slowest modes, which are those that the certificate sees. So their eigenvalue is
        taken to be at most the one of a random graph, unless that lies within the tolerance anyway.
        """
        if min(gains) > 0:
            rate = min((gains[-1] / gains[0]) ** (0.5 / (len(gains) - 1)), 0.9999)
            if rate > (self.omega - 1) ** 0.75:
                jacobi = min((rate + self.omega - 1) ** 2 / (rate * self.omega**2), 1.0)
                slowest = max(0.4 * (self.v.shape[1] / len(self.v)) ** (2 / 3), 3 * self.loop.tol)
                self.omega = min(2 / (1 + math.sqrt(min(1 - jacobi, slowest))), 2 - 4 / (self.count + 6))

    def __iter__(self) -> Iterator[float]:
        while True:
            gains: list[float] = []
            chunk = max(4, min(self.count // 8, 50))
            while len(gains) < chunk and not (gains and self.loop.expired()):
                count = 1 if self.v.numel() > 1e6 else chunk
                gains += _kernels.run("mixing.sweep", *self.matrix, self.v, self.order, self.omega, count).tolist()
            self.count += len(gains)
            if len(gains) > 1:
                self._adapt(gains)
            yield gains[-1] / self.graph.trace


class _Diagonal(QuadraticModel):
    """The constraints ‖uᵢ‖² / √dᵢ = √dᵢ, under which one penalty suits nodes of every degree."""

    def __init__(self, graph: Graph, dtype: torch.dtype) -> None:
        self.size, self.equalities, self.max_rank, self.trace = graph.size, graph.size, graph.max_rank, graph.trace
        self.cost, self.b = graph.scaled.to(dtype), graph.degrees.sqrt().to(dtype)

    def image(self, u: Tensor) -> Tensor:
        return self.cost @ u

    def measure(self, u: Tensor, image: Tensor, v: Tensor) -> Tensor:
        return torch.cat([torch.dot(image.reshape(-1), v.reshape(-1))[None], torch.linalg.vecdot(u, v) / self.b])

    def combine(self, weights: Tensor, u: Tensor, image: Tensor) -> Tensor:
        return (u * (weights[1:] / self.b)[:, None]).addcmul_(image, weights[0])


class Multipliers:
    """iALM on the factor, in torch on any device. It has the interface of `Sweeps`."""

    def __init__(self, graph: Graph, v: Tensor, loop: Loop) -> None:
        self.graph, model = graph, _Diagonal(graph, v.dtype)
        self.state = Factor(model, v * model.b[:, None], 0.7, loop.expired)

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
            state.lbfgs(0.0, max(10, min(self.count // 4, 100)))
            state.move_to(state.u)
            weights = state.weights()
            error = norm(state.gradient(weights)) ** 2 + norm(state.beta * state.c) ** 2
            state.y = weights[1:]
            yield error / self.graph.trace
