"""An `SDP` as a `QuadraticModel`: equalities first, the trace bound as a last inequality, and all of unit size."""

import math

import numpy as np
import torch
from torch import Tensor

from torchprox._programs.factored.manifold import Manifold
from torchprox._programs.factored.model import DENSE, QuadraticModel
from torchprox.linalg._autograd import gradient_of, traced
from torchprox.linalg._data import from_scipy
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._reductions import Map, norm
from torchprox.problems._sdp.data import SDP, Products
from torchprox.problems._sdp.patterns import manifold_of, rank_one_pivots
from torchprox.problems._sdp.structure import Table

ASYMMETRY = 1e-6  # a relative difference that the user's float32 code explains
SCHUR = 6000  # the most nonzero rows, over all constraint matrices, for which Newton-CG gets a preconditioner


class ScaledModel(QuadraticModel):
    """Row k of the model is `factors[k]` times row `order[k]` of the problem, row 0 being the cost. X is `unit` UUᵀ."""

    manifold: Manifold | None = None

    def __init__(self, problem: SDP, norms: np.ndarray, device: torch.device, b: np.ndarray | None = None) -> None:
        self.size, self.device = problem.size, device
        extra = [] if problem.trace_bound is None else [problem.trace_bound]
        sense = np.array(["cost", *problem.sense, *["<="] * len(extra)])
        self.order = np.argsort(np.isin(sense, ("<=", ">=")), kind="stable")
        self.equalities = int((sense == "=").sum())
        signs = np.where(sense == ">=", -1.0, 1.0)
        signs[0] = -1.0 if problem.maximize else 1.0
        norms = np.concatenate([norms, [math.sqrt(self.size)] * len(extra)])
        self.factors = torch.from_numpy((signs / np.where(norms > 0, norms, 1.0))[self.order]).to(device)
        b = np.concatenate([problem.b, extra]) if b is None else b
        self.right_side = torch.from_numpy(np.append(0, b)[self.order][1:]).to(device)
        scaled = self.right_side * self.factors[1:]
        self.unit = norm(scaled[: self.equalities]) or norm(scaled.clamp(max=0)) or norm(scaled) or 1.0
        self.b = scaled / self.unit
        self.trace = None if problem.trace_bound is None else problem.trace_bound / self.unit
        self.max_rank = min(max(*problem.blocks, 1), math.ceil(math.sqrt(2 * len(b))) + 1) + 1


class SparseModel(ScaledModel):
    """The nonzero rows of all of the matrices, stacked.

    Matrix k is Σ partners[q] stack[q]ᵀ over the q with `owners[q]` = k. A partner is a unit vector.
    For a matrix of rank one it is a column, and one stacked row is enough.
    """

    def __init__(self, problem: SDP, table: Table, device: torch.device) -> None:
        from scipy import sparse

        n, m = problem.size, len(problem.b)
        super().__init__(
            problem, np.sqrt(np.bincount(table.owner + 1, table.value**2, m + 1))[: m + 1], device, table.b
        )
        matrix, row, column = np.argsort(self.order)[table.owner + 1], table.row, table.column
        factors = self.factors.cpu().numpy()
        value = table.value * np.append(abs(factors[0]), factors[1:])[matrix]  # the table's cost has its sign already
        pivots = rank_one_pivots(matrix, row, column, value, len(factors))[matrix]
        kept = (pivots < 0) | (row == pivots)
        matrix, row, column, value, whole = (v[kept] for v in (matrix, row, column, value, pivots >= 0))
        keys, stacked = np.unique(matrix * n + row, return_inverse=True)
        self.stack = from_scipy(sparse.coo_array((value, (stacked, column)), shape=(len(keys), n)), device)
        if 8 * len(value) > len(keys) * n:
            self.stack = self.stack.to_dense()
        heights, partners = (
            np.bincount(stacked, value * (row == column)),
            whole | np.append(True, np.diff(stacked) != 0)[: len(value)],
        )
        entries = (
            np.divide(value, heights[stacked], np.ones_like(value), where=whole),
            stacked,
            np.where(whole, column, row),
        )
        self.partners = sparse.csr_array(
            (entries[0][partners], (entries[1][partners], entries[2][partners])), shape=(len(keys), n)
        )
        self.gather, self.scatter = from_scipy(self.partners, device), from_scipy(self.partners.T, device)
        self.owners = torch.from_numpy(keys // n).to(device)
        self.first = int((keys < n).sum())  # the cost's rows come before this one
        self.manifold = manifold_of(table, self.order[1:] - 1, self.unit, device)
        self.trace = None if table.trace is None else table.trace / self.unit

    def image(self, u: Tensor) -> Tensor:
        return self.stack @ u

    def measure(self, u: Tensor, image: Tensor, v: Tensor) -> Tensor:
        products = torch.linalg.vecdot(image, self.gather @ v)
        return v.new_zeros(len(self.b) + 1).index_add_(0, self.owners, products)

    def combine(self, weights: Tensor, u: Tensor, image: Tensor) -> Tensor:
        return self.scatter @ (image * weights.index_select(0, self.owners)[:, None])

    def preconditioner(self, u: Tensor, image: Tensor, weights: Tensor, beta: Tensor, shift: float) -> Map | None:
        owners, m = self.owners[self.first :] - 1, len(self.b)
        if not 0 < len(owners) <= SCHUR or m > SCHUR:
            return None
        base: Map
        if self.size <= DENSE:
            values, vectors = eigh(self.dense(weights))
            inverse = (vectors / (2 * (values.abs() + shift))) @ vectors.T
            base, coupling = inverse.matmul, (self.gather @ (self.gather @ inverse)[self.first :].T)[self.first :]
        else:
            probe = torch.sin(torch.arange(self.size, dtype=u.dtype, device=u.device) ** 2)[:, None]
            level = 0.5 / (norm(self.apply(weights, probe)) / norm(probe) + shift)
            partners = self.partners[self.first :]
            base, coupling = lambda v: level * v, torch.from_numpy((partners @ partners.T).toarray()).to(u) * level
        pairs = coupling.mul_(4 * image[self.first :] @ image[self.first :].T)
        half = pairs.new_zeros(m, len(owners)).index_add_(0, owners, pairs)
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
