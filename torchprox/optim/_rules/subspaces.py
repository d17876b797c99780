"""A rank in training: each weight's leading subspace, followed with thin products in place of an SVD."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchprox._core.operator import as_matrix
from torchprox._core.points import TINY, promote, split, squares, work_dtype
from torchprox._core.precision import full_precision
from torchprox._weights.budgets import share_ranks
from torchprox._weights.saliency import Memory
from torchprox._weights.shards import gathered, is_sharded, shard
from torchprox._weights.team import mesh_team
from torchprox.linalg._decompositions import orthonormal, orthonormal_by_gram, thin_svd
from torchprox.linalg._partial_svd import partial_svd, power_step
from torchprox.linalg._spectral import finite_part, numerical_rank
from torchprox.optim._proximal import gradient
from torchprox.optim._rules.base import Gradients, Rule

FIRST_SHARE = 0.003  # of the way to the subspace, in the first pull
FORGETTING = 0.1  # of the sketch, so that it averages the gradients of some ten batches
DAMPING = 0.1  # the weight of the plain singular values in the sketch, for directions that few batches excite
ALLOCATIONS = 20  # how often a shared budget is divided before landing; each takes an SVD of every weight
NEWEST = 0.3  # the weight of the newest batch in the curvatures that divide it


def _unit(x: Tensor) -> Tensor:
    """Each matrix over its norm, and 0 for 0."""
    return x / (torch.linalg.vector_norm(x, dim=(-2, -1), keepdim=True) + TINY)


class Subspaces:
    """Sees each weight as a wide matrix M, and keeps under "basis" a span B of its columns. BBᴴM has B's rank.

    Fused experts are a batch of such matrices. If it `follows_loss`, then before landing B is a sketch of the span that
    matters to the loss: the leading one of M GᴴG Mᴴ, where GᴴG stands for the covariance of the layer's inputs.
    It works on the `memory` and the `state` of its rule.
    """

    def __init__(self, rule: Rule, follows_loss: bool) -> None:
        self.rule, self.weights, self.schedule, self._sites = rule, rule.weights, rule.schedule, rule.sites
        self._follows_loss, self._indices = follows_loss, {w: i for i, w in enumerate(self.weights)}
        self._shapes = {w: s.matrices(torch.empty(w.shape, device="meta"))[0].shape for w, s in self._sites.items()}
        self._sides = {w: sorted((shape[0], shape[1:].numel())) for w, shape in self._shapes.items()}
        self._rows: dict[Tensor, Tensor] = {}  # the span V of M's rows, for the length of a step
        rank, self._budget = rule.structure.rank, rule.structure.factor_entries
        rule.state["ranks"] = [m if rank is None else min(rank, m) for m, _ in self._sides.values()]

    @property
    def stride(self) -> int:
        """Steps between two pulls."""
        return self.schedule.stride

    @property
    def needs_gradients(self) -> bool:
        """For `tangents` after the landing, and for the sketch before."""
        return self.rule.landed or self.schedule.metric

    def _rank(self, w: Tensor) -> int:
        return self.rule.state["ranks"][self._indices[w]]

    def _zeros(self, w: Tensor, *shape: int) -> Tensor:
        experts = w.shape[: int(self._sites[w].stacked)]
        return torch.zeros(*experts, *shape, dtype=work_dtype(w.dtype), device=w.device)

    def blanks(self) -> Memory:
        """Under a shared budget a basis is square, since a checkpoint's shapes must not depend on the ranks."""
        if self._budget is None:
            return {(w, "basis"): self._zeros(w, m, self._rank(w)) for w, (m, _) in self._sides.items()}
        bases = {(w, "basis"): self._zeros(w, m, m) for w, (m, _) in self._sides.items()}
        return bases | {(w, "curvature"): self._zeros(w, m).real for w, (m, _) in self._sides.items()}

    def _basis(self, w: Tensor) -> Tensor | None:
        """One that was loaded may have idle columns."""
        basis = self.rule.memory.get((w, "basis"))
        return None if basis is None else basis[..., : self._rank(w)].contiguous()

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
        return self._rank(w) < self._sides[w][0]

    def _leading(self, w: Tensor, matrix: Tensor) -> Tensor:
        return partial_svd(matrix.mH, self._rank(w))[2] if self._rank(w) else matrix[..., :0]

    def _store(self, w: Tensor, basis: Tensor) -> Tensor:
        """Keep the basis. After a NaN batch the last one stays, for the weights that the user will restore."""
        before = self._basis(w)
        if before is None:
            before = torch.eye(*basis.shape[-2:], dtype=basis.dtype, device=basis.device)
        self.rule.memory[w, "basis"] = torch.where(basis.sum().isfinite(), basis, before).contiguous()
        return self.rule.memory[w, "basis"]

    def _orthonormal(self, columns: Tensor) -> Tensor:
        """Only a QR decomposition brings back a direction that has vanished, and that can wait a few steps."""
        is_due = self.schedule.steps % self.schedule.stride == 0
        return orthonormal(columns) if is_due else orthonormal_by_gram(columns)

    def _holds_sketch(self, w: Tensor) -> bool:
        return self._follows_loss and not self.rule.landed and (w, "basis") in self.rule.memory

    def _next_basis(self, w: Tensor, matrix: Tensor) -> Tensor:
        """An orthonormal basis for the weight's new value."""
        basis = self._basis(w)
        if basis is None or not self._rank(w):
            return self._leading(w, matrix)
        if self._holds_sketch(w):
            return orthonormal(basis)
        if w in self._rows:
            return self._orthonormal((self._rows[w].mH @ matrix.mH).mH)
        return power_step(matrix.mH, basis, self._orthonormal)

    def _keep_basis(self, w: Tensor, basis: Tensor) -> Tensor:
        """Take a result of `_next_basis` as the weight's own. A sketch stays until the landing."""
        self._rows.pop(w, None)
        return basis if self._holds_sketch(w) and not self.rule.should_land else self._store(w, basis)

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
            return self._zeros(weights[i], sum(heights(weights[i])), self._rank(weights[i]))

        if team.size == 1 or len(weights) == 1:
            return ((w, solve(*gather(i))) for i, w in enumerate(weights))
        results = team.share(len(weights), gather, lambda job: torch.cat(solve(*job), -2), blank)
        return ((w, split(result, heights(w), -2)) for w, result in zip(weights, results, strict=True))

    def nearest(self, points: Sequence[Tensor]) -> list[Tensor]:
        """Each point within the next basis of its weight."""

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
        """Move the weights this share of the way to their subspaces."""
        if not share:
            return
        if share < 1 or not all(map(self._is_plain, self.weights)):
            return self.rule.move_toward_nearest(share)
        for w in filter(self._is_bound, self.weights):  # without a temporary as large as the weight
            with full_precision(w):
                matrix = self._matrix(w, w)
                basis = self._keep_basis(w, self._next_basis(w, matrix))
                torch.mm(basis, basis.mH @ matrix, out=matrix)

    def _is_plain(self, w: Tensor) -> bool:
        """Whether `_matrix` is a view of the weight."""
        turned = self._sites[w].swap or self._sites[w].stacked
        return w.dtype in (torch.float32, torch.float64) and w.is_contiguous() and not (turned or is_sharded(w))

    def _sketch(self, w: Tensor, matrix: Tensor, gradient: Tensor | None = None) -> list[Tensor]:
        """One power step, added to the earlier ones."""
        before = self._basis(w)
        basis = self._leading(w, matrix) if before is None else self._orthonormal(before)
        image = basis.mH @ matrix
        latest = _unit(image @ matrix.mH)
        if gradient is not None:
            g = _unit(gradient).nan_to_num(0.0)
            latest = DAMPING * latest + _unit(_unit(image @ g.mH) @ g @ matrix.mH)
        # QR may flip a column, and the new term must not cancel the old.
        signs = 1.0 if before is None else (basis.conj() * before).sum(-2, keepdim=True).sgn()
        latest = latest.mH * signs
        return [latest if before is None else _unit(before).lerp(latest, FORGETTING)]

    def _moves(self, w: Tensor) -> bool:
        return self._is_bound(w) and self._rank(w) > 0

    def observe(self, batch: Sequence[Tensor], gradients: Gradients) -> None:
        """Add a step of these weights to their sketches."""
        values = {w: [w, gradients[w]] if w in gradients else [w] for w in batch if self._moves(w)}
        with full_precision(self.weights[0]):
            for w, (sketch,) in self._shared_out(values, self._sketch, "m"):
                self._store(w, sketch)

    def _tangent(self, w: Tensor, matrix: Tensor, g: Tensor) -> list[Tensor]:
        """B, (I − BBᴴ) G V, GᴴB and V."""
        basis = self._basis(w)
        basis = self._leading(w, matrix) if basis is None else basis
        rows = self._orthonormal((basis.mH @ matrix).mH)
        along = basis.mH @ g
        across = (rows.mH @ g.mH).mH - basis @ (along @ rows)
        return [basis, across, along.mH, rows]

    def tangents(self, gradients: Gradients) -> Gradients:
        """BBᴴG + (I − BBᴴ) G VVᴴ: the part of each gradient along the matrices of the weight's rank."""
        found, values = {}, {w: [w, g] for w, g in gradients.items() if self._moves(w)}
        with full_precision(self.weights[0]):
            for w, (basis, across, along, rows) in self._shared_out(values, self._tangent, "mmnn"):
                if (w, "basis") not in self.rule.memory:
                    self._store(w, basis)
                self._rows[w] = rows
                found[w] = self._product(w, torch.cat([basis, across], -1), torch.cat([along.mH, rows.mH], -2))
        return found

    def follow_edits(self) -> None:
        """Nothing, since a basis follows its weight at every step."""

    def _bids(self) -> tuple[list[Tensor], list[Tensor]]:
        """The loss that dropping each singular value σ of a layer would cost, descending, and its left vectors.

        That is σ² times the curvature along its vectors u and v, which a Kronecker product of the gradient's own
        covariances puts at ‖uᴴG‖² ‖Gv‖² / ‖G‖². Bids of σ² alone starve a wide first layer, whose ranks cost the most.
        """
        energies, lefts, memory = [], [], self.rule.memory
        for w in self.weights:
            left, values, right = thin_svd(finite_part(self._matrix(w, w))[0])
            energies.append(values.square())
            lefts.append(left)
            if w.grad is not None and self.schedule.metric:
                g = self._matrix(w, gradient(w))
                latest = (squares(left.mH @ _unit(g)).sum(-1) * squares(g @ right).sum(-2)).nan_to_num(0.0, 0.0)
                memory[w, "curvature"] = memory.get((w, "curvature"), latest).lerp(latest, NEWEST)
        if all((w, "curvature") in memory for w in self.weights):
            energies = [energy * memory[w, "curvature"] for w, energy in zip(self.weights, energies, strict=True)]
        return [energy.sort(descending=True).values for energy in energies], lefts

    def _divide_budget(self, budget: int) -> None:
        """Each layer has rank 1, and bids for more."""
        with full_precision(self.weights[0]):
            bids, lefts = self._bids()
        sketches = list(map(self._basis, self.weights))
        self.rule.state["ranks"] = share_ranks(bids, [sum(self._sides[w]) for w in self.weights], budget)
        for w, left, sketch in zip(self.weights, lefts, sketches, strict=True):
            self.rule.memory.pop((w, "basis"), None)
            if sketch is not None and self._is_bound(w):
                added = (
                    left[..., sketch.shape[-1] : self._rank(w)] * sketch[..., -1:].norm()
                )  # as heavy as its last one
                self.rule.memory[w, "basis"] = torch.cat([sketch[..., : self._rank(w)], added], -1)

    def choose(self) -> None:
        """Divide a shared budget anew every so often, and last at the landing."""
        rule = self.rule
        is_due = rule.should_land or self.schedule.steps % max(1, rule.landing // ALLOCATIONS) == 0
        if self._budget is not None and not rule.landed and is_due:
            self._divide_budget(self._budget)

    def choose_finally(self) -> None:
        """Start again from the weights as they are, which the user may have loaded."""
        if self._budget is not None:
            self._divide_budget(self._budget)
        self.rule.memory = {key: value for key, value in self.rule.memory.items() if key[1] != "basis"}

    def keep(self) -> None:
        """Under a shared budget, each layer keeps the rank that it has."""
        if self._budget is not None:
            matrices = (self._sites[w].matrices(gathered(w.detach())) for w in self.weights)
            self.rule.state["ranks"] = [max(numerical_rank(as_matrix(m)) for m in own) for own in matrices]
