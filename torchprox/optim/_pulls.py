"""How `ProximalDistance` moves the weights under one constraint a share of the way to their set."""

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox._operator import Set, as_matrix, unflatten
from torchprox._parameters.operators import prox_parameters, supports
from torchprox._parameters.shards import is_sharded, joined, local, shard, total, whole
from torchprox._points import full_precision, promote, squares, work_dtype
from torchprox.functional._sparse import scale_unmarked_
from torchprox.linalg._partial_svd import partial_svd, power_step
from torchprox.optim._proximal import gradient
from torchprox.sets import Rank, Sparse
from torchprox.sets._sparse import SupportSet

DAMPING = 0.01  # the share of a tensor's mean second moment that is added to each entry's


def _zeros(weight: Tensor, *shape: int) -> Tensor:
    return torch.zeros(shape, dtype=work_dtype(weight.dtype), device=weight.device)


def _sides(weight: Tensor) -> tuple[int, int]:
    rows = len(weight) if weight.ndim else 1
    return rows, weight.numel() // max(rows, 1)


class Pull:
    """Any set, by its projection. `memory` holds what must outlast a step, by parameter and name."""

    every_step = False
    first_share, land = 0.03, 0.8

    def __init__(self, weights: list[Tensor], space: Set) -> None:
        self.weights, self.space = weights, space
        self.memory: dict[tuple[Tensor, str], Tensor] = {}

    def blanks(self) -> dict[tuple[Tensor, str], Tensor]:
        """Everything that `memory` may come to hold, in its shape and dtype."""
        return {}

    def projection(self) -> list[Tensor]:
        """The exact projection of the weights."""
        return prox_parameters(self.space, [promote(w.detach()) for w in self.weights], 1.0)

    def refresh(self, tightness: float, optimizer: Optimizer | None) -> None:
        """Choose anew which part of the set to head for, in the metric of `optimizer` if there is one."""

    def _targets(self) -> list[Tensor]:
        return self.projection()

    def pull(self, share: float) -> None:
        """w ← w + share (P(w) − w)."""
        for weight, target in zip(self.weights, self._targets(), strict=True):
            weight.copy_(target if share == 1 else promote(weight).lerp(target, share))


class RankPull(Pull):
    """Follows the leading singular subspace by one power step per pull. A projection on it has the rank exactly."""

    space: Rank
    first_share, land = 0.003, 0.5  # within a rank the weights can still turn freely, so landing early costs nothing

    def blanks(self) -> dict[tuple[Tensor, str], Tensor]:
        sides = {w: min(_sides(w)) for w in self.weights}
        return {(w, "basis"): _zeros(w, side, min(side, self.space.rank)) for w, side in sides.items()}

    def _target(self, weight: Tensor) -> Tensor:
        matrix = as_matrix(promote(whole(weight)))
        if self.space.rank >= min(matrix.shape) or self.space.rank == 0:
            return self.space.project(matrix).reshape(weight.shape)
        wide = matrix.shape[0] < matrix.shape[1]
        tall, basis = matrix.mH if wide else matrix, self.memory.get((weight, "basis"))
        with full_precision(tall):
            basis = partial_svd(tall, self.space.rank)[2] if basis is None else power_step(tall, basis)
            self.memory[weight, "basis"] = basis = basis.contiguous()
            image = basis.mH @ tall.mH
            return (basis @ image if wide else image.mH @ basis.mH).reshape(weight.shape)

    def _targets(self) -> list[Tensor]:
        return [shard(self._target(weight), weight) for weight in self.weights]


class SupportPull(Pull):
    """Shrinks the weights outside a support, which keeps those that matter most to the loss: |w| v^¼ is largest.

    That is the projection in Adam's metric √v. Without Adam's v, the mean squared gradients of each row and column
    stand in for it.
    """

    every_step = True
    space: SupportSet

    def blanks(self) -> dict[tuple[Tensor, str], Tensor]:
        found = {}
        for w in self.weights:
            found[w, "mask"] = torch.ones_like(w, dtype=torch.bool)
            found[w, "rows"], found[w, "columns"] = _zeros(w, _sides(w)[0], 1).real, _zeros(w, 1, _sides(w)[1]).real
        return found

    def _second_moment(self, weight: Tensor, state: dict[str, Tensor]) -> Tensor | None:
        for key in ("exp_avg_sq", "square_avg"):
            if isinstance(state.get(key), Tensor) and state[key].shape == weight.shape:
                return promote(state[key]).abs() if weight.is_complex() else promote(state[key])
        if weight.grad is not None and weight.numel():
            power, (m, n) = squares(gradient(weight)), _sides(weight)
            by_row = power.sum(tuple(range(1, power.ndim))) if power.ndim > 1 else power
            for name, mean in (
                ("rows", whole(by_row).reshape(m, 1) / n),
                ("columns", whole(power.sum(0)).reshape(1, n) / m),
            ):
                before = self.memory.get((weight, name), mean)
                self.memory[weight, name] = before.lerp(mean, 0.3).nan_to_num_(0.0, 0.0)
        if (weight, "rows") not in self.memory:
            return None
        rows, columns = self.memory[weight, "rows"], self.memory[weight, "columns"]
        return shard((rows / rows.mean().clamp(min=1e-30) * columns).reshape(weight.shape), weight)

    def _score(self, optimizer: Optimizer | None, scores: list[Tensor]) -> None:
        """Fill this rank's part of the scores, whose signs do not matter."""
        for weight, out in zip(self.weights, scores, strict=True):
            second = None if optimizer is None else self._second_moment(weight, optimizer.state.get(weight, {}))
            if second is None and optimizer is not None:
                return self._score(None, scores)
            size = local(weight).abs() if weight.is_complex() else local(weight)
            if second is None:
                out.copy_(size)
                continue
            # A tiny v says little about removing a whole weight, as for the embedding of a rare token. Such weights
            # rank by magnitude.
            damping = DAMPING / max(weight.numel(), 1) * total([local(second).sum()], [weight]) + 1e-30
            torch.add(local(second), damping, out=out).rsqrt_().rsqrt_().mul_(size)

    def refresh(self, tightness: float, optimizer: Optimizer | None) -> None:
        parts = list(map(local, self.weights))
        flat = parts[0].new_empty(sum(part.numel() for part in parts), dtype=work_dtype(parts[0].real.dtype))
        self._score(optimizer, scores := unflatten(flat, parts))
        if isinstance(self.space, Sparse) and self.space.dim is None and not any(map(is_sharded, self.weights)):
            masks = unflatten(self.space._supports([flat], tightness)[0], parts)  # with no second copy of the scores
        else:
            masks = supports(self.space, list(map(joined, scores, self.weights)), tightness)
        self.memory.update({(w, "mask"): mask.contiguous() for w, mask in zip(self.weights, masks, strict=True)})

    def pull(self, share: float) -> None:
        for weight in self.weights:
            if (mask := self.memory.get((weight, "mask"))) is not None:
                scale_unmarked_(local(weight), local(mask), 1 - share)


def make_pull(weights: list[Tensor], space: Set) -> Pull:
    """The pull that suits a set."""
    kind = SupportPull if isinstance(space, SupportSet) else RankPull if type(space) is Rank else Pull
    return kind(weights, space)
