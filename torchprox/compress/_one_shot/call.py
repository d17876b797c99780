"""Compressing a trained model from a few batches, one layer after another."""

import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from torchprox._core import checks
from torchprox._core.iterate import user_level
from torchprox._weights.capture.batches import check_batch, evaluating, map_tensors
from torchprox._weights.capture.mover import DeviceMover
from torchprox._weights.capture.watcher import watched
from torchprox._weights.layers import named_layers
from torchprox._weights.offload import held_still
from torchprox._weights.team import Team, whole_team
from torchprox.compress._one_shot.report import Report
from torchprox.compress._one_shot.run import Compression
from torchprox.compress._one_shot.targets import Targets, constraints_in
from torchprox.compress._one_shot.undo import whole_or_not_at_all


def listed_batches(batches: Iterable[Any]) -> list[Any]:
    """The user's batches, checked."""
    if isinstance(batches, (Tensor, Mapping)):
        batches = [batches]
    if not isinstance(batches, (list, tuple)):  # a loader may fill one buffer again and again
        batches = [map_tensors(Tensor.clone, batch) for batch in batches]
    if not batches:
        raise ValueError("batches must hold at least one batch, got none")
    return [check_batch(batch, "each of batches") for batch in batches]


def one_shot(
    model: nn.Module,
    batches: Iterable[Any],
    constraints: Any,
    *,
    device: torch.device | str | None = None,
    progress: bool | None = None,
    distributed: bool = True,
) -> Report:
    """Put a trained model's layers in their sets, in place and without training.

    In the order in which the model uses them, each weight solves min ‖X̂Wᵀ + b − Y‖ over its set. X̂ are its inputs in
    the model as compressed so far, and Y its outputs in the dense model, plus what the residual stream that they are
    added to has lost. The bias is refitted too. An error or Ctrl-C leaves the model as it was.

    Args:
        model: Any module. It runs in eval mode, and gets its own mode back.
        batches: Inputs of the model, each a tensor, a tuple of arguments or a dict of keywords, without labels. The
            positions that an `attention_mask` or a `key_padding_mask` marks as padding are left out.
        constraints: Pairs of layers and a set, or a list of sets, as `optim.ProximalDistance` takes them.
        device: Where to compute. The model stays where it is, and only the weights in use are copied there.
        progress: Show a progress bar. By default it shows only on a terminal or in a notebook.
        distributed: Under `torch.distributed`, every rank has to call this with the same model and with batches of its
            own, and all end with the same weights. False lets a rank work alone.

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
    team = whole_team() if checks.flag(distributed, "distributed") else Team()
    if isinstance(model, DistributedDataParallel):  # its own collectives would not line up between the ranks
        model = model.module
    mover = DeviceMover(model, None if device is None else torch.empty(0, device=device).device)
    if mover.sharded:
        raise ValueError("the model is sharded, and each rank needs the whole of it; call one_shot before sharding it")
    targets, listed = Targets(model, constraints_in(constraints), mover), listed_batches(batches)
    report = Report(untouched=targets.untouched())
    bar = tqdm(total=len(targets), desc="one_shot", leave=False, disable=None if progress is None else not progress)

    def add_row(row: dict[str, Any]) -> None:
        report.append(row)
        bar.update()

    with (
        evaluating(model),
        held_still(model),
        watched(model),
        bar,
        whole_or_not_at_all(model, mover.offloaded) as journal,
    ):
        run = Compression(model, targets, listed, mover, team)
        run.before_change = journal.note
        run.fit_all(run.choose_candidate(), add_row)
    if unused := [row["name"] for row in report if not row["rows"]]:
        warnings.warn(
            f"the batches never reach {', '.join(unused)}, so only the weights' sizes counted", stacklevel=user_level()
        )
    return report
