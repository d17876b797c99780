"""A step that lets each layer mend what the others have lost.

A refit makes up only for its own layer's loss. What the other layers lose shows in the gradient, so a Newton step on
the kept weights mends it. The curvature is too rough to give the length of that step, which is therefore tied to how
far the projection has just moved the weights.
"""

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox._core.points import promote
from torchprox._parameters.loss_curves import loss_of
from torchprox._parameters.saliency import is_plain
from torchprox._parameters.shards import gathered
from torchprox.optim._curvature.problem import Gathered, Problem
from torchprox.solvers._methods.continuation import refit

LENGTH = 0.9  # of the step, over that of the projection, both in the metric of the loss
DAMPING = 1.0  # added to the unit diagonal, since the gradient is that of a few batches
STEPS = 12  # of conjugate gradients


def momentum_of(tensor: Tensor | None, optimizer: Optimizer) -> Tensor | None:
    """The optimizer's running mean or sum of a tensor's gradients, in full. One batch's would be too noisy."""
    state = {} if tensor is None else optimizer.state.get(tensor, {})
    for value in map(state.get, ("exp_avg", "momentum_buffer")):
        if isinstance(value, Tensor) and tensor is not None and value.shape == tensor.shape and is_plain(value):
            return promote(gathered(value)).nan_to_num(0.0, 0.0, 0.0)
    return None


def newton_step(problem: Problem, full: Gathered, before: Tensor, gradient: Tensor, of_bias: Tensor | None) -> Tensor:
    """The step as a vector, followed by the squared lengths of the projection from `before` and of the step."""
    parts, count = problem.plan.cut(gradient), problem.plan.count
    if of_bias is not None:  # the bias follows the weight, so the inputs count without their means
        by_part = of_bias.view(-1, 1, parts.shape[1], 1).expand(-1, problem.plan.layout.blocks, -1, -1).flatten(0, 1)
        parts = parts - by_part * problem.means
    moves = problem.plan.cut(full.weight - before).chunk(count)
    steps, lengths = [], full.weight.new_zeros(2)
    for matrix, own, move in zip(problem.matrices(full), parts.chunk(count), moves, strict=True):
        fit, layout, outputs = matrix.fit, matrix.layout, matrix.outputs
        pull = layout.cut(-layout.whole(own / fit.scale).flatten(1) / outputs[:, None].square())
        gram = fit.gram + DAMPING * torch.eye(fit.gram.shape[1], device=pull.device)
        step = refit(gram, pull, torch.zeros_like(pull), fit.dense != 0, STEPS) / fit.scale
        steps.append(layout.whole(step))
        lengths += lengths.new_tensor([loss_of(change, fit, layout, outputs) for change in (move, step)])
    return torch.cat([problem.plan.site.assembled(steps).flatten(), lengths])


def scaled_steps(results: list[Tensor]) -> list[Tensor]:
    """The steps of all weights, from their `newton_step`, at their common length."""
    moved, size = sum(result[-2:].cpu() for result in results).tolist()  # type: ignore[union-attr]
    factor = LENGTH * (moved / size) ** 0.5 if 0 < size < torch.inf and 0 < moved < torch.inf else 0.0
    return [result[:-2].nan_to_num(0.0, 0.0, 0.0) * factor for result in results]
