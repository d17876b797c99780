"""How `ProximalDistance` moves the weights under one constraint a share of the way to their set."""

from torch import Tensor
from torch.optim import Optimizer

from torchprox._operator import Set, as_matrix
from torchprox._points import full_precision, promote, squares
from torchprox.functional._sparse import scale_unmarked_
from torchprox.linalg._partial_svd import partial_svd, power_step
from torchprox.sets import Rank
from torchprox.sets._sparse import SupportSet


class Pull:
    """Any set, by its projection. `memory` holds what must outlast a step, by parameter and name."""

    every_step = False
    first_share, land = 0.03, 0.8

    def __init__(self, weights: list[Tensor], space: Set) -> None:
        self.weights, self.space = weights, space
        self.memory: dict[tuple[Tensor, str], Tensor] = {}

    def projection(self) -> list[Tensor]:
        """The exact projection of the weights."""
        return self.space._prox_parameters([promote(w.detach()) for w in self.weights], 1.0)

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

    def _target(self, weight: Tensor) -> Tensor:
        matrix = as_matrix(promote(weight))
        if self.space.rank >= min(matrix.shape) or self.space.rank == 0:
            return self.space.project(matrix).reshape(weight.shape)
        wide = matrix.shape[0] < matrix.shape[1]
        tall, basis = matrix.mH if wide else matrix, self.memory.get((weight, "basis"))
        with full_precision(tall):
            basis = partial_svd(tall, self.space.rank)[2] if basis is None else power_step(tall, basis)
            self.memory[weight, "basis"] = basis = basis.contiguous()
            return (basis @ (basis.mH @ matrix) if wide else (matrix @ basis) @ basis.mH).reshape(weight.shape)

    def _targets(self) -> list[Tensor]:
        return [self._target(weight) for weight in self.weights]


class SupportPull(Pull):
    """Shrinks the weights outside a support, which keeps those that matter most to the loss: |w| v^¼ is largest.

    That is the projection in Adam's metric √v. Without Adam's v, the mean squared gradients of each row and column
    stand in for it.
    """

    every_step = True
    space: SupportSet

    def _second_moment(self, weight: Tensor, state: dict[str, Tensor]) -> Tensor | None:
        for key in ("exp_avg_sq", "square_avg"):
            if isinstance(state.get(key), Tensor) and state[key].shape == weight.shape:
                return promote(state[key]).abs() if weight.is_complex() else promote(state[key])
        if weight.grad is not None and weight.numel():
            power = squares(promote(weight.grad.to_dense())).reshape(len(weight) if weight.ndim else 1, -1)
            for name, mean in (("rows", power.mean(1, keepdim=True)), ("columns", power.mean(0, keepdim=True))):
                before = self.memory.get((weight, name), mean)
                self.memory[weight, name] = before.lerp(mean, 0.3).nan_to_num_(0.0, 0.0)
        if (weight, "rows") not in self.memory:
            return None
        rows, columns = self.memory[weight, "rows"], self.memory[weight, "columns"]
        return (rows / rows.mean().clamp(min=1e-30) * columns).reshape(weight.shape)

    def _scores(self, optimizer: Optimizer) -> list[Tensor] | None:
        scores = []
        for weight in self.weights:
            if (second := self._second_moment(weight, optimizer.state.get(weight, {}))) is None:
                return None
            damping = 1e-6 * second.mean() + 1e-30  # weights that see no gradient still rank by magnitude
            scores.append((second + damping).rsqrt_().rsqrt_().mul_(weight.abs()))
        return scores

    def refresh(self, tightness: float, optimizer: Optimizer | None) -> None:
        scores = None if optimizer is None else self._scores(optimizer)
        masks = self.space._supports(scores or [w.detach() for w in self.weights], tightness)
        self.memory.update({(w, "mask"): mask.contiguous() for w, mask in zip(self.weights, masks, strict=True)})

    def pull(self, share: float) -> None:
        for weight in self.weights:
            if (mask := self.memory.get((weight, "mask"))) is not None:
                scale_unmarked_(weight, mask, 1 - share)


def make_pull(weights: list[Tensor], space: Set) -> Pull:
    """The pull that suits a set."""
    kind = SupportPull if isinstance(space, SupportSet) else RankPull if type(space) is Rank else Pull
    return kind(weights, space)
