"""Ranks, by following each weight's leading subspace with thin products in place of an SVD."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.points import TINY, promote, split, work_dtype
from torchprox._core.precision import full_precision
from torchprox._parameters.saliency import Memory
from torchprox._parameters.shards import gathered, is_sharded, shard
from torchprox._parameters.team import mesh_team
from torchprox.linalg._decompositions import orthonormal, orthonormal_by_gram
from torchprox.linalg._partial_svd import partial_svd, power_step
from torchprox.optim._schemes.base import Gradients, Scheme
from torchprox.optim._schemes.multiplier import Multiplier

FORGETTING = 0.1  # of the sketch, so that it averages the gradients of some ten batches
DAMPING = 0.1  # the weight of the plain singular values in the sketch, for directions that few batches excite


def unit(x: Tensor) -> Tensor:
    """Each matrix over its norm, and 0 for 0."""
    return x / (torch.linalg.vector_norm(x, dim=(-2, -1), keepdim=True) + TINY)


class _Subspaces(Scheme):
    """Sees each weight as a wide matrix M, and keeps under "basis" a span B of its columns. BBᴴM has B's rank.

    Fused experts are a batch of such matrices.
    """

    name = "subspace"
    is_steady = False

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._sites = dict(zip(self.weights, self.constraint.sites, strict=True))
        self._shapes = {w: s.matrices(torch.empty(w.shape, device="meta"))[0].shape for w, s in self._sites.items()}
        self._sides = {w: sorted((shape[0], shape[1:].numel())) for w, shape in self._shapes.items()}
        rank = self.space.only_rank
        self.ranks = {w: m if rank is None else min(rank, m) for w, (m, _) in self._sides.items()}

    def _zeros(self, w: Tensor, *shape: int) -> Tensor:
        experts = w.shape[: int(self._sites[w].stacked)]
        return torch.zeros(*experts, *shape, dtype=work_dtype(w.dtype), device=w.device)

    def blanks(self) -> Memory:
        return super().blanks() | {(w, "basis"): self._zeros(w, m, self.ranks[w]) for w, (m, _) in self._sides.items()}

    def _is_wide(self, w: Tensor) -> bool:
        return self._shapes[w][0] < self._sides[w][1]

    def _matrix(self, w: Tensor, value: Tensor) -> Tensor:
        matrix = self._sites[w].rows(promote(gathered(value.detach())))
        return matrix if self._is_wide(w) else matrix.mH

    def _product(self, w: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """The wide matrix left @ right, laid out and sharded as the weight is."""
        matrix = left @ right if self._is_wide(w) else right.mH @ left.mH
        return shard(self._sites[w].from_rows(matrix, w.shape), w)

    def _is_bound(self, w: Tensor) -> bool:
        return self.ranks[w] < self._sides[w][0]

    def _leading(self, w: Tensor, matrix: Tensor) -> Tensor:
        return partial_svd(matrix.mH, self.ranks[w])[2] if self.ranks[w] else matrix[..., :0]

    def _store(self, w: Tensor, basis: Tensor) -> Tensor:
        """Keep the basis. After a NaN batch the last one stays, for the weights that the user will restore."""
        before = self.memory.get((w, "basis"))
        if before is None:
            before = torch.eye(*basis.shape[-2:], dtype=basis.dtype, device=basis.device)
        self.memory[w, "basis"] = torch.where(basis.sum().isfinite(), basis, before).contiguous()
        return self.memory[w, "basis"]

    def _orthonormal(self, columns: Tensor) -> Tensor:
        """Only a QR decomposition brings back a direction that has vanished, and that can wait a few steps."""
        is_due = self.schedule.steps % self.schedule.stride == 0
        return orthonormal(columns) if is_due else orthonormal_by_gram(columns)

    def _next_basis(self, w: Tensor, matrix: Tensor) -> Tensor:
        """An orthonormal basis for the weight's new value."""
        basis = self.memory.get((w, "basis"))
        if basis is None or not self.ranks[w]:
            return self._leading(w, matrix)
        return power_step(matrix.mH, basis, self._orthonormal)

    def _keep_basis(self, w: Tensor, basis: Tensor) -> Tensor:
        """Take a result of `_next_basis` as the weight's own."""
        return self._store(w, basis)

    def _shared_out(
        self, values: dict[Tensor, list[Tensor]], solve: Callable[..., list[Tensor]], sides: str
    ) -> Iterator[tuple[Tensor, Sequence[Tensor]]]:
        """Each weight with solve(w, *its values as matrices). The ranks that shard the weights take turns.

        The results are thin matrices, as high as the short side "m" or the long side "n" for each letter of `sides`.
        """
        weights = list(values)
        team = mesh_team(weights)

        def heights(w: Tensor) -> list[int]:
            return [self._sides[w]["mn".index(side)] for side in sides]

        def gather(i: int) -> list[Tensor]:
            return [weights[i], *(self._matrix(weights[i], value) for value in values[weights[i]])]

        def blank(i: int) -> Tensor:
            return self._zeros(weights[i], sum(heights(weights[i])), self.ranks[weights[i]])

        if team.size == 1 or len(weights) == 1:
            return ((w, solve(*gather(i))) for i, w in enumerate(weights))
        results = team.share(len(weights), gather, lambda job: torch.cat(solve(*job), -2), blank)
        return ((w, split(result, heights(w), -2)) for w, result in zip(weights, results, strict=True))

    def nearest(self, points: Sequence[Tensor]) -> list[Tensor]:
        def factors(w: Tensor, matrix: Tensor) -> list[Tensor]:
            basis = self._next_basis(w, matrix)
            return [basis, (basis.mH @ matrix).mH]

        found = dict(zip(self.weights, points, strict=True))
        bound = {w: [point] for w, point in found.items() if self._is_bound(w)}
        with full_precision(self.weights[0]):
            for w, (basis, image) in self._shared_out(bound, factors, "mn"):
                found[w] = self._product(w, self._keep_basis(w, basis), image.mH)
        return list(found.values())

    def pull(self, share: float) -> None:
        if share < 1 or not all(map(self._is_plain, self.weights)):
            return super().pull(share)
        for w in filter(self._is_bound, self.weights):  # without a temporary as large as the weight
            with full_precision(w):
                matrix = self._matrix(w, w)
                basis = self._keep_basis(w, self._next_basis(w, matrix))
                torch.mm(basis, basis.mH @ matrix, out=matrix)

    def _is_plain(self, w: Tensor) -> bool:
        """Whether `_matrix` is a view of the weight."""
        turned = self._sites[w].swap or self._sites[w].stacked
        return w.dtype in (torch.float32, torch.float64) and w.is_contiguous() and not (turned or is_sharded(w))

    def land(self) -> None:
        self.memory = {key: value for key, value in self.memory.items() if key[1] != "basis"}
        super().land()


class RankMultiplier(_Subspaces, Multiplier):
    """A rank on weights that lie in other sets as well."""

    name = "multiplier"
    first_share, default_land = 0.003, 0.5


class LowRank(_Subspaces):
    """Lands early, then steps within the matrices of that rank, which can still turn freely.

    Before landing the weights are pulled toward the span that matters to the loss: the leading one of M GᴴG Mᴴ, where
    GᴴG stands for the covariance of the layer's inputs. After it, with V the span of M's rows, the inner optimizer gets
    the tangent part of the gradient, BBᴴG + (I − BBᴴ) G VVᴴ, and so rests exactly where that is zero.
    """

    first_share, default_land = 0.003, 0.15

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._rows: dict[Tensor, Tensor] = {}  # V, for the length of a step

    @property
    def changes_gradients(self) -> bool:
        return self.landed or self.schedule.metric

    def _sketch(self, w: Tensor, matrix: Tensor, gradient: Tensor | None = None) -> list[Tensor]:
        """One power step, added to the earlier ones."""
        before = self.memory.get((w, "basis"))
        basis = self._leading(w, matrix) if before is None else self._orthonormal(before)
        image = basis.mH @ matrix
        latest = unit(image @ matrix.mH)
        if gradient is not None:
            g = unit(gradient).nan_to_num(0.0)
            latest = DAMPING * latest + unit(unit(image @ g.mH) @ g @ matrix.mH)
        # QR may flip a column, and the new term must not cancel the old.
        signs = 1.0 if before is None else (basis.conj() * before).sum(-2, keepdim=True).sgn()
        latest = latest.mH * signs
        return [latest if before is None else unit(before).lerp(latest, FORGETTING)]

    def _tangent(self, w: Tensor, matrix: Tensor, g: Tensor) -> list[Tensor]:
        """B, (I − BBᴴ) G V, GᴴB and V."""
        basis = self.memory[w, "basis"] if (w, "basis") in self.memory else self._leading(w, matrix)
        rows = self._orthonormal((basis.mH @ matrix).mH)
        along = basis.mH @ g
        across = (rows.mH @ g.mH).mH - basis @ (along @ rows)
        return [basis, across, along.mH, rows]

    def _moves(self, w: Tensor) -> bool:
        return self._is_bound(w) and self.ranks[w] > 0

    def change_gradients(self, gradients: Gradients) -> None:
        values = {w: [w, gradients[w]] for w in self.weights if self.landed and w in gradients and self._moves(w)}
        with full_precision(self.weights[0]):
            for w, (basis, across, along, rows) in self._shared_out(values, self._tangent, "mmnn"):
                if (w, "basis") not in self.memory:
                    self._store(w, basis)
                self._rows[w] = rows
                gradients[w] = self._product(w, torch.cat([basis, across], -1), torch.cat([along.mH, rows.mH], -2))

    def measure(self, batch: Sequence[Tensor], gradients: Gradients) -> None:
        moving = [w for w in batch if not self.landed and self._moves(w)]
        values = {w: [w, gradients[w]] if w in gradients else [w] for w in moving}
        with full_precision(self.weights[0]):
            for w, (sketch,) in self._shared_out(values, self._sketch, "m"):
                self._store(w, sketch)

    def _holds_sketch(self, w: Tensor) -> bool:
        return not self.landed and (w, "basis") in self.memory

    def _next_basis(self, w: Tensor, matrix: Tensor) -> Tensor:
        if self._holds_sketch(w):
            return orthonormal(self.memory[w, "basis"])
        if w not in self._rows:
            return super()._next_basis(w, matrix)
        return self._orthonormal((self._rows[w].mH @ matrix.mH).mH)

    def _keep_basis(self, w: Tensor, basis: Tensor) -> Tensor:
        self._rows.pop(w, None)
        return basis if self._holds_sketch(w) else self._store(w, basis)

    def advance(self) -> None:
        if share := self.share(self.schedule.stride):
            self.pull(share)
        if self.should_land and not self.landed:
            self.landed = True
            for key in [key for key in self.memory if key[1] == "basis"]:
                self.memory[key] = orthonormal(self.memory[key]).contiguous()
