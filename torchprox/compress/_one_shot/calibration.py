"""The moments of one weight after another, in the model as it is compressed so far."""

import warnings
from typing import Any

import torch
from torch import Tensor

from torchprox._core.iterate import user_level
from torchprox._core.points import promote
from torchprox._weights.capture.padding import Padding
from torchprox._weights.capture.replay import Stream, paired_rows
from torchprox._weights.capture.trace import Trace
from torchprox._weights.team import Team
from torchprox.compress._one_shot.moments import Moments
from torchprox.compress._one_shot.targets import Target, Targets


def _agreed_order(flow: Trace, targets: Targets, team: Team) -> list[Target]:
    """The targets in the order in which rank 0 uses them. Those that its sample did not reach come last."""
    places = {weight: place for place, weight in enumerate(targets)}
    own = torch.tensor([places[weight] for weight in flow.sites | targets], device="cpu")
    listed = list(targets.values())
    return [listed[place] for place in team.first(own).tolist()]


class Calibration:
    """Ask for the targets in `order`. If skipping finished calls goes wrong, every run is made in full."""

    def __init__(self, flow: Trace, targets: Targets, batches: list[Any], team: Team) -> None:
        self.flow, self.batches, self.team = flow, batches, team
        self.order = _agreed_order(flow, targets, team)
        self.paddings = [Padding(flow.model, batch) for batch in batches]
        if any(target.weight is not weight for target, weight in zip(self.order, flow.sites, strict=False)):
            self.streams = [Stream(flow, dense=False, skips=False)]
        else:
            self.streams = [Stream(flow, dense=False)] + ([] if flow.routes else [Stream(flow, dense=True)])

    def _empty(self, target: Target, groups: int, bias: Tensor | None) -> list[Moments]:
        mover = self.flow.mover
        is_free = bias is not None and bias is target.bias and target.row_bias is None
        values = None if bias is None else mover.values(bias)
        weights = (promote(matrix).flatten(1).unflatten(0, (groups, -1)) for matrix in target.matrices(mover))
        return [Moments(weight.clone(), values, is_free) for weight in weights]

    def _gather(self, target: Target) -> list[Moments]:
        moments: list[Moments] = []
        self.flow.mover.copies.clear()
        streams = self.streams if target.weight in self.flow.sites else self.streams[:1]
        for stream in streams:
            stream.to_stage(target.weight)
        for index, (batch, padding) in enumerate(zip(self.batches, self.paddings, strict=True)):
            own, *dense = (stream.observe(index, batch) for stream in streams)
            paired = dense[0] if dense and len({id(seen.use.bias) for seen in own}) == 1 else []
            for seen, rows in zip(own, paired_rows(own, paired, padding), strict=True):
                use, has_one_bias = seen.use, paired or len(own) == 1
                moments = moments or self._empty(target, use.groups, use.bias if has_one_bias else None)
                if use.indices is not None:
                    moments[0].add_lookups(padding.rows(use.indices[..., None]))
                for piece, (x, y) in enumerate(rows):  # fused experts give one piece each
                    moments[piece % len(moments)].add(x, y)
        return moments or self._empty(target, target.groups, None)

    def _own_moments(self, target: Target) -> list[Moments]:
        if not self.streams[0].order:
            return self._gather(target)
        try:
            moments = self._gather(target)
            if all(part.is_finite() for part in moments):
                return moments
            cause = "it read the output of a call that was skipped"
        except Exception as error:  # the model's code may fail in any way on a skipped call
            cause = f"{type(error).__name__}: {error}"
        self.streams = [Stream(self.flow, dense=False, skips=False)]
        moments = self._gather(target)  # this raises the error again, if it is the model's own
        if all(part.is_finite() for part in moments):
            warnings.warn(
                f"the model cannot be resumed from stored outputs ({cause}). From {target.name} on, each layer takes a "
                "whole pass, which is slower, and does not make up for the losses of earlier layers",
                stacklevel=user_level(),
            )
        return moments

    def moments(self, target: Target) -> list[Moments]:
        """Those of each of the target's matrices, summed over the ranks."""
        moments = self._own_moments(target)
        for part in moments:
            part.join(self.team)
        if not all(part.is_finite() for part in moments):
            raise ValueError(f"the inputs of {target.name} must be finite, got NaN or inf; try the model in float32")
        return moments
