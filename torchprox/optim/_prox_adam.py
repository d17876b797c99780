"""Adam with a prox in its own metric."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox._core import checks
from torchprox._core.foreach import foreach
from torchprox._core.operator import Operator
from torchprox._core.points import promote, squares
from torchprox._parameters.batches import assign, batches, beside, entries
from torchprox._parameters.shards import gathered, joined, local, shard, total
from torchprox.optim._base import Closure, eager, evaluate
from torchprox.optim._inner import rate
from torchprox.optim._proximal import Prox, ProximalOptimizer, gradient, prox_apart, step_together


def _pooled(op: Operator, second: Tensor) -> Tensor:
    """A second moment averaged over the entries that `op` couples, so that its Euclidean prox is the metric's prox."""
    if op.on_matrices or op.parameter_view(second).shape != second.shape:
        return total([local(second).sum()], [second]) / max(second.numel(), 1)
    return gathered(second).mean(op.dim, keepdim=True)


def _part(step: Tensor, like: Tensor) -> Tensor:
    """A step for each point or entry, in a form that multiplies this rank's part of `like`."""
    return local(shard(step.expand(like.shape), like)) if step.ndim else beside(step, like)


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
    ) -> None:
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
        return [1 - beta ** self.state[p]["step"] for p in batch]

    def _update_moments(self, batch: list[Tensor], betas: tuple[float, float]) -> None:
        for parameter in batch:
            self._prepare(parameter, {})
            self.state[parameter]["step"] += 1
        grads = [local(shard(gradient(p), p)) for p in batch]
        powers = list(map(squares, grads)) if batch[0].is_complex() else foreach("mul", grads, grads)
        foreach("lerp_", self._moments(batch, "exp_avg"), grads, 1 - betas[0])
        foreach("lerp_", self._moments(batch, "exp_avg_sq"), powers, 1 - betas[1])

    @staticmethod
    def _steps(seconds: Sequence[Tensor], group: dict[str, Any]) -> Sequence[Tensor]:
        """lr / (√v̂ + eps), in the place of the seconds."""
        parts = list(map(local, seconds))
        foreach("sqrt_", parts)
        foreach("add_", parts, group["eps"])
        foreach("reciprocal_", parts)
        foreach("mul_", parts, beside(rate(group), parts[0]))
        return seconds

    def _moved(self, batch: list[Tensor], steps: Sequence[Tensor], group: dict[str, Any]) -> list[Tensor]:
        """(1 − lr weight_decay) x − s m̂."""
        points = [promote(local(p)) for p in batch]
        if group["weight_decay"]:
            points = foreach("mul", points, beside(1 - rate(group) * group["weight_decay"], batch[0]))
        first = foreach("div", self._moments(batch, "exp_avg"), self._biases(batch, group["betas"][0]))
        moved = foreach("addcmul", points, first, list(map(_part, steps, batch)), value=-1)
        return list(map(joined, moved, batch))

    def _step_together(self, params: list[Tensor], group: dict[str, Any]) -> None:
        pairs = zip(self._moments(params, "exp_avg_sq"), self._biases(params, group["betas"][1]), strict=True)
        mean = total((v.sum() / bias for v, bias in pairs), params) / max(entries(params), 1)
        step = self._steps([mean], group)[0].nan_to_num(0.0)  # a NaN gradient reaches the weight through m
        step_together(group["prox"], params, lambda batch: self._moved(batch, [step] * len(batch), group), step)

    def _step_apart(self, batch: list[Tensor], group: dict[str, Any]) -> None:
        op, biases = group["prox"], self._biases(batch, group["betas"][1])
        seconds = list(map(joined, foreach("div", self._moments(batch, "exp_avg_sq"), biases), batch))
        steps = self._steps(seconds if op is None or op.separable else [_pooled(op, v) for v in seconds], group)
        assign(batch, prox_apart(op, self._moved(batch, steps, group), steps))

    @eager
    @torch.no_grad()
    def step(self, closure: Closure = None) -> Any:
        """Take one step with the current gradients."""
        loss = evaluate(closure)
        for group in [] if self._only_prepares() else self.param_groups:
            params, together = self._active(group), group["prox"] is not None and group["prox"].joins_parameters
            for batch in batches(params):
                self._update_moments(batch, group["betas"])
                if not together:
                    self._step_apart(batch, group)
            if params and together:
                self._step_together(params, group)
        return loss
