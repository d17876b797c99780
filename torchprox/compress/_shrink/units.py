"""Removing the units that do no work for any input."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchprox._core.points import promote
from torchprox.compress._shrink.coupling import Coupling, Group
from torchprox.compress._shrink.flow.layers import Side, kernel_of
from torchprox.compress._shrink.flow.tracer import RETURNED
from torchprox.compress._shrink.surgery import cut_inputs, cut_outputs, resize, scale_heads, set_kernel
from torchprox.compress._shrink.trials import are_same, kind_of, make_changes, on_trial

LEAST_HEIR = 0.1  # of the largest constant, that a channel needs in order to stand for the others
UNSHOWN = "on the way to the next layer their constant comes to depend on the input, as by padding, a mask or a sum"
FIXED_WIDTH = "the model's code relies on their number"


def _in_groups(side: Side) -> Tensor:
    """A layer's weight as (groups, outputs, inputs, positions)."""
    return kernel_of(side.module).unflatten(0, (getattr(side.module, "groups", 1), -1))


def _is_read(side: Side) -> np.ndarray:
    return _in_groups(side).any(3).any(1).flatten().cpu().numpy()


def _is_lit(side: Side) -> np.ndarray:
    """The inputs that add a constant to the layer's outputs."""
    return _is_read(side) & (np.nan_to_num(side.values) != 0)


def _heirs(side: Side, going: np.ndarray) -> dict[int, int]:
    """For each group of a layer with edges that loses a constant input: the one that stays to stand for the others."""
    groups = getattr(side.module, "groups", 1)
    sizes, leaves = np.abs(np.nan_to_num(side.values)).reshape(groups, -1), going[side.ids].reshape(groups, -1)
    losing = np.flatnonzero((_is_lit(side).reshape(groups, -1) & leaves).any(1))
    ranks = np.where(leaves, LEAST_HEIR * sizes, sizes)
    return {int(group): int(ranks[group].argmax()) for group in losing}


def idle_units(coupling: Coupling) -> np.ndarray:
    """The units that each of their readers ignores or sees as a constant. Every layer keeps one."""
    going = np.zeros(coupling.count, dtype=bool)
    for group in coupling.groups:
        going[group.units] = True
    for side in coupling.inputs.values():
        going[side.ids[_is_read(side) & np.isnan(side.values)]] = False
    for side in (side for side in coupling.inputs.values() if side.has_edges):
        for part, heir in _heirs(side, going).items():
            going[side.ids.reshape(getattr(side.module, "groups", 1), -1)[part, heir]] = False
    for side in coupling.writers.values():
        going[side.ids[0]] &= not going[side.ids].all()
    return going


def _fold(side: Side, going: np.ndarray) -> None:
    """Add what the going inputs give a layer to its bias, or to the kernels of their heirs."""
    layer, leaving = side.module, going[side.ids] & _is_lit(side)
    if not leaving.any():
        return
    weight = promote(_in_groups(side)).clone()
    levels, amounts = (
        torch.from_numpy(values).to(weight).view(len(weight), -1)
        for values in (side.values, np.where(leaving, side.values, 0.0))
    )
    given = torch.einsum("goip,gi->gop", weight, amounts)
    if not side.has_edges:
        bias = given.sum(2).flatten() + (0 if layer.bias is None else layer.bias)
        layer.bias = None
        resize(layer, "bias", bias)
        return
    for group in np.flatnonzero(leaving.reshape(len(weight), -1).any(1)).tolist():
        staying = torch.from_numpy(~going[side.ids]).to(weight.device).view(len(weight), -1)[group]
        heir = (levels[group].nan_to_num().abs() * staying).argmax()
        weight[group, :, heir] += given[group] / levels[group, heir]
    set_kernel(layer, weight.flatten(0, 1))


class Removal:
    """Removes idle units from a model in place. `failed` has the writers of the groups that the check refused."""

    def __init__(self, model: nn.Module, batch: Any, same_path: bool) -> None:
        self.model, self.batch, self.same_path = model, batch, same_path
        self.coupling = Coupling(model, batch, same_path)
        self.reference, self.facts = self.coupling.outputs, self.coupling.facts
        self.names = {module: name for name, module in model.named_modules()}
        self.failed: set[nn.Module] = set()

    def _checked(self) -> Coupling | None:
        """The changed model's coupling, if its code has done the same with the narrower tensors."""
        try:
            coupling = Coupling(self.model, self.batch, self.same_path)
        except Exception:
            return None
        return coupling if coupling.facts <= self.facts and are_same(coupling.outputs, self.reference) else None

    def _round(self) -> bool:
        """Returns whether a unit has gone."""
        before, idle = self.coupling, idle_units(self.coupling)
        gone = np.zeros_like(idle)

        def attempt(groups: list[Group]) -> bool:
            going = np.zeros_like(idle)
            for group in groups:
                going[group.units] = idle[group.units]
            with on_trial([*before.inputs, *before.writers, *before.heads]) as undo:
                _remove(before, gone, going)
                if (after := self._checked()) is not None:
                    undo.pop_all()
                    self.coupling, gone[going] = after, True
            return after is not None

        groups = [g for g in before.groups if idle[g.units].any() and g.writers[0].module not in self.failed]
        refused = make_changes(groups, attempt, lambda group: kind_of(self.names[group.writers[0].module]))
        self.failed |= {group.writers[0].module for group in refused}
        return bool(gone.any())

    def run(self) -> None:
        """Removing units can leave others idle."""
        while self._round():
            pass

    def left_alone(self) -> dict[str, list[str]]:
        """For each reason, the modules that keep channels which look idle."""
        coupling, found = self.coupling, defaultdict(list)
        is_read, varies = np.zeros((2, coupling.count), dtype=bool)
        has_reader = np.zeros_like(is_read)
        for side in coupling.inputs.values():
            has_reader[side.ids] = True
            is_read[side.ids[_is_read(side)]] = True
            varies[side.ids[_is_read(side) & np.isnan(side.values)]] = True
        is_written = np.zeros_like(is_read)
        for side in (side for module, side in coupling.writers.items() if module in coupling.inputs):
            is_written[side.ids[np.isnan(side.values)]] = True
        for module in (module for module in coupling.writers if module in coupling.inputs):
            ids = coupling.writers[module].ids
            suspects = ids[~is_written[ids] | (has_reader & ~is_read)[ids]]
            reasons = {coupling.reasons[index] for index in coupling.pinned[suspects]} - {None, RETURNED}
            if module in self.failed:
                reasons.add(FIXED_WIDTH)
            elif (varies[suspects] & (coupling.pinned[suspects] == 0)).any():
                reasons.add(UNSHOWN)
            for reason in sorted(map(str, reasons))[:1]:
                found[reason].append(self.names[module])
        return found


def _remaining(side: Side, gone: np.ndarray) -> Side:
    stays = ~gone[side.ids]
    return Side(side.module, side.ids[stays], side.values[stays], side.has_edges)


def _remove(coupling: Coupling, gone: np.ndarray, going: np.ndarray) -> None:
    """Cut the going units out of every module. Those that are `gone` have been cut since the coupling was found."""
    for side in (_remaining(side, gone) for side in coupling.inputs.values() if going[side.ids].any()):
        _fold(side, going)
        cut_inputs(side.module, ~going[side.ids])
    for side in (_remaining(side, gone) for side in coupling.writers.values() if going[side.ids].any()):
        cut_outputs(side.module, ~going[side.ids])
    for module, heads in coupling.heads.items():
        if going[heads].any():
            scale_heads(module, int((~gone & ~going)[heads].sum()), int((~gone[heads]).sum()))
