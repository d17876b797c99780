"""Removing the units of a group that do no work."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core.points import promote
from torchprox._parameters.layers import CONVOLUTIONS, TRANSPOSED
from torchprox.compress._capture.batches import call, tensors_in
from torchprox.compress._coupling import Group, Member
from torchprox.compress._surgery import ALL_HEADS, HEADS, NORMS, cut, output_axis, resize, sizes_of

SAME = 0.6  # outputs that agree to eps to this power differ only by the order of their sums


def outputs_of(model: nn.Module, batch: Any) -> list[Tensor]:
    """The tensors that the model returns."""
    return tensors_in(call(model, batch))


def still_gives(model: nn.Module, batch: Any, reference: list[Tensor]) -> bool:
    """Whether the model runs, and has these outputs."""
    try:
        found = outputs_of(model, batch)
    except Exception:
        return False
    if [t.shape for t in found] != [t.shape for t in reference]:
        return False
    pairs = [(a, b) for a, b in zip(found, reference, strict=True) if not torch.equal(a, b)]
    return all(
        b.is_floating_point() and promote(a - b).norm() <= torch.finfo(b.dtype).eps ** SAME * promote(b).norm()
        for a, b in pairs
    )


@contextmanager
def on_trial(group: Group) -> Iterator[ExitStack]:
    """Changes to the group's modules are undone at the end, unless `pop_all` is called on what this gives."""
    modules = [member.module for member in (*group.writers, *group.passers, *group.readers)]
    with ExitStack() as undo:
        for module in [*modules, *([group.attention] if group.attention else [])]:
            for table in (vars(module), module._parameters, module._buffers):
                undo.callback(table.update, dict(table))
        yield undo


def _nonzero(member: Member, axis: int, count: int) -> Tensor:
    """The units that have a weight other than zero in this module."""
    weight = member.module.weight.movedim(axis, 0)
    used = (weight.reshape(len(weight), -1) != 0).any(1).cpu()[member.places]
    return torch.zeros(count, dtype=torch.bool, device="cpu").index_fill_(0, member.units[used], True)


def idle_units(group: Group) -> tuple[Tensor, Tensor]:
    """The units that nothing reads, and those that may not depend on the input: by their rows, or by their gains."""
    read = torch.stack([_nonzero(m, 1 - output_axis(m.module), group.count) for m in group.readers]).any(0)
    written = torch.stack([_nonzero(m, output_axis(m.module), group.count) for m in group.writers]).any(0)
    norms = [m for m in group.passers if isinstance(m.module, NORMS) and m.module.weight is not None]
    if len(norms) >= len(group.writers):
        written &= torch.stack([_nonzero(m, 0, group.count) for m in norms]).any(0)
    return ~read, ~written


def _levels(model: nn.Module, batch: Any, group: Group) -> list[tuple[Tensor, Tensor]]:
    """For each reader, the lowest and the highest value of each of its `places`."""
    seen: dict[nn.Module, list[Tensor]] = {member.module: [] for member in group.readers}

    def note(layer: Any, args: tuple) -> None:
        x = args[0].movedim(1 - layer.weight.ndim, 0)
        seen[layer] += x.reshape(len(x), -1).aminmax(dim=1)

    with ExitStack() as hooks:
        for layer in seen:
            hooks.enter_context(layer.register_forward_pre_hook(note))
        call(model, batch)
    ranges = [
        torch.stack(seen[m.module])[:, m.places] if seen[m.module] else m.places[None] * torch.nan
        for m in group.readers
    ]
    return [(values.amin(0), values.amax(0)) for values in ranges]


def _has_edges(layer: Any) -> bool:
    """Whether a constant input gives an output that is not constant, so that no bias can stand for it."""
    pads = (
        isinstance(layer, CONVOLUTIONS)
        and layer.padding_mode == "zeros"
        and any(layer._reversed_padding_repeated_twice)
    )
    return pads or isinstance(layer, TRANSPOSED)


def _fold(member: Member, level: Tensor, going: Tensor, heir: int | None) -> None:
    """Add what the going units give a reader to its bias, or to the kernels of the constant unit `heir`."""
    layer, chosen = member.module, going[member.units]
    weight = layer.weight.detach().clone()
    columns = weight.movedim(1 - output_axis(layer), 0)
    if not level[chosen].any():
        return
    given = torch.tensordot(promote(level[chosen]), promote(columns[member.places[chosen]]), 1)
    if heir is not None and _has_edges(layer):
        at = int((member.units == heir).nonzero()[0])
        columns[member.places[at]] += given / level[at]
        layer.weight = nn.Parameter(weight, layer.weight.requires_grad)
        return
    bias = given.reshape(len(given), -1).sum(1) + (0 if layer.bias is None else layer.bias)
    layer.bias = None
    resize(layer, "bias", bias)


def remove(group: Group, going: Tensor) -> None:
    """Cut these units out of every member."""
    for members, outputs in ((group.writers + group.passers, True), (group.readers, False)):
        for member in members:
            cut(member.module, outputs, member.places[going[member.units]])
    for key, size in sizes_of(group.attention).items() if group.attention else ():
        if key in HEADS + ALL_HEADS:
            setattr(group.attention, key, size // group.count * int((~going).sum()))


def remove_idle(model: nn.Module, batch: Any, group: Group, reference: list[Tensor]) -> bool:
    """Remove the group's idle units if the outputs then stay the same. One unit always stays."""
    unread, constant = idle_units(group)
    constant &= ~unread
    levels = _levels(model, batch, group) if constant.any() else []
    heirs, heir = constant.clone(), None
    for member, (low, high) in zip(group.readers, levels, strict=False):
        rounding = 16 * torch.finfo(low.dtype).eps * high.abs()
        constant[member.units[~(high - low <= rounding).cpu()]] = False
    edged = [(m, (low != 0).cpu()) for m, (low, _) in zip(group.readers, levels, strict=False) if _has_edges(m.module)]
    edged = [(m, lit) for m, lit in edged if (lit & constant[m.units]).any()]
    for member, lit in edged:
        heirs &= constant & torch.zeros_like(heirs).index_fill_(0, member.units[lit], True)
    if edged and heirs.any():
        sizes = torch.zeros(group.count, device="cpu").index_add_(
            0, edged[0][0].units, levels[group.readers.index(edged[0][0])][0].abs().float().cpu()
        )
        constant[heir := int((sizes * heirs).argmax())] = False
    for member, lit in edged if heir is None else ():
        constant[member.units[lit]] = False
    going = unread | constant
    going[0] &= not going.all()
    if not going.any():
        return False
    with on_trial(group) as undo:
        for member, (level, _) in zip(group.readers, levels, strict=False):
            _fold(member, level, constant & going, heir)
        remove(group, going)
        if kept := still_gives(model, batch, reference):
            undo.pop_all()
    return kept
