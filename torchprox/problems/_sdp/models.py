"""An `SDP` as a `QuadraticModel`: equalities first, the trace bound as a last inequality, and all of unit size."""

import math
from abc import abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._programs.factored.manifold import Frames
from torchprox._programs.factored.matrices import MatrixStack, SharedPattern
from torchprox._programs.factored.model import QuadraticModel
from torchprox._programs.factored.spectrum import dense
from torchprox._programs.sizes import relative_misses
from torchprox.linalg._data import from_scipy
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._reductions import Map, norm
from torchprox.linalg._sparse_factor import gram_of
from torchprox.problems._sdp.data import SDP
from torchprox.problems._sdp.patterns import FixedBlocks, fixed_blocks, null_constraints
from torchprox.problems._sdp.structure import Table

SCHUR = 6000  # the most nonzero rows, over all constraint matrices, for which Newton-CG gets a preconditioner
DECOMPOSED = 500  # the most rows of a dual matrix that the preconditioner inverts
DEPENDENT = 1e-12  # a relative singular value of a face's vectors that is rounding
FACE_WEIGHT = 4  # its penalty then curves as much as that of a constraint on one typical entry of the diagonal


class ScaledModel(QuadraticModel):
    """Row k of the model is `factors[k]` times the problem's row `order[k]`, where −1 is the cost. X is `unit` UUᵀ.

    `floors` stands in for the terms of a row that has no right side. `nulls` has the sign of each row of the face.
    """

    floors: Tensor
    nulls: np.ndarray

    def _scale(
        self, problem: SDP, b: np.ndarray, side: np.ndarray, norms: np.ndarray, kept: np.ndarray, device: torch.device
    ) -> None:
        """The cost's norm comes last. A negative norm turns its matrix round."""
        self.size, self.device, self.kept = problem.size, device, len(kept)
        is_left = np.ones(len(b), bool)
        is_left[kept] = False
        inequalities = np.flatnonzero(is_left & (side != 0))
        self.order = np.concatenate([[-1], kept, np.flatnonzero(is_left & (side == 0)), inequalities])
        self.equalities = len(b) - len(inequalities)
        signs = np.append(np.where(side < 0, -1.0, 1.0), 1.0)
        self.factors = torch.from_numpy((signs / np.where(norms != 0, norms, 1.0))[self.order]).to(device)
        self.right_side = torch.from_numpy(b[self.order[1:]]).to(device)
        scaled = self.right_side * self.factors[1:]
        self.unit = norm(scaled[: self.equalities]) or norm(scaled.clamp(max=0)) or norm(scaled) or 1.0
        self.b = scaled / self.unit
        self.max_rank = min(max(*problem.blocks, 1), math.ceil(math.sqrt(2 * len(b))) + 1) + 1

    def _set_face(self, vectors: Tensor) -> None:
        """`weakest` is the least positive eigenvalue of the sum of the face's matrices, in the problem's units."""
        if len(vectors):
            _, values, basis = torch.linalg.svd(vectors / vectors.norm(dim=1, keepdim=True), full_matrices=False)
            basis = basis[values > DEPENDENT * values[0]]
            self.weakest = float(torch.linalg.svdvals(vectors @ basis.T)[-1]) ** 2
            self.face = (basis * math.sqrt(FACE_WEIGHT * (self.trace or 1.0) / self.size)).to(self.device)

    @abstractmethod
    def terms(self, u: Tensor) -> Tensor:
        """The size of each row's terms, where an entry of X counts as large as its two diagonal entries allow."""

    def misses(self, u: Tensor, violations: Tensor) -> Tensor:
        if self.kept == len(self.b):
            return violations
        return relative_misses(violations, self.terms(u)[1:], self.b, self.floors)


def _frames(blocks: FixedBlocks, unit: float, device: torch.device) -> Frames:
    rows = blocks.rows.ravel()
    at = slice(int(rows[0]), int(rows[-1]) + 1) if (np.diff(rows) == 1).all() else torch.from_numpy(rows).to(device)
    return Frames(at, blocks.rows.shape[1], torch.from_numpy(blocks.squares / unit).to(device))


class SparseModel(ScaledModel):
    """From a table. The image of a factor is that factor, lifted."""

    def __init__(self, problem: SDP, table: Table, device: torch.device, with_face: bool) -> None:
        (columns, rows), trace = table.scales, table.trace
        self.nulls, vectors = null_constraints(table)
        self.nulls, vectors = (self.nulls, vectors) if with_face else (0 * self.nulls, vectors[:0])
        if len(vectors):
            table = table.changed(table.value, np.append(self.nulls, 0)[table.owner] == 0, self.nulls != 0)
        blocks, norms = fixed_blocks(table), np.sqrt(table.squared_norms(np.ones_like(columns)))
        fixed = np.concatenate([np.zeros(0, np.int64), *(each.constraints.ravel() for each in blocks)])
        norms[fixed] *= np.sign(table.value[table.matrices.table.indptr[fixed]])
        self._scale(problem, table.b, table.side, norms, np.append(fixed, self.nulls.nonzero()), device)
        self.frames = [_frames(each, self.unit, device) for each in blocks]
        self.trace = None if trace is None else trace / self.unit
        self._set_face(torch.from_numpy(vectors))
        self.floors = (
            torch.from_numpy(table.least_side / rows[self.order[1:]]).to(device) * self.factors[1:].abs() / self.unit
        )

        own, pattern = table.matrices.table[self.order], table.matrices.pattern
        own.data *= self.factors.cpu().numpy().repeat(np.diff(own.indptr))
        if device != pattern.device:
            pattern = SharedPattern(pattern.row, pattern.column, pattern.size, device)
        self.matrices = MatrixStack(own, pattern, table.matrices.vectors)
        self.magnitudes, self.squares = map(self.matrices.entrywise, (np.abs, np.square))

    def in_single(self) -> Any:
        twin, own = super().in_single(), self.matrices
        twin.matrices = MatrixStack(own.table, own.pattern, own.vectors, torch.float32)
        return twin

    def image(self, u: Tensor) -> Tensor:
        return self.matrices.lifted(u)

    def moved(self, u: Tensor, image: Tensor, v: Tensor, image_of_v: Tensor, t: float) -> tuple[Tensor, Tensor]:
        image = image.add(image_of_v, alpha=t)
        return image[: self.size], image

    def line(self, u: Tensor, image: Tensor, v: Tensor, image_of_v: Tensor) -> Tensor:
        return self.matrices.line(image, image_of_v)

    def measure(self, u: Tensor, image: Tensor, v: Tensor) -> Tensor:
        return self.matrices.measure(image, image if v is u else self.image(v))

    def combine(self, weights: Tensor, u: Tensor, image: Tensor) -> Tensor:
        return self.matrices.operator(weights)(image)

    def operator(self, weights: Tensor) -> Map:
        apply = self.matrices.operator(weights)
        return lambda u: apply(self.image(u))

    def squared_slopes(self, weights: Tensor, u: Tensor, image: Tensor) -> Tensor:
        return self.squares.operator(weights)(image.square())

    def terms(self, u: Tensor) -> Tensor:
        return self.magnitudes.values(u.norm(dim=1, keepdim=True))

    @cached_property
    def _stack(self) -> tuple[Tensor, Tensor, Tensor] | None:
        """The nonzero rows of all lifted constraints, with the constraint and the number of each. None if too many."""
        from scipy import sparse

        if not 0 < len(self.b) <= SCHUR:
            return None
        entries, pattern = self.matrices.table[1:].tocoo(), self.matrices.pattern
        i, j, owners = (
            pattern.row[entries.col],
            pattern.column[entries.col],
            entries.row.astype(np.int64) * pattern.size,
        )
        keys, stacked = np.unique(np.append(owners + i, owners + j), return_inverse=True)
        if not 0 < len(keys) <= SCHUR:
            return None
        values = np.tile(entries.data / (1 + (i == j)), 2)
        stack = from_scipy(
            sparse.coo_array((values, (stacked, np.append(j, i))), (len(keys), pattern.size)), self.device
        )
        owners, rows = (torch.from_numpy(v).to(self.device) for v in np.divmod(keys, pattern.size))
        return stack, owners, rows

    def preconditioner(self, u: Tensor, image: Tensor, weights: Tensor, beta: Tensor, shift: float) -> Map | None:
        if self._stack is None:
            return None
        (stack, owners, rows), m, dual = self._stack, len(self.b), self.operator(weights)
        base: Map
        if self.size <= DECOMPOSED:
            values, vectors = eigh(dense(dual, u[:, 0]))
            roots = vectors / (2 * (values.abs() + shift)).sqrt()
            base, lifted = (roots @ roots.T).matmul, self.image(roots)
            coupling = (lifted @ lifted.T)[rows][:, rows]
        else:
            probe = torch.sin(torch.arange(self.size, dtype=u.dtype, device=u.device) ** 2)[:, None]
            level = 0.5 / (norm(dual(probe)) / norm(probe) + shift)
            base, coupling = lambda v: level * v, level * self._overlaps
        products = stack @ image
        pairs = coupling.mul_(4 * products @ products.T)
        half = pairs.new_zeros(m, len(owners)).index_add_(0, owners, pairs)
        schur = pairs.new_zeros(m, m).index_add_(0, owners, half.T.contiguous())
        return self.woodbury(u, image, base, schur, beta)

    @cached_property
    def _overlaps(self) -> Tensor:
        """The inner products of the vectors that lift a factor to the stack's rows."""
        from scipy import sparse

        assert self._stack is not None
        lifts = sparse.vstack([sparse.eye_array(self.size), self.matrices.vectors], "csr")[self._stack[2].cpu().numpy()]
        gram = gram_of(lifts, self.device)
        return gram if isinstance(gram, Tensor) else torch.from_numpy(gram.toarray()).to(self.device)
