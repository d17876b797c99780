"""The mixing method for unit rows: each row of V in turn takes its best direction, with over-relaxation."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core.loop import Loop
from torchprox._core.points import TINY, split
from torchprox._programs.factored.matrices import LONGEST, WIDEST, parts
from torchprox._programs.factored.unit_rows import CutGraph, widened
from torchprox.linalg._data import from_scipy

LANES = 16  # the sweep kernel takes a multiple of this many columns
LARGE = 1e6  # entries of a factor from which one sweep takes long enough to look at the clock after it
FIRST_OMEGA = 1.5  # a cautious start, since the estimate can only raise it
SLOWEST_RATE = 0.9999  # a measured rate of 1 or more is noise
NEAR_OPTIMAL = 0.75  # Hageman and Young leave ω alone while the rate is under (ω − 1) to this power
RANDOM_GAP = 0.4  # times (rank / n)^⅔, the spectral gap of the slowest modes of a random graph


def on_large_pages(v: Tensor) -> Tensor:
    """A copy that starts on a cache line. NumPy asks the system for large pages, which random access needs."""
    if not _kernels.on_host(v):
        return v.clone()
    store = np.empty(v.numel() + LANES, v.numpy().dtype)
    first = -store.ctypes.data % 64 // store.itemsize
    return torch.from_numpy(store[first : first + v.numel()]).view(v.shape).copy_(v)


class Sweeps:
    """Over-relaxed row sweeps. Iterating yields a measure of stationarity: about ‖SU‖² / tr X."""

    def __init__(self, graph: CutGraph, v: Tensor, loop: Loop) -> None:
        self.graph, self.v, self.loop, self.omega, self.count = graph, on_large_pages(v), loop, FIRST_OMEGA, 0
        self._prepare()

    def _prepare(self) -> None:
        indptr, indices, data = parts(self.graph.weights)
        self.matrix = indptr, indices, data.to(self.v.dtype)
        self.order = _kernels.run("mixing.stages", indptr, indices, self.v.shape[1])

    def _sweep(self, count: int) -> list[float]:
        """The gain of each of `count` sweeps. Only the first and the last are ever used."""
        return _kernels.run("mixing.sweep", *self.matrix, self.v, self.order, self.omega, count).tolist()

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
        if min(gains[0], gains[-1]) > 0:
            rate = min((gains[-1] / gains[0]) ** (0.5 / (len(gains) - 1)), SLOWEST_RATE)
            if rate > (self.omega - 1) ** NEAR_OPTIMAL:
                jacobi = min((rate + self.omega - 1) ** 2 / (rate * self.omega**2), 1.0)
                slowest = max(RANDOM_GAP * (self.v.shape[1] / len(self.v)) ** (2 / 3), 3 * self.loop.tol)
                self.omega = min(2 / (1 + math.sqrt(min(1 - jacobi, slowest))), 2 - 4 / (self.count + 6))

    def __iter__(self) -> Iterator[float]:
        while True:
            gains: list[float] = []
            chunk = max(4, min(self.count // 8, 50))
            while len(gains) < chunk and not (gains and self.loop.expired()):
                count = 1 if self.v.numel() > LARGE else chunk
                gains += self._sweep(count)
            self.count += len(gains)
            if len(gains) > 1:
                self._adapt(gains)
            yield gains[-1] / self.graph.trace


class ColourSweeps(Sweeps):
    """The same sweeps on any device: all rows of one colour move at once, in Triton or after one sparse product.

    The rows of `v` are kept in the order of their colours.
    """

    def __init__(self, graph: CutGraph, v: Tensor, loop: Loop) -> None:
        host, degrees = graph.host, np.diff(graph.host.indptr)
        colours = _kernels.run("mixing.colours", host.indptr, host.indices).numpy()
        # Triton takes the rows of a tile side by side, so those should be equally long, and it leaves the longest.
        groups = 2 * colours + (degrees > LONGEST)
        order = np.argsort(groups * (1 + LONGEST) + degrees.clip(max=LONGEST), kind="stable")
        back = np.empty(len(order), host.indices.dtype)
        back[order] = np.arange(len(order))
        ordered, counts = host[order], np.bincount(groups)
        self.ordered = type(host)((ordered.data, back[ordered.indices], ordered.indptr), host.shape)
        self.ends, self.is_long = (
            np.append(0, counts[counts > 0].cumsum()).tolist(),
            (np.flatnonzero(counts) % 2).tolist(),
        )
        self.back = torch.from_numpy(back).to(v.device)
        super().__init__(graph, v.index_select(0, torch.from_numpy(order).to(v.device)), loop)

    def _prepare(self) -> None:
        self.bands = [
            from_scipy(self.ordered[a:b], self.v.device, self.v.dtype) for a, b in itertools.pairwise(self.ends)
        ]

    def factor(self) -> Tensor:
        return self.v.index_select(0, self.back)

    def _in_triton(self, colour: int, rows: Tensor, omega: Tensor, gains: Tensor) -> bool:
        band = self.bands[colour]
        suits = (
            _kernels.by_triton(rows)
            and isinstance(band, Tensor)
            and not self.is_long[colour]
            and rows.shape[1] <= WIDEST
        )
        return suits and _kernels.launch("pattern.sweep", None, rows, self.v, *parts(band), omega, gains) is not None

    def _sweep(self, count: int) -> list[float]:
        totals, gains, omega = self.v.new_zeros(count), self.v.new_empty(len(self.v)), self.v.new_full((), self.omega)
        sizes = np.diff(self.ends).tolist()
        for k in range(count):
            for colour, (rows, gain) in enumerate(zip(split(self.v, sizes), split(gains, sizes), strict=True)):
                if self._in_triton(colour, rows, omega, gain):
                    continue
                field = self.bands[colour] @ self.v
                size = torch.linalg.vector_norm(field, dim=1, keepdim=True).add_(TINY)
                if k in (0, count - 1):
                    torch.mul((field / size + rows).square_().sum(1), size[:, 0], out=gain)
                # −ω field/size + (1 − ω) rows, over ω − 1, which is never zero
                rows.neg_().addcdiv_(field, size, value=-self.omega / (self.omega - 1))
                rows.div_(torch.linalg.vector_norm(rows, dim=1, keepdim=True))
            if k in (0, count - 1):
                totals[k] = gains.sum()
        return totals.tolist()
