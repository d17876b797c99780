"""What `ProximalDistance` puts in a checkpoint.

A distributed checkpoint is read into the `state_dict()` of a new optimizer, and has to have all of its names. So every
checkpoint names each tensor that any of the rules may come to hold. Before the first step, and on sharded weights,
those that are not held are blanks, which can be read into. Otherwise they are `ABSENT`, and take no room.
"""

from typing import Any

import torch
from torch import Tensor

from torchprox._weights.saliency import Memory
from torchprox._weights.shards import is_sharded, local
from torchprox.optim._checkpoints import ABSENT
from torchprox.optim._rules.choice import RULES
from torchprox.optim._rules.pair import Pair
from torchprox.optim._rules.pairs import Pairs

KEYWORDS = ("pull", "anneal", "land", "refresh", "method")
RESTING = "resting"  # the name of a weight as it was before `eval()`; those of a pair's tensors start with its number


def _own(blanks: Memory) -> Memory:
    """Blanks with memory of their own."""
    return {key: value if local(value).is_contiguous() else value.clone() for key, value in blanks.items()}


def _laid_out(pair: Pair, held: Memory, has_blanks: bool) -> dict[tuple[Tensor, str], Any]:
    """A support has a mask or latent weights, never both, so they share the place of the mask."""
    tensors: dict[Any, Any] = (pair.blanks() if has_blanks else dict.fromkeys(pair.shapes, ABSENT)) | held
    for key, value in held.items():
        if value.shape != pair.shapes[key]:  # a basis under a shared budget
            tensors[key] = torch.nn.functional.pad(value, (0, pair.shapes[key][-1] - value.shape[-1]))
    for w in pair.constraint.weights if pair.home == "mask" and "latent" in pair.methods else ():
        latent = tensors.pop((w, "latent"))
        if (w, "latent") in held:
            tensors[w, "mask"] = latent
        elif has_blanks:
            tensors[w, "mask"] = tensors[w, "mask"].to(latent.dtype)
    return _own(tensors) if has_blanks else tensors


def _with_prefix(prefix: int | str, tensors: Memory) -> Memory:
    return {(w, f"{prefix}_{name}"): value for (w, name), value in tensors.items()}


def _without_prefix(prefix: int | str, tensors: Memory) -> Memory:
    start = f"{prefix}_"
    return {(w, name.removeprefix(start)): value for (w, name), value in tensors.items() if name.startswith(start)}


def saved(pairs: Pairs) -> tuple[dict[str, Any], Memory]:
    """JSON data, and the tensors that are held."""
    schedule, refitter = pairs.run.schedule, pairs.run.refitter
    progress: dict[str, Any] = {"steps": schedule.read_steps(), "landed": schedule.landed, "pairs": []}
    progress["keywords"] = {name: getattr(schedule, name) for name in KEYWORDS}
    progress["window"] = [refitter.window, refitter.wanted]
    tensors: Memory = {}
    for i, pair in enumerate(pairs):
        figures, held = pair.save()
        progress["pairs"].append(figures)
        tensors |= _with_prefix(i, held)
    return progress, tensors


def with_room(pairs: Pairs, steps: int, tensors: Memory) -> Memory:
    """The tensors of `saved`, and a place for each that is not held."""
    has_blanks = not steps or any(map(is_sharded, pairs.places))
    laid_out = {key: value for key, value in tensors.items() if key[1] == RESTING}
    for i, pair in enumerate(pairs):
        laid_out |= _with_prefix(i, _laid_out(pair, _without_prefix(i, tensors), has_blanks))
    return laid_out


def _of_pair(i: int, tensors: Memory) -> Memory:
    own = _without_prefix(i, tensors)
    return {
        (w, "latent"): value for (w, name), value in own.items() if name == "mask" and value.dtype != torch.bool
    } | own


def check_whole(progress: dict[str, Any], tensors: Memory) -> None:
    """Refuse a checkpoint that lacks a tensor which its header lists."""
    for i, figures in enumerate(progress["pairs"]):
        rules = [figures[role] for role in ("keeper", "rule") if role in figures and figures[role]["kind"] in RULES]
        wanted = {name for rule in rules for _, name in rule["held"]}
        if missing := wanted - {name for _, name in _of_pair(i, tensors)}:
            raise ValueError(
                f"state_dict lacks the tensors {sorted(missing)}; read a distributed checkpoint into what "
                "get_state_dict gives for a newly built optimizer"
            )


def load(pairs: Pairs, progress: dict[str, Any], tensors: Memory) -> None:
    """The inverse of `saved`, but for the schedule."""
    for i, (pair, figures) in enumerate(zip(pairs, progress["pairs"], strict=True)):
        pair.load(figures, _of_pair(i, tensors))
    pairs.run.refitter.window, pairs.run.refitter.wanted = progress["window"]
