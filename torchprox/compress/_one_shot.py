"""Compressing a trained model from a few batches, one layer after another."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from torchprox import sets
from torchprox._core.points import promote
from torchprox._parameters.constraint import Constraint
from torchprox._parameters.fitting import Layout, fitted, is_scale_free, low_rank_factors
from torchprox._parameters.layers import named_layers, swap_axes
from torchprox.compress._budgets import Spreads, shares
from torchprox.compress._capture.batches import check_batch, evaluating
from torchprox.compress._capture.replay import Stream, paired_rows
from torchprox.compress._capture.trace import Trace, trace
from torchprox.compress._capture.watcher import Ferry
from torchprox.compress._codecs import FACTORS, product
from torchprox.compress._moments import Moments
from torchprox.compress._report import Report
from torchprox.compress._targets import Target, add_term, targets_of

SURVEYED = 8  # one batch in so many is enough to share a budget, which needs only the size of each input


class _Calibration:
    """The moments of one weight after another. If skipping finished calls goes wrong, every run is made in full."""

    def __init__(self, flow: Trace, batches: list[Any], device: torch.device | None) -> None:
        self.flow, self.batches, self.device = flow, batches, device
        self.streams = [Stream(flow, False)] + ([] if flow.routes else [Stream(flow, True)])

    def _gather(self, target: Target) -> Moments:
        def empty(groups: int, bias: Tensor | None) -> Moments:
            weight = promote(target.seen.to(self.device)).flatten(1).unflatten(0, (groups, -1)).clone()
            return Moments(weight, bias, bias is not None and bias is target.bias and target.row_bias is None)

        moments, self.flow.ferry.copies = None, {}
        site = self.flow.sites.get(target.weight)
        streams = self.streams if site is not None else self.streams[:1]
        for stream in streams:
            stream.to_stage(target.weight)
        for index, batch in enumerate(self.batches):
            own, *dense = (stream.observe(index, batch) for stream in streams)
            paired = dense[0] if dense and len({id(use.bias) for use, *_ in own}) == 1 else []
            for (use, *_), rows in zip(own, paired_rows(own, paired), strict=True):
                moments = moments or empty(use.groups, use.bias if paired or len(own) == 1 else None)
                for x, y in rows:
                    moments.add(x, y)
        return moments or empty(1, None)

    def moments(self, target: Target) -> Moments:
        try:
            if (moments := self._gather(target)).is_finite():
                return moments
        except Exception:
            if not self.streams[0].order:
                raise
        if not self.streams[0].order:
            raise ValueError(f"the inputs of {target.name} must be finite, got NaN or inf; try the model in float32")
        self.streams = [Stream(self.flow, False, skips=False)]
        return self.moments(target)


def _share(shared: list[Constraint], targets: dict[Tensor, Target], survey: Spreads, batches: list[Any]) -> None:
    with survey.installed():
        for batch in batches[::SURVEYED] if shared else ():
            survey.run(batch)
    for constraint in shared:
        own = [targets[weight] for weight in constraint.weights]
        parts = shares(constraint, [target.seen for target in own], survey.squares)
        for target, part, swap in zip(own, parts, constraint.swaps, strict=True):
            add_term(target, part, target.swap if isinstance(part, (sets.Sparse, sets.Rank)) else swap)


def _assign(changes: list[tuple[Tensor, Tensor]]) -> None:
    """Make all of the changes, even if Ctrl-C comes between two."""
    try:
        for tensor, value in changes:
            tensor.copy_(value.to(tensor.device))
    except KeyboardInterrupt:
        _assign(changes)
        raise


def _compress(target: Target, moments: Moments) -> dict[str, Any]:
    terms, factors = target.terms, None
    layout = Layout(target.seen.shape, target.weight.dtype, len(moments.weight))
    if len(terms) == len(moments.weight) == 1 and isinstance(terms[0], sets.Rank):
        factors = low_rank_factors(moments.problem(equilibrate=True), terms[0].rank, layout)
        weight = product(*factors, layout.dtype).view(layout.seen)
    else:
        weight = fitted(moments.problem(is_scale_free(terms)), terms, layout)
    if not weight.isfinite().all() or (terms[1:] and not all(term.contains_parameters([weight]) for term in terms)):
        raise ValueError(f"no weight was found for {target.name} that lies in {' and '.join(map(repr, terms))}")
    matrix = weight.to(moments.weight).reshape(moments.weight.shape)
    changes = [(target.weight, swap_axes(weight, target.swap))]
    if moments.free and target.bias is not None:
        changes.append((target.bias, moments.best_bias(matrix)))
    if target.row_bias is not None:
        changes.append((target.row_bias, target.row_bias * weight.flatten(1).any(1).to(target.row_bias.device)))
    _assign(changes)
    if factors is not None and (not target.swap or weight.ndim == 2):
        FACTORS[target.weight] = tuple(f.cpu() for f in ((factors[1].T, factors[0].T) if target.swap else factors))
    figures = {"rows": moments.count, "density": int(weight.count_nonzero()) / weight.numel()}
    error = moments.error(matrix) if moments.count else None
    return {"name": target.name, "shape": tuple(target.weight.shape), **figures, "error": error}


def one_shot(
    model: nn.Module,
    batches: Iterable[Any],
    constraints: Any,
    *,
    device: torch.device | str | None = None,
    progress: bool = True,
) -> Report:
    """Put a trained model's layers in their sets, in place and without training.

    In the order in which the model uses them, each weight solves min ‖X̂Wᵀ + b − Y‖ over its set. X̂ are its inputs in
    the model as compressed so far, and Y its outputs in the dense model, plus what the residual stream that they are
    added to has lost. The bias is refitted too. An error or Ctrl-C leaves each layer either finished or as it was.

    Args:
        model: Any module. It runs in eval mode, and gets its own mode back.
        batches: Inputs of the model, each a tensor, a tuple of arguments or a dict of keywords, without labels.
        constraints: Pairs of layers and a set, or a list of sets, as `optim.ProximalDistance` takes them.
        device: Where to compute. The model stays where it is, and only the weights in use are copied there.
        progress: Show a progress bar.

    Returns:
        A `Report`, which prints as a table.

    Examples:
        >>> model = torch.nn.Sequential(torch.nn.Linear(8, 16), torch.nn.ReLU(), torch.nn.Linear(16, 4))
        >>> report = tp.compress.one_shot(model, [torch.randn(64, 8)], [(model, tp.sets.NM(2, 4))], progress=False)
        >>> [row["density"] for row in report]
        [0.5, 0.5]
    """
    from tqdm.auto import tqdm

    named_layers(model)
    targets, shared = targets_of(model, constraints)
    listed = [batches] if isinstance(batches, (Tensor, Mapping)) else list(batches)
    if not [check_batch(batch, "each of batches") for batch in listed]:
        raise ValueError("batches must hold at least one batch, got none")
    place = None if device is None else torch.empty(0, device=device).device
    report, ferry = Report(), Ferry(model, place)
    with evaluating(model), tqdm(total=len(targets), desc="one_shot", leave=False, disable=not progress) as bar:
        flow = trace(model, targets, listed[0], ferry)
        _share(shared, targets, Spreads(model, targets, ferry), listed)
        calibration = _Calibration(flow, listed, place)
        for target in (targets[weight] for weight in flow.sites | targets):
            report.append(_compress(target, calibration.moments(target)))
            bar.update()
        for constraint in shared:
            if not isinstance(constraint.space, (sets.SupportSet, sets.RankBudget)) or not constraint.holds():
                _assign(list(zip(constraint.weights, constraint.project(constraint.weights), strict=True)))
    if unused := [row["name"] for row in report if not row["rows"]]:
        warnings.warn(f"the batches never reach {', '.join(unused)}, so only the weights' sizes counted", stacklevel=2)
    return report
