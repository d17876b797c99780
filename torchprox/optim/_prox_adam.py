"""Adam with a prox in its own metric."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.foreach import foreach
from torchprox._core.fusion import check_fused
from torchprox._core.operator import Operator
from torchprox._core.points import promote, squares
from torchprox._kernels import is_capturing
from torchprox._weights.batches import batches, entries, on_device_of
from torchprox._weights.operators import is_uniform
from torchprox._weights.rows import ListPass
from torchprox._weights.shards import gathered, joined, local, shard, total
from torchprox.optim._base import Closure, capture_refused, eager
from torchprox.optim._inner import rate
from torchprox.optim._proximal import Prox, ProximalOptimizer, dense_gradient, prox_apart, step_together
from torchprox.optim._rounding import store


def _pooled(op: Operator, second: Tensor) -> Tensor:
    """A second moment averaged over the entries that `op` couples, so that its Euclidean prox is the metric's prox."""
    if op.on_matrices or op.parameter_view(second).shape != second.shape:
        return total([local(second).sum()], [second]) / max(second.numel(), 1)
    return gathered(second).mean(op.dim, keepdim=True)


def _part(step: Tensor, like: Tensor) -> Tensor:
    """A step for each point or entry, in a form that multiplies this rank's part of `like`."""
    return local(shard(step.expand(like.shape), like)) if step.ndim else on_device_of(step, like)


@ListPass
def _update_moments(grads: list[Tensor], firsts: list[Tensor], seconds: list[Tensor], rate1: Any, rate2: Any) -> None:
    grads = list(map(promote, grads))
    powers = list(map(squares, grads)) if grads[0].is_complex() else foreach("mul", grads, grads)
    foreach("lerp_", firsts, grads, rate1)
    foreach("lerp_", seconds, powers, rate2)


def _steps(corrected: list[Tensor], lr: Scalar, eps: Scalar) -> list[Tensor]:
    """lr / (√v̂ + eps), in the place of v̂."""
    foreach("sqrt_", corrected)
    foreach("add_", corrected, eps)
    foreach("reciprocal_", corrected)
    foreach("mul_", corrected, lr)
    return corrected


def _moved(points: list[Tensor], firsts: list[Tensor], biases: list[Any], steps: list[Tensor], kept: Any) -> Any:
    """`kept` x − s m̂, where None keeps all."""
    points = list(map(promote, points))
    if kept is not None:
        points = foreach("mul", points, kept)
    return foreach("addcmul", points, foreach("div", firsts, biases), steps, value=-1)


@ListPass
def _step_entries(
    points: list[Tensor],
    firsts: list[Tensor],
    seconds: list[Tensor],
    biases1: list[Any],
    biases2: list[Any],
    op: Operator | None,
    lr: Scalar,
    eps: Scalar,
    kept: Scalar | None,
    offset: Tensor | None,
) -> None:
    """The step under an operator that does the same to every entry."""
    steps = _steps(foreach("div", seconds, biases2), lr, eps)
    store(points, prox_apart(op, _moved(points, firsts, biases1, steps, kept), steps), offset)


class ProxAdam(ProximalOptimizer):
    """x ← prox(x − s m̂, s) with s = lr / (√v̂ + eps): Adam, with the prox in the same metric as its step.

    So the fixed points are the stationary points of f + g whatever the rate, and an ℓ1 penalty gives exact zeros. An
    operator that is not separable takes one step size per point. For it v̂ is averaged over each group, matrix or
    shared budget, in the gradient step as well as the prox, which keeps those fixed points.

    Args:
        params: Parameters or groups, as for torch's optimizers.
        lr: The learning rate.
        prox: An operator, a sum such as `L1(0.1) + Box(0, 1)`, or None. It may differ by parameter group.
        betas: Adam's rates of forgetting.
        eps: Adam's floor under √v̂.
        weight_decay: Decoupled, as in AdamW.
        fused: Compile the passes of a step with `torch.compile`. None does so on every device but the CPU.

    Examples:
        >>> w = torch.nn.Parameter(torch.zeros(2))
        >>> opt = tp.optim.ProxAdam([w], 0.1, tp.penalties.L1())
        >>> for _ in range(200):
        ...     opt.zero_grad()
        ...     ((w - torch.tensor([3.0, 0.5])).square().sum() / 2).backward()
        ...     opt.step()
        >>> w.detach().round(decimals=2)
        tensor([2., 0.])
    """

    _saved_as = "ProxAdam"

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        prox: Prox = None,
        *,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        fused: bool | None = None,
    ) -> None:
        self._fused = check_fused(fused)
        super().__init__(params, {"lr": lr, "prox": prox, "betas": betas, "eps": eps, "weight_decay": weight_decay})

    def _check_group(self, group: dict[str, Any]) -> None:
        if len(group["betas"]) != 2 or not all(0 <= beta < 1 for beta in group["betas"]):
            raise ValueError(f"betas must be two numbers in [0, 1), got {group['betas']}")
        checks.number(group["eps"], "eps", strict=True)
        checks.number(group["weight_decay"], "weight_decay")
        super()._check_group(group)

    def _prepare(self, parameter: Tensor, group: dict[str, Any]) -> None:
        if not self.state[parameter]:
            zeros = torch.zeros_like(promote(parameter))
            self.state[parameter].update(step=0, exp_avg=zeros, exp_avg_sq=zeros.abs())

    def _moments(self, batch: list[Tensor], name: str) -> list[Tensor]:
        return [local(self.state[p][name]) for p in batch]

    def _biases(self, batch: list[Tensor], beta: float) -> list[float]:
        return [1.0 - beta ** self.state[p]["step"] for p in batch]

    def _count_gradients(self, batch: list[Tensor], betas: tuple[float, float]) -> None:
        for parameter in batch:
            self._prepare(parameter, {})
            self.state[parameter]["step"] += 1
        grads = [local(shard(dense_gradient(p), p)) for p in batch]
        firsts, seconds = self._moments(batch, "exp_avg"), self._moments(batch, "exp_avg_sq")
        _update_moments(grads, firsts, seconds, 1.0 - betas[0], 1.0 - betas[1])

    @staticmethod
    def _kept(group: dict[str, Any], like: Tensor) -> Scalar | None:
        """The share of a weight that its decay leaves."""
        return on_device_of(1 - rate(group) * group["weight_decay"], like) if group["weight_decay"] else None

    def _move(self, batch: list[Tensor], steps: Sequence[Tensor], group: dict[str, Any]) -> list[Tensor]:
        firsts, biases = self._moments(batch, "exp_avg"), self._biases(batch, group["betas"][0])
        parts, kept = list(map(_part, steps, batch)), self._kept(group, batch[0])
        return list(map(joined, _moved(list(map(local, batch)), firsts, biases, parts, kept), batch))

    def _step_together(self, params: list[Tensor], group: dict[str, Any], offset: Tensor | None) -> None:
        pairs = zip(self._moments(params, "exp_avg_sq"), self._biases(params, group["betas"][1]), strict=True)
        mean = total((v.sum() / bias for v, bias in pairs), params) / max(entries(params), 1)
        step = _steps([mean], on_device_of(rate(group), mean), group["eps"])[0]
        step = step.nan_to_num(0.0)  # a NaN gradient reaches the weight through m
        step_together(group["prox"], params, lambda batch: self._move(batch, [step] * len(batch), group), step, offset)

    def _step_apart(self, batch: list[Tensor], group: dict[str, Any], offset: Tensor | None) -> None:
        op, lr, eps = group["prox"], on_device_of(rate(group), batch[0]), float(group["eps"])
        firsts, seconds = self._moments(batch, "exp_avg"), self._moments(batch, "exp_avg_sq")
        biases1, biases2 = (self._biases(batch, beta) for beta in group["betas"])
        if op is None or is_uniform(op):
            points, kept = list(map(local, batch)), self._kept(group, batch[0])
            return _step_entries(
                points, firsts, seconds, biases1, biases2, op, lr, eps, kept, on_device_of(offset, batch[0])
            )
        corrected = list(map(joined, foreach("div", seconds, biases2), batch))
        steps = corrected if op.separable else [_pooled(op, v) for v in corrected]
        _steps(list(map(local, steps)), lr, eps)
        store(batch, prox_apart(op, self._move(batch, steps, group), steps), offset)

    def _step_group(self, group: dict[str, Any], offset: Tensor | None) -> None:
        params, together = self._active(group), group["prox"] is not None and group["prox"].joins_parameters
        for batch in batches(params):
            self._count_gradients(batch, group["betas"])
            if not together:
                self._step_apart(batch, group, offset)
        if params and together:
            self._step_together(params, group, offset)

    @eager
    @torch.no_grad()
    def step(self, closure: Closure = None) -> Any:
        """Take one step with the current gradients."""
        if is_capturing():
            raise capture_refused("ProxAdam", "it counts its steps on the host")
        return self._step(closure)
