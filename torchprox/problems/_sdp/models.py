"""An `SDP` as a `QuadraticModel`: equalities first, the trace bound as a last inequality, and all of unit size."""

import math

import numpy as np
import torch
from torch import Tensor

from torchprox.linalg._autograd import gradient_of, traced
from torchprox.linalg._cg import conjugate_gradient
from torchprox.linalg._data import from_scipy
from torchprox.linalg._reductions import Map, dot, norm
from torchprox.problems._sdp.data import SDP, Entries, Products
from torchprox.solvers._factored.model import DENSE, QuadraticModel

TRACE_TOL, IDENTITY_MISS = 1e-14, 1e-6  # of the fit of the identity by the equalities, and the miss that still counts
ASYMMETRY = 1e-6  # a relative difference that the user's float32 code explains
SCHUR = 6000  # the most nonzero rows, over all constraint matrices, for which Newton-CG gets a preconditioner


class ScaledModel(QuadraticModel):
    """Row k of the model is `factors[k]` times row `order[k]` of the problem, row 0 being the cost. X is `unit` UUᵀ."""

    def __init__(self, problem: SDP, norms: np.ndarray, device: torch.device) -> None:
        self.size, self.device = problem.size, device
        extra = [] if problem.trace_bound is None else [problem.trace_bound]
        sense = np.array(["cost", *problem.sense, *["<="] * len(extra)])
        self.order = np.argsort(np.isin(sense, ("<=", ">=")), kind="stable")
        self.equalities = int((sense == "=").sum())
        signs = np.where(sense == ">=", -1.0, 1.0)
        signs[0] = -1.0 if problem.maximize else 1.0
        norms = np.concatenate([norms, [math.sqrt(self.size)] * len(extra)])
        self.factors = torch.from_numpy((signs / np.where(norms > 0, norms, 1.0))[self.order]).to(device)
        self.right_side = torch.from_numpy(np.concatenate([[0], problem.b, extra])[self.order][1:]).to(device)
        b = self.right_side * self.factors[1:]
        self.unit = norm(b[: self.equalities]) or norm(b.clamp(max=0)) or norm(b) or 1.0
        self.b = b / self.unit
        self.trace = None if problem.trace_bound is None else problem.trace_bound / self.unit
        self.max_rank = min(max(*problem.blocks, 1), math.ceil(math.sqrt(2 * len(b))) + 1) + 1


class SparseModel(ScaledModel):
    """The nonzero rows of all of the matrices, stacked. Stacked row q is row `rows[q]` of matrix `owners[q]`."""

    def __init__(self, problem: SDP, entries: Entries, device: torch.device) -> None:
        from scipy import sparse

        n, m = problem.size, len(problem.b)
        super().__init__(problem, np.sqrt(np.bincount(entries.matrix, entries.value**2, m + 1)), device)
        parts = [entries.matrix, entries.row, entries.column, entries.value]
        if problem.trace_bound is not None:
            identity = (np.full(n, m + 1), np.arange(n), np.arange(n), np.ones(n))
            parts = [np.concatenate(pair) for pair in zip(parts, identity, strict=True)]
        matrix, row, column, value = parts
        matrix = np.argsort(self.order)[matrix]
        value = value * self.factors.cpu().numpy()[matrix]
        keys, stacked = np.unique(matrix * n + row, return_inverse=True)
        self.stack = from_scipy(sparse.coo_array((value, (stacked, column)), shape=(len(keys), n)), device)
        if 8 * len(value) > len(keys) * n:
            self.stack = self.stack.to_dense()
        self.owners, self.rows = torch.from_numpy(keys // n).to(device), torch.from_numpy(keys % n).to(device)
        self.scatter = from_scipy(
            sparse.coo_array((np.ones(len(keys)), (keys % n, np.arange(len(keys)))), shape=(n, len(keys))), device
        )
        self.first = int((keys < n).sum())  # the cost's rows come before this one
        equal = (matrix >= 1) & (matrix <= self.equalities)
        implied = self._implied_trace(matrix[equal] - 1, row[equal], column[equal], value[equal])
        self.trace = min((t for t in (self.trace, implied) if t is not None), default=None)

    def _implied_trace(
        self, matrix: np.ndarray, row: np.ndarray, column: np.ndarray, value: np.ndarray
    ) -> float | None:
        """If Σ wᵢAᵢ = I + E over the equalities, with E tiny, then tr X ≤ bᵀw / (1 − ‖E‖)."""
        from scipy import sparse

        places, at = np.unique(row * self.size + column, return_inverse=True)
        identity = (places // self.size == places % self.size).astype(np.float64)
        if identity.sum() < self.size:
            return None
        a = sparse.csr_array((value, (at, matrix)), shape=(len(places), self.equalities))
        w = conjugate_gradient(
            lambda v: torch.from_numpy(a.T @ (a @ v.numpy())),
            torch.from_numpy(a.T @ identity),
            tol=TRACE_TOL,
            max_iter=500,
        )[0]
        error = float(np.linalg.norm(a @ w.numpy() - identity))
        return max(dot(self.b[: self.equalities].cpu(), w), 0.0) / (1 - error) if error < IDENTITY_MISS else None

    def image(self, u: Tensor) -> Tensor:
        return self.stack @ u

    def measure(self, u: Tensor, image: Tensor, v: Tensor) -> Tensor:
        products = torch.linalg.vecdot(image, v.index_select(0, self.rows))
        return v.new_zeros(len(self.b) + 1).index_add_(0, self.owners, products)

    def combine(self, weights: Tensor, u: Tensor, image: Tensor) -> Tensor:
        return self.scatter @ (image * weights.index_select(0, self.owners)[:, None])

    def preconditioner(self, u: Tensor, image: Tensor, weights: Tensor, beta: Tensor, shift: float) -> Map | None:
        rows, owners, m = self.rows[self.first :], self.owners[self.first :] - 1, len(self.b)
        if not 0 < len(rows) <= SCHUR or m > SCHUR:
            return None
        if self.size <= DENSE:
            values, vectors = torch.linalg.eigh(self.dense(weights))
            inverse = (vectors / (2 * (values.abs() + shift))) @ vectors.T
            base, coupling = inverse.matmul, inverse[rows].index_select(1, rows)
        else:
            probe = torch.sin(torch.arange(self.size, dtype=u.dtype, device=u.device) ** 2)[:, None]
            level = 0.5 / (norm(self.apply(weights, probe)) / norm(probe) + shift)
            base, coupling = lambda v: level * v, (rows[:, None] == rows).to(u.dtype) * level
        pairs = coupling.mul_(4 * image[self.first :] @ image[self.first :].T)
        half = pairs.new_zeros(m, len(rows)).index_add_(0, owners, pairs)
        schur = pairs.new_zeros(m, m).index_add_(0, owners, half.T.contiguous())
        return self.woodbury(u, image, base, schur, beta)


class MatrixFreeModel(ScaledModel):
    """The user's products. The norms for scaling come from random probes: E⟨Au, v⟩² = ‖A‖²."""

    def __init__(self, problem: SDP, products: Products, device: torch.device, source: torch.Generator) -> None:
        self.products, self.count, self.traced = products, len(problem.b), problem.trace_bound is not None
        probes = torch.randn(16, 2, problem.size, 2, generator=source, dtype=torch.float64, device="cpu").to(device)
        u, v = probes[0]
        cost, values = products.cost(u), products.constraints(u, v)
        if cost.shape != u.shape or values.shape != (self.count,):
            shapes = f"{tuple(u.shape)} and {(self.count,)}, got {tuple(cost.shape)} and {tuple(values.shape)}"
            raise ValueError(f"cost(U) and constraints(U, V) must have the shapes {shapes}")
        forward, backward = self._values(u, cost, v), self._values(v, products.cost(v), u)
        if not norm(forward - backward) <= ASYMMETRY * norm(forward):
            raise ValueError("cost and constraints must be finite and symmetric: ⟨AU, V⟩ must equal ⟨AV, U⟩")
        samples = torch.stack([self._values(u, products.cost(u), v) for u, v in probes])
        super().__init__(problem, (samples.square().mean(0) / 2).sqrt()[: self.count + 1].cpu().numpy(), device)
        self.index = torch.from_numpy(self.order).to(device)

    def _values(self, u: Tensor, image: Tensor, v: Tensor) -> Tensor:
        trace = [(u * v).sum()[None]] if self.traced else []
        return torch.cat([(image * v).sum()[None], self.products.constraints(u, v), *trace]).detach()

    def image(self, u: Tensor) -> Tensor:
        return self.products.cost(u).detach()

    def measure(self, u: Tensor, image: Tensor, v: Tensor) -> Tensor:
        return self._values(u, image, v)[self.index] * self.factors

    def combine(self, weights: Tensor, u: Tensor, image: Tensor) -> Tensor:
        weights = torch.empty_like(weights).index_copy_(0, self.index, weights * self.factors)
        y = weights[1 : self.count + 1]
        if self.products.adjoint is not None:
            product = self.products.adjoint(y, u).detach()
        else:
            v, values = traced(lambda v: self.products.constraints(u, v), torch.zeros_like(u))
            product = gradient_of(values, v, y)
        return product + weights[0] * image + (weights[-1] * u if self.traced else 0.0)
