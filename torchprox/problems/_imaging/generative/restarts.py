"""Descent on many small problems as one batch, with restarts. Each keeps its best point, and ends on its own."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchprox.linalg._autograd import leaf_of, recorded
from torchprox.problems._imaging.generative.split_ialm import AdamVariable

WINDOW = 25  # passes over which a gain is measured
SETTLED_FROM = 0.9  # the share of a schedule after which steps are short enough for a plateau to mean a minimum
PLATEAU = 50  # a plateau may still gain this many times the tolerance in a window
CANCELLING = 0.5  # the heading below which steps go to and fro, and are not merely too short

Residual = Callable[[dict[str, Tensor], Tensor], tuple[Tensor, Tensor]]
"""The blocks' values and their rows ↦ the points and their residuals."""

Loss = Callable[[Tensor, Tensor, float], dict[str, Tensor]]
"""Residuals, their rows and the progress ↦ the `value`, its gradient `w`, the first-order `gap` of that, the `misfit`,
the `unit` of the figures, and `enough`, which is true where the misfit needs no more work."""


@dataclass
class Search:
    """Row i stands for problem i mod `count`. With `aligned`, a pass takes the same rows of one restart every time.

    A problem's error is its first-order gain. That does not vanish at a kink, so late in the schedule the gain of the
    last passes may stand for it, if the steps cancel or the misfit is low enough. With `eager`, low enough is the end.
    """

    residual: Residual
    loss: Loss
    blocks: dict[str, AdamVariable]
    count: int
    chunk: int
    aligned: bool
    eager: bool = True
    best: dict[str, Tensor] = field(default_factory=dict)

    def _pass(self, at: slice, rows: Tensor, progress: float) -> dict[str, Tensor]:
        def forward() -> tuple[dict[str, Tensor], tuple[Tensor, Tensor]]:
            leaves = {name: leaf_of(block.value[at]) for name, block in self.blocks.items()}
            return leaves, self.residual(leaves, rows[at])

        leaves, (x, r) = recorded(forward)
        found = self.loss(r.detach(), rows[at], progress) | {"x": x.detach()}
        grads = torch.autograd.grad(r, list(leaves.values()), found.pop("w"), allow_unused=True, materialize_grads=True)
        return found | {f"gradient {name}": grad for name, grad in zip(leaves, grads, strict=True)}

    def _advance(self, rows: Tensor, progress: float, share: float) -> dict[str, Tensor]:
        """The figures of every row, which then takes its step."""
        span = self.count if self.aligned else len(rows)
        starts = [
            (i + j, min(i + j + self.chunk, i + span))
            for i in range(0, len(rows), span)
            for j in range(0, span, self.chunk)
        ]
        parts = [self._pass(slice(*ends), rows, progress) for ends in starts]
        found = parts[0] if len(parts) == 1 else {key: torch.cat([part[key] for part in parts]) for key in parts[0]}
        for name, block in self.blocks.items():
            found[name], found["value"] = block.value, found["value"] + block.penalty()
            found["gap"] = found["gap"] + block.step(found.pop(f"gradient {name}"), share)
        found["heading"] = torch.stack([block.heading() for block in self.blocks.values()]).amax(0)
        found["value"] = found["value"].nan_to_num(math.inf, math.inf)
        found["error"] = found.pop("gap").minimum(found["value"].abs()) / found["unit"]
        return found

    def _update(self, found: dict[str, Tensor], live: Tensor, going: Tensor, afresh: bool) -> None:
        """Take each going problem's best row, if that beats its best so far."""
        at = found["value"].view(-1, len(live)).argmin(0) * len(live) + torch.arange(len(live), device=live.device)
        found = {name: t[at] for name, t in found.items()}
        self.best = self.best or found
        better = going[live] & (afresh | (found["value"] <= self.best["value"][live]))
        for name, t in found.items():
            mask = better.view(-1, *[1] * (t.ndim - 1)) | (name == "heading")
            self.best[name] = self.best[name].index_copy(0, live, t.where(mask, self.best[name][live]))

    def passes(self, schedule: Iterator[tuple[float, float, bool]], tol: float) -> Iterator[Tensor]:
        """Each problem's error after each pass. A schedule gives the progress, the share of the first step length, and
        whether the loss has changed so that earlier values do not count."""
        like = next(iter(self.blocks.values())).value
        rows, errors = torch.arange(len(like), device="cpu"), like.new_full((self.count,), math.inf)
        live, values = torch.arange(self.count, device=like.device), deque[Tensor](maxlen=WINDOW + 1)
        for progress, share, afresh in schedule:
            going = errors > tol
            self._update(self._advance(rows, progress, share), live, going, afresh)
            best = self.best
            values.append(best["value"])
            error = best["error"].where(~(best["enough"] & self.eager), 0.0)
            if progress >= SETTLED_FROM and len(values) > WINDOW:
                gain = (values[0] - values[-1]).abs() / (PLATEAU * best["unit"])
                error = error.minimum(gain.where(best["enough"] | (best["heading"] <= CANCELLING), math.inf))
            errors = error.nan_to_num(0.0, math.inf).where(going, errors)
            yield errors
            if not self.aligned:
                staying = (errors[live] > tol).cpu()
                if 0 < staying.sum() < len(live):
                    kept = staying.repeat(len(rows) // len(live))
                    rows, live = rows[kept], live[staying.to(live.device)]
                    for block in self.blocks.values():
                        block.keep(kept.to(live.device))
