"""The thresholds of a dense copy under one budget for all layers.

One cut through the scores leaves as many entries as a cubic budget allows. It favours small layers, and it empties
none, since a layer's threshold stays under a ceiling: the entry that the layer's floor reaches down to. Where an exact
selection would cost more than the rest of the step, the cut and the ceilings are tracked.

The rule's state has the "thresholds", the "ceilings" and the two tracks. They are small tensors on the first weight's
device, and change only in place.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.branchless import at_most, rounded, select
from torchprox._core.foreach import foreach
from torchprox._core.fusion import Pass
from torchprox._core.points import as_tensor, widen
from torchprox._weights.batches import entries, on_device_of, stacked
from torchprox._weights.budgets import floors
from torchprox._weights.rows import row_total
from torchprox._weights.shards import local, total
from torchprox.optim._rules import tracking
from torchprox.optim._rules.base import Rule
from torchprox.optim._rules.dense_copy import Copies

SIZE_POWER = -0.125  # scores are |z| size^power: a weight of a small layer carries more of the signal
MARGIN = 1 + 1e-6  # so that rounding cannot keep the entry that set the threshold
TRACKED_FROM = 1 << 15  # entries; among fewer, an exact selection costs next to nothing
TRACKS = "cut track", "ceiling track"

Cache = dict[str, Any]


@Pass
def _find_thresholds(thresholds: Tensor, cut: Tensor, scales: Tensor, ceilings: Tensor) -> None:
    thresholds.copy_(torch.minimum(MARGIN * cut / scales, ceilings))


def favour(w: Tensor) -> float:
    """What the magnitudes of a weight are multiplied by, to give its scores."""
    return max(w.numel(), 1) ** SIZE_POWER


def _vector(rule: Rule, values: Sequence[Any]) -> Tensor:
    like = widen(local(rule.weights[0]).new_empty(0))
    return torch.tensor(values, dtype=like.dtype, device="cpu").to(like.device)


def _prepare(rule: Rule, cache: Cache) -> None:
    """Put the state on the device, and beside it what does not change."""
    weights, state = rule.weights, rule.state
    least = floors(weights, rule.structure.nonzeros or 0)
    state.setdefault("thresholds", [0.0] * len(weights))
    state.setdefault("ceilings", [0.0 if 0 < n == w.numel() else math.inf for n, w in zip(least, weights, strict=True)])
    state |= {name: _vector(rule, state[name]) for name in ("thresholds", "ceilings", *TRACKS) if name in state}
    floored = {i: least[i] for i, w in enumerate(weights) if 0 < least[i] < w.numel()}
    found: Cache = {"entries": entries(weights), "favours": dict(enumerate(map(favour, weights))), "floored": floored}
    found |= {"cut": _vector(rule, [0.0]), "scales": _vector(rule, list(found["favours"].values()))}
    found |= {"floors": _vector(rule, list(floored.values())), "places": _vector(rule, list(floored)).long()}
    cache |= found  # at once, since Ctrl-C must not leave half of it


def recall_cuts(rule: Rule, copies: Copies, cache: Cache) -> None:
    """Give the copies the thresholds with which the weights were last shown."""
    if not cache:
        _prepare(rule, cache)
    copies.set_cuts(select(rule.has_landed, 0.0, rule.state["thresholds"]))


def stop_tracking(rule: Rule) -> None:
    """The scores may have jumped."""
    for name in TRACKS:
        rule.state.pop(name, None)


def _select_cut(copies: Copies, cache: Cache, count: Any) -> None:
    """A NaN must not outlast the weights that it came from."""
    cut, is_bound = cache["cut"], count < cache["entries"]
    found = copies.kth(cache["favours"], at_most(count + 1, cache["entries"]), cut)
    cut.fill_(select(is_bound & (found < math.inf), on_device_of(found, cut), 0.0))


def _exact_ceilings(rule: Rule, copies: Copies, cache: Cache) -> Tensor:
    ceilings = rule.state["ceilings"]
    found = [copies.kth({i: 1.0}, floor + 1, ceilings[i]) for i, floor in cache["floored"].items()]
    return torch.stack([as_tensor(value, ceilings) for value in found]).nan_to_num(math.inf, math.inf)


def _start_tracking(rule: Rule, copies: Copies, cache: Cache, count: Any) -> Tensor | None:
    """Returns the ceilings, if any layer has one."""
    _select_cut(copies, cache, count)
    norms = foreach("norm", [local(w) for w in copies.moved()])
    squares = stacked(total([widen(norm) ** 2], [w]) for norm, w in zip(norms, rule.weights, strict=True))
    sizes = (squares / _vector(rule, [max(w.numel(), 1) for w in rule.weights])).sqrt()
    spacing = 1 / (1 + rule.schedule.steps)  # the cut rises about in proportion to the time
    rule.state["cut track"] = tracking.started(cache["cut"], (sizes * cache["scales"]).mean(), spacing)
    if not cache["floored"]:
        return None
    ceilings = _exact_ceilings(rule, copies, cache)
    rule.state["ceiling track"] = tracking.started(ceilings.nan_to_num(0.0, 0.0), sizes.mean(), spacing)
    return ceilings


def _track_cut(rule: Rule, copies: Copies, cache: Cache, count: Any) -> None:
    track = rule.state["cut track"]
    probes = tracking.probes_of(track)
    counts = [copies.counts(i, probes[0], scale) for i, scale in cache["favours"].items()]
    wanted = count.to(track) if isinstance(count, Tensor) else float(count)
    cache["cut"].copy_(tracking.correct(track, probes, row_total(counts, rule.weights)[None], wanted))


def _tracked_ceilings(rule: Rule, copies: Copies, cache: Cache, is_due: Any) -> Tensor:
    """A ceiling moves far between two updates, and one that is too high empties its layer. So each looks twice."""

    def counts_above(probes: Tensor) -> Tensor:
        counts = {i: copies.counts(i, probes[j], 1.0) for j, i in enumerate(cache["floored"])}
        return on_device_of(stacked(row_total([own], [rule.weights[i]]) for i, own in counts.items()), probes)

    track, least = rule.state["ceiling track"], cache["floors"]
    probes = tracking.probes_of(track)
    probes = tracking.closer(probes, counts_above(probes), least)
    corrected, counts = track.clone(), counts_above(probes)
    ceilings = tracking.correct(corrected, probes, counts, least)
    track.copy_(select(is_due, corrected, track))
    return tracking.under_the_largest(ceilings, probes, counts, least)


def find_cuts(rule: Rule, copies: Copies, cache: Cache) -> None:
    """Give the copies the thresholds of the hidden weights. The ceilings change only every few steps."""
    state, final, is_due = rule.state, rule.structure.nonzeros or 0, rule.now % rule.schedule.stride == 0
    count = rounded(final + (cache["entries"] - final) * (1 - rule.tightness) ** 3)
    wants_ceilings = cache["floored"] and is_due is not False
    if copies.is_exact or cache["entries"] < TRACKED_FROM:
        stop_tracking(rule)
        _select_cut(copies, cache, count)
        ceilings = _exact_ceilings(rule, copies, cache) if wants_ceilings else None
    elif "cut track" in state:
        _track_cut(rule, copies, cache, count)
        ceilings = _tracked_ceilings(rule, copies, cache, is_due) if wants_ceilings else None
    else:
        ceilings = _start_tracking(rule, copies, cache, count)
    if ceilings is not None:
        old = state["ceilings"]
        old.copy_(select(is_due, old.index_copy(0, cache["places"], ceilings), old))
    _find_thresholds.with_numbers(state["thresholds"], cache["cut"], cache["scales"], state["ceilings"])
    recall_cuts(rule, copies, cache)
