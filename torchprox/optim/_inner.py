"""What a wrapper needs to know about the optimizer inside it."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, optim
from torch.optim import Optimizer

from torchprox._core.iterate import has_values
from torchprox._core.points import TINY
from torchprox._core.private import has_patched_step, optimizer_hooks
from torchprox._kernels import on_host
from torchprox._weights.shards import gathered, joined, local
from torchprox.optim._together import Together

_ENTRYWISE = (
    optim.SGD,
    optim.Adam,
    optim.AdamW,
    optim.Adamax,
    optim.NAdam,
    optim.RAdam,
    optim.SparseAdam,
    optim.RMSprop,
    optim.Adagrad,
    optim.Adadelta,
    optim.Rprop,
)


def innermost(optimizer: Optimizer) -> Optimizer:
    """The optimizer inside all wrappers, ours or another library's."""
    inner = getattr(optimizer, "optimizer", None)
    return innermost(inner) if isinstance(inner, Optimizer) else optimizer


def members(optimizer: Optimizer) -> list[Optimizer]:
    """The optimizers that were given as a list, or else this one."""
    return optimizer.members if isinstance(optimizer, Together) else [optimizer]


def optimizer_of(optimizer: Optimizer, weights: Sequence[Tensor]) -> Optimizer:
    """The member that has all of the weights, or else the whole."""
    if not isinstance(optimizer, Together):
        return optimizer
    return next((own for own in optimizer.members if groups_of(own).keys() >= set(weights)), optimizer)


def is_entrywise(optimizer: Optimizer) -> bool:
    """Whether each weight is known to move against its own gradient, whatever the others' gradients are."""
    return all(isinstance(innermost(own), _ENTRYWISE) for own in members(innermost(optimizer)))


def is_plain(optimizer: Optimizer) -> bool:
    """Whether steps on parts of the gradients add up to one step: it is torch's own, and nothing watches its calls."""
    hooks = [*optimizer_hooks(optimizer, "step_pre"), *optimizer_hooks(optimizer, "step_post")]
    return type(optimizer) in _ENTRYWISE and not (hooks or has_patched_step(optimizer))


def searches_lines(optimizer: Optimizer) -> bool:
    """Whether one step evaluates the loss at many points, and takes the values and gradients to be exact."""
    return isinstance(innermost(optimizer), optim.LBFGS)


def forget_last_move(optimizer: Optimizer) -> None:
    """Keep L-BFGS from pairing its last move with the next gradient, once the point or the function has changed."""
    for state in innermost(optimizer).state.values():
        if "d" in state:
            state["d"] = torch.zeros_like(state["d"])


def flush_momenta(optimizer: Optimizer, weights: list[Tensor]) -> None:
    """Pruning leaves units without a gradient. Their momenta decay to subnormal numbers, which are slow on CPUs."""
    for state in (optimizer.state.get(w, {}) for w in weights):
        for momentum in (local(state.get(key)) for key in ("exp_avg", "momentum_buffer")):
            if (
                momentum is not None
                and not momentum.is_sparse
                and on_host(momentum)
                and momentum.dtype == torch.float32
            ):
                momentum.masked_fill_(momentum.abs() < TINY, 0)


def forget_spoiled_state(optimizer: Optimizer) -> None:
    """Restart the moments that a NaN batch has reached, which would spoil the weights again at the next step."""
    inner = innermost(optimizer)
    states = {p: [v for v in state.values() if isinstance(v, Tensor)] for p, state in inner.state.items()}
    states = {p: [v for v in own if v.is_floating_point() and has_values(v)] for p, own in states.items()}
    for p, moments in states.items():
        if all(gathered(_dense(v).sum()).isfinite() for v in moments):
            continue
        if isinstance(optimizer_of(inner, [p]), optim.Adagrad):  # it makes its state only once
            inner.state[p]["sum"].nan_to_num_(0.0, 0.0)
        else:
            del inner.state[p]


def _dense(moment: Tensor) -> Tensor:
    """A moment that can be summed. Those of low-bit optimizers have to be unpacked first."""
    part = local(moment)
    return (
        moment if type(part) is Tensor or not hasattr(part, "dequantize") else joined(part.dequantize().float(), moment)
    )


def groups_of(optimizer: Optimizer) -> dict[Tensor, dict[str, Any]]:
    """Each parameter's group."""
    return {p: group for group in optimizer.param_groups for p in group["params"]}


def rate(group: dict[str, Any]) -> Any:
    """The group's learning rate, which stays a tensor on a device. It is 1 for an optimizer that finds its own."""
    lr = 1.0 if group.get("lr") is None else group["lr"]
    return lr.detach().reshape(()) if isinstance(lr, Tensor) and not on_host(lr) else float(lr)
