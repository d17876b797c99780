"""The cone of a semidefinite program.

X falls apart into the connected parts of its data's pattern. A vector holds the parts of one row, as nonnegative
entries, and then whole matrices, with those of one size side by side as a batch.
"""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchprox._core.points import split
from torchprox._programs.interior.method import shifted_solver
from torchprox._programs.interior.orthant import OrthantScaling
from torchprox._programs.interior.schur import CALL, MOVED, Blocks
from torchprox.linalg._decompositions import eigenvalues, eigh
from torchprox.linalg._maps import LinearMap, as_map
from torchprox.linalg._reductions import Map
from torchprox.linalg._ridge import cholesky_solve
from torchprox.linalg._sparse_factor import dense_cost, host_solver, sparse_cost

TO_BOUNDARY = 0.9, 0.99  # after a predictor step of length 0 and of length 1; a curved cone punishes haste
DEPENDENT = 1e-13  # the relative shift that lets a QR decomposition take dependent rows
DENSE_ENTRIES, AFFORDABLE = 2e7, 2e10  # the most entries of A, and the most multiplications, for that way
LONGEST = 1e15  # of a move beside the point, so that its square fits float32
FEW_CONSTRAINTS, SPARSE_SHARE = 600, 0.1  # a Schur complement with fewer rows, or fuller, is dense
ASSEMBLY = 2000  # the cost of putting one entry in a sparse matrix, in multiplications
PRODUCTS, CALLS = 40, 100  # a step costs as much as this many products of a block, and this many calls for each size


class Matrices:
    """The scaling of a batch of matrices: Gᵀ Z G = G⁻¹ X G⁻ᵀ = diag(`values`)."""

    def __init__(self, lower_x: Tensor, lower_z: Tensor) -> None:
        cross = lower_z.mT @ lower_x
        squares, vectors = eigh(cross.mT @ cross)
        self.values = squares.sqrt()
        self.roots = self.values.rsqrt()
        self.map, self.point = (lower_x @ vectors).mul_(self.roots[:, None]), self.values.diag_embed()

    def down(self, v: Tensor) -> Tensor:
        return _symmetric(self.map.mT @ v @ self.map)

    def up(self, v: Tensor) -> Tensor:
        return _symmetric(self.map @ v @ self.map.mT)

    def corrected(self, mu: float, dx: Tensor, dz: Tensor) -> Tensor:
        found = _symmetric(dx @ dz).mul_(-2).div_(self.values[:, None] + self.values[..., None])
        found.diagonal(0, 1, 2).add_(mu / self.values - self.values)
        return found

    def steepest(self, dx: Tensor, dz: Tensor | None) -> float:
        moves = dx[None] if dz is None else torch.stack([dx, dz])
        relative = (moves * self.roots[:, None]).mul_(self.roots[..., None]).float()  # a length needs few digits
        values = eigenvalues(relative.nan_to_num_(0.0, 0.0, 0.0).clamp_(-LONGEST, LONGEST))
        least, most = torch.stack([values.min(), values.max()]).tolist()
        return max(-least, 1 + most) if dz is None else -least


def _symmetric(matrices: Tensor) -> Tensor:
    return (matrices + matrices.mT).mul_(0.5)


class Product:
    """The scalings of all parts, as one."""

    def __init__(self, cone: "Semidefinite", linear: OrthantScaling, batches: list[Matrices]) -> None:
        self.cone = cone
        self.parts: list[OrthantScaling | Matrices] = [linear, *batches]
        self.point = _joined([part.point for part in self.parts])
        if cone.careful:
            self.solve = self._orthogonal_solver()
        elif cone.sparse_schur is not None:
            self.solve = self._sparse_solver(linear, batches)
        else:
            self.solve = self._normal_solver(linear, batches)

    def _orthogonal_solver(self) -> Map:
        """From a QR decomposition of (AG)ᵀ, which has the square root of the normal equations' condition."""
        cone, columns = self.cone, []
        for part, own in zip(self.parts, split(cone.dense, cone.lengths, 1), strict=True):
            if isinstance(part, Matrices):
                i, j = torch.triu_indices(*part.map.shape[1:], device=own.device)
                scaled = part.map.mT @ own.reshape(len(own), *part.map.shape) @ part.map
                columns.append((scaled[..., i, j] * (2 - (i == j).to(own)).sqrt()).flatten(1))
            else:
                columns.append(part.down(own))
        scaled = torch.cat(columns, 1)
        lengths = torch.linalg.vector_norm(scaled, dim=1)
        shift = (DEPENDENT * lengths).where(lengths > 0, 1.0).diag()
        return partial(cholesky_solve, torch.linalg.qr(torch.cat([scaled, shift], 1).T, mode="r").R.T)

    def _normal_solver(self, linear: OrthantScaling, batches: list[Matrices]) -> Map:
        cone = self.cone
        schur = cone.linear.gram(linear.weights) if len(linear.point) else self.point.new_zeros(cone.count, cone.count)
        assert schur is not None
        for blocks, batch in zip(cone.blocks, batches, strict=True):
            blocks.add_to(schur, batch.map @ batch.map.mT)
        return shifted_solver(schur.T)

    def _sparse_solver(self, linear: OrthantScaling, batches: list[Matrices]) -> Map:
        from scipy import sparse

        cone = self.cone
        columns = cone.matrix.sparse[:, : cone.lengths[0]]
        schur = columns @ sparse.diags_array(linear.weights.cpu().numpy()) @ columns.T
        for blocks, batch in zip(cone.blocks, batches, strict=True):
            for parts in blocks.by_products.contributions(batch.map @ batch.map.mT) if blocks.by_products else ():
                i, j, values = (part.reshape(-1).cpu().numpy() for part in torch.broadcast_tensors(*parts))
                schur = schur + sparse.csr_array((values, (i, j)), shape=schur.shape)
        return host_solver(schur)

    def down(self, v: Tensor) -> Tensor:
        return _joined([part.down(own) for part, own in zip(self.parts, self.cone.parts(v), strict=True)])

    def up(self, v: Tensor) -> Tensor:
        return _joined([part.up(own) for part, own in zip(self.parts, self.cone.parts(v), strict=True)])

    def corrected(self, mu: float, dx: Tensor, dz: Tensor) -> Tensor:
        triples = zip(self.parts, self.cone.parts(dx), self.cone.parts(dz), strict=True)
        return _joined([part.corrected(mu, *moves) for part, *moves in triples])  # type: ignore[arg-type]

    def steepest(self, dx: Tensor, dz: Tensor | None) -> float:
        others = [None] * len(self.parts) if dz is None else self.cone.parts(dz)
        return max(part.steepest(*moves) for part, *moves in zip(self.parts, self.cone.parts(dx), others, strict=True))  # type: ignore[arg-type]


def _joined(parts: Sequence[Tensor]) -> Tensor:
    return parts[1].reshape(-1) if len(parts) == 2 and not len(parts[0]) else torch.cat([p.reshape(-1) for p in parts])


class Semidefinite:
    """A `Cone`, from the nonzeros of `count` matrices of `size` rows, in both triangles.

    An `owner` of −1 marks the cost's entries. `members` has the rows of X in each part, as (blocks, rows) by size.
    """

    careful = False

    def __init__(
        self,
        owner: np.ndarray,
        row: np.ndarray,
        column: np.ndarray,
        value: np.ndarray,
        count: int,
        size: int,
        device: torch.device,
    ) -> None:
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        labels = connected_components(sparse.coo_array((np.ones(len(row)), (row, column)), shape=(size, size)), False)[
            1
        ]
        sizes = np.bincount(labels)[labels]
        order = np.lexsort((labels, sizes))
        self.members = [order[sizes[order] == n].reshape(-1, n) for n in np.union1d(1, sizes)]
        self.count, self.device, self.lengths = count, device, [rows.size * rows.shape[1] for rows in self.members]
        block, self.local, self.first = (np.empty(size, np.int64) for _ in range(3))
        for rows, end in zip(self.members, np.cumsum(self.lengths), strict=True):
            block[rows], self.local[rows] = np.indices(rows.shape)
            self.first[rows] = end - rows.shape[1] * np.arange(rows.size, 0, -1).reshape(rows.shape)
        self.entries, self.blocks = (owner, self.first[row] + self.local[column], value), []
        self.incidence = owner[owner >= 0], labels[row[owner >= 0]]  # the constraint and the part of each nonzero
        for rows in self.members[1:]:
            at = (sizes[row] == rows.shape[1]) & (owner >= 0)
            own = owner[at], block[row[at]], self.local[row[at]], self.local[column[at]], value[at]
            self.blocks.append(Blocks(*own, *rows.shape, device))  # type: ignore[call-arg, arg-type]

    @cached_property
    def sparse_schur(self) -> tuple[float, int] | None:
        """The cost and the entries of the Schur complement as a sparse matrix, or None if the dense one is cheaper.

        Two constraints meet in it only where they share a part, so independent blocks cost only their own.
        """
        from scipy import sparse

        owner, part = self.incidence
        pattern = sparse.csr_array((np.ones(len(owner), bool), (owner, part)), (self.count, part.max(initial=0) + 1))
        entries = int(np.square(np.bincount(pattern.indices)).sum())
        if self.count <= FEW_CONSTRAINTS or SPARSE_SHARE * self.count**2 < entries:
            return None
        products = sum(blocks.by_products.cost for blocks in self.blocks if blocks.by_products)
        cost = sparse_cost(pattern @ pattern.T) + products + ASSEMBLY * entries
        return (cost, entries) if cost < self._dense_schur_cost else None

    @property
    def _dense_schur_cost(self) -> float:
        return dense_cost(self.count) + 4 * MOVED * self.count**2 + sum(blocks.cost for blocks in self.blocks)

    @property
    def schur_entries(self) -> int:
        """The numbers that the Schur complement takes."""
        return self.count**2 if self.sparse_schur is None else self.sparse_schur[1]

    @property
    def step_cost(self) -> float:
        """About that of one iteration, in multiplications."""
        products = sum(PRODUCTS * float(rows.size) * rows.shape[1] ** 2 + CALLS * CALL for rows in self.members)
        return products + (self._dense_schur_cost if self.sparse_schur is None else self.sparse_schur[0])

    @cached_property
    def matrix(self) -> LinearMap:
        """A."""
        from scipy import sparse

        (owner, place, value), at = self.entries, self.entries[0] >= 0
        shape = self.count, sum(self.lengths)
        return as_map(sparse.coo_array((value[at], (owner[at], place[at])), shape=shape), device=self.device)

    @cached_property
    def dense(self) -> Tensor:
        """A, with its zeros."""
        return self.matrix.to_dense()

    def take_care(self) -> None:
        cost = sum(
            self.count * float(rows.size) * rows.shape[1] * (2 * rows.shape[1] + self.count) for rows in self.members
        )
        self.careful = cost <= AFFORDABLE and self.count * sum(self.lengths) <= DENSE_ENTRIES

    @cached_property
    def adjoint(self) -> LinearMap:
        """Aᵀ."""
        return self.matrix.T

    @cached_property
    def linear(self) -> LinearMap:
        """The columns of the nonnegative entries."""
        columns = self.matrix.sparse[:, : self.lengths[0]]
        return as_map(columns.toarray() if 8 * columns.nnz > np.prod(columns.shape) else columns, device=self.device)

    @cached_property
    def cost(self) -> Tensor:
        """C."""
        owner, place, value = self.entries
        return torch.from_numpy(np.bincount(place[owner < 0], value[owner < 0], sum(self.lengths)).astype(float)).to(
            self.device
        )

    @cached_property
    def identity(self) -> Tensor:
        """I."""
        return torch.from_numpy(np.bincount(self.first + self.local, None, sum(self.lengths)).astype(float)).to(
            self.device
        )

    def outer(self, factors: np.ndarray) -> Tensor:
        """ffᵀ, for a number f for each row of X."""
        parts = [(factors[rows][:, :, None] * factors[rows][:, None]).ravel() for rows in self.members]
        return torch.from_numpy(np.concatenate(parts)).to(self.device)

    def parts(self, v: Tensor) -> list[Tensor]:
        """The nonnegative entries, and then the batches of matrices."""
        linear, *rest = split(v, self.lengths)
        return [linear, *(part.view(*rows.shape, -1) for part, rows in zip(rest, self.members[1:], strict=True))]

    def forward(self, x: Tensor) -> Tensor:
        return self.matrix @ x

    def backward(self, y: Tensor) -> Tensor:
        return self.adjoint @ y

    def least(self, v: Tensor) -> float:
        linear, *batches = self.parts(v)
        return float(torch.cat([linear, *(eigenvalues(batch)[:, 0] for batch in batches)]).min())

    def rule(self, length: float) -> tuple[float, float]:
        return (1 - length) ** 2, TO_BOUNDARY[0] + length * (TO_BOUNDARY[1] - TO_BOUNDARY[0])

    def scaling(self, x: Tensor, z: Tensor) -> Product | None:
        (own, *primal), (slack, *dual) = self.parts(x), self.parts(z)
        factors = [[torch.linalg.cholesky_ex(batch) for batch in pair] for pair in zip(primal, dual, strict=True)]
        if any(failed.any() for pair in factors for _, failed in pair) or not (torch.minimum(own, slack) > 0).all():
            return None
        batches = [Matrices(first[0], second[0]) for first, second in factors]
        return (
            Product(self, OrthantScaling(own, slack), batches)
            if all(b.roots.isfinite().all() for b in batches)
            else None
        )

    def factored(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The eigenvalues and eigenvectors of each batch, with the nonnegative entries as blocks of one row."""
        linear, *batches = self.parts(x)
        return [(linear[:, None], linear.new_ones(len(linear), 1, 1)), *map(eigh, batches)]
