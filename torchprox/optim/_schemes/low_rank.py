"""Ranks, by following each weight's leading subspace with thin products in place of an SVD."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.points import TINY, full_precision, promote, work_dtype
from torchprox._parameters.saliency import Memory
from torchprox._parameters.shards import gathered, is_sharded, shard
from torchprox.linalg._partial_svd import partial_svd, power_step
from torchprox.optim._schemes.base import Gradients, Scheme
from torchprox.optim._schemes.multiplier import Multiplier

FORGETTING = 0.1  # of the sketch, so that it averages the gradients of some ten batches
DAMPING = 0.1  # the weight of the plain singular values in the sketch, for directions that few batches excite


def orthonormal(columns: Tensor) -> Tensor:
    """An orthonormal basis of their span."""
    return torch.linalg.qr(columns).Q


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

    def _follow(self, w: Tensor, matrix: Tensor) -> Tensor:
        """An orthonormal basis for the weight's new value, which is also stored."""
        basis = self.memory.get((w, "basis"))
        if basis is None or not self.ranks[w]:
            return self._store(w, self._leading(w, matrix))
        return self._store(w, power_step(matrix.mH, basis))

    def nearest(self, points: Sequence[Tensor]) -> list[Tensor]:
        found = list(points)
        for i, w in enumerate(self.weights):
            if self._is_bound(w):
                with full_precision(w):
                    basis = self._follow(w, matrix := self._matrix(w, points[i]))
                    found[i] = self._product(w, basis, basis.mH @ matrix)
        return found

    def pull(self, share: float) -> None:
        if share < 1 or not all(map(self._is_plain, self.weights)):
            return super().pull(share)
        for w in filter(self._is_bound, self.weights):  # without a temporary as large as the weight
            with full_precision(w):
                basis = self._follow(w, matrix := self._matrix(w, w))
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
    def hands(self) -> bool:
        return self.landed or self.schedule.metric

    def _sketch(self, w: Tensor, gradient: Tensor | None) -> None:
        """One power step, added to the earlier ones."""
        matrix, before = self._matrix(w, w), self.memory.get((w, "basis"))
        basis = self._leading(w, matrix) if before is None else orthonormal(before)
        image = basis.mH @ matrix
        latest = unit(image @ matrix.mH)
        if gradient is not None:
            g = unit(self._matrix(w, gradient)).nan_to_num(0.0)
            latest = DAMPING * latest + unit(unit(image @ g.mH) @ g @ matrix.mH)
        # QR may flip a column, and the new term must not cancel the old.
        signs = 1.0 if before is None else (basis.conj() * before).sum(-2, keepdim=True).sgn()
        latest = latest.mH * signs
        self._store(w, latest if before is None else unit(before).lerp(latest, FORGETTING))

    def hand(self, gradients: Gradients) -> None:
        for w in self.weights:
            if w not in gradients or not self._is_bound(w) or not self.ranks[w] or not self.landed:
                continue
            with full_precision(w):
                matrix, g = self._matrix(w, w), self._matrix(w, gradients[w])
                basis = self.memory[w, "basis"] if (w, "basis") in self.memory else self._follow(w, matrix)
                self._rows[w] = rows = orthonormal((basis.mH @ matrix).mH)
                along = basis.mH @ g
                across = (rows.mH @ g.mH).mH - basis @ (along @ rows)
                gradients[w] = self._product(w, torch.cat([basis, across], -1), torch.cat([along, rows.mH], -2))

    def measure(self, batch: Sequence[Tensor], gradients: Gradients) -> None:
        for w in batch if not self.landed else ():
            if self._is_bound(w) and self.ranks[w]:
                with full_precision(w):
                    self._sketch(w, gradients.get(w))

    def _follow(self, w: Tensor, matrix: Tensor) -> Tensor:
        rows, sketch = self._rows.pop(w, None), self.memory.get((w, "basis"))
        if not self.landed and sketch is not None:
            return orthonormal(sketch)
        if rows is None:
            return super()._follow(w, matrix)
        return self._store(w, orthonormal((rows.mH @ matrix.mH).mH))

    def advance(self) -> None:
        if share := self.share(self.schedule.stride):
            self.pull(share)
        if self.should_land and not self.landed:
            self.landed = True
            for key in [key for key in self.memory if key[1] == "basis"]:
                self.memory[key] = orthonormal(self.memory[key]).contiguous()
