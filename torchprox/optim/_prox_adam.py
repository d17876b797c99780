"""Adam with a prox in its own metric."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchprox._core import checks
from torchprox._core.operator import Operator
from torchprox._core.points import promote, squares
from torchprox._parameters.operators import prox_parameters
from torchprox._parameters.shards import gathered, local, shard, total
from torchprox.optim._base import Closure, eager, evaluate
from torchprox.optim._proximal import Prox, ProximalOptimizer, gradient


def _pool(op: Operator | None, second: Sequence[Tensor]) -> list[Tensor]:
    """Second moments averaged over the entries that `op` couples, so that its Euclidean prox is the metric's prox."""
    if op is None or op.separable:
        return list(second)
    if op.joins_parameters:
        return [total([local(v).sum() for v in second], second) / sum(v.numel() for v in second)] * len(second)
    if op.on_matrices or op.parameter_view(second[0]).shape != second[0].shape:
        return [total([local(v).sum()], [v]) / max(v.numel(), 1) for v in second]
    return [gathered(v).mean(op.dim, keepdim=True) for v in second]


def _spread(step: Tensor, like: Tensor) -> Tensor:
    """A step for each point, in a form that multiplies a sharded tensor."""
    return shard(step.expand(like.shape), like) if step.ndim and type(step) is not type(like) else step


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

    def _moments(self, parameter: Tensor, betas: tuple[float, float]) -> tuple[Tensor, Tensor]:
        """Update Adam's moments, and return them without their bias."""
        self._prepare(parameter, {})
        state, grad = self.state[parameter], gradient(parameter)
        state["step"] += 1
        first = state["exp_avg"].lerp_(grad, 1 - betas[0])
        second = state["exp_avg_sq"].lerp_(squares(grad), 1 - betas[1])
        return first / (1 - betas[0] ** state["step"]), second / (1 - betas[1] ** state["step"])

    @eager
    @torch.no_grad()
    def step(self, closure: Closure = None) -> Any:
        """Take one step with the current gradients."""
        loss = evaluate(closure)
        for group in [] if self._only_prepares() else self.param_groups:
            op, lr, active = group["prox"], float(group["lr"]), self._active(group)
            for params in [active] if active and op is not None and op.joins_parameters else [[p] for p in active]:
                first, second = zip(*(self._moments(p, group["betas"]) for p in params), strict=True)
                # A NaN gradient reaches the weight through m; the step itself has to stay a valid argument.
                steps = [(lr / (v.sqrt() + group["eps"])).nan_to_num_(0.0) for v in _pool(op, second)]
                keep = 1 - lr * group["weight_decay"]
                moved = [promote(p) * keep - _spread(s, m) * m for p, s, m in zip(params, steps, first, strict=True)]
                if op is not None:
                    moved = prox_parameters(op, moved, steps[0])
                for parameter, value in zip(params, moved, strict=True):
                    parameter.copy_(value)
        return loss
