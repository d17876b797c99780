"""What `ProximalDistance` puts in a checkpoint, in format 3."""

from typing import Any

from torch import Tensor

from torchprox._parameters.frameworks import is_called_from
from torchprox._parameters.saliency import Memory
from torchprox._parameters.shards import is_sharded, local
from torchprox.optim._base import DISTRIBUTED
from torchprox.optim._pair import Pair
from torchprox.optim._pairs import Pairs
from torchprox.sets._sparse import SupportSet

KEYWORDS = ("pull", "anneal", "land", "refresh", "method")
RECORDER = "curvature"  # the prefix of the recorder's tensors; that of a pair's is its number


def needs_fixed_layout(pairs: Pairs) -> bool:
    """A distributed checkpoint loads into a new optimizer's `state_dict()`, so all must have the same tensors."""
    return any(map(is_sharded, pairs.places)) or is_called_from(DISTRIBUTED)


def _padded(pair: Pair, held: Memory) -> Memory:
    """With blanks for all that the pair may come to hold.

    A support has a mask or latent weights, never both, so they share one place. That is also the layout of format 2.
    """
    tensors = pair.blanks() | held
    for w in pair.constraint.weights if isinstance(pair.constraint.space, SupportSet) else ():
        if (latent := tensors.pop((w, "latent"), None)) is not None:
            tensors[w, "mask"] = latent if (w, "latent") in held else tensors[w, "mask"].to(latent.dtype)
    return {key: value if local(value).is_contiguous() else value.clone() for key, value in tensors.items()}


def _with_prefix(prefix: int | str, tensors: Memory) -> Memory:
    return {(w, f"{prefix}_{name}"): value for (w, name), value in tensors.items()}


def _without_prefix(prefix: int | str, tensors: Memory) -> Memory:
    start = f"{prefix}_"
    return {(w, name.removeprefix(start)): value for (w, name), value in tensors.items() if name.startswith(start)}


def saved(pairs: Pairs, padded: bool) -> tuple[dict[str, Any], Memory]:
    """JSON data, and tensors."""
    schedule, recorder = pairs.run.schedule, pairs.run.recorder
    progress: dict[str, Any] = {"steps": schedule.read_steps(), "landed": schedule.landed, "pairs": []}
    progress |= {
        "keywords": {name: getattr(schedule, name) for name in KEYWORDS},
        "recorder": recorder.save(pairs.places),
    }
    blanks = recorder.blanks() if padded else {}
    tensors = _with_prefix(RECORDER, blanks | recorder.memory)
    for i, pair in enumerate(pairs):
        figures, held = pair.save()
        progress["pairs"].append(figures)
        tensors |= _with_prefix(i, _padded(pair, held) if padded else held)
    return progress, tensors


def load(pairs: Pairs, parameters: list[Tensor], progress: dict[str, Any], tensors: Memory) -> None:
    """The inverse of `saved`, but for the schedule."""
    for i, (pair, figures) in enumerate(zip(pairs, progress["pairs"], strict=True)):
        own = _without_prefix(i, tensors)
        in_place_of_masks = {(w, "latent"): value for (w, name), value in own.items() if name == "mask"}
        pair.load(figures, in_place_of_masks | own)
    pairs.run.recorder.load(progress["recorder"], _without_prefix(RECORDER, tensors), parameters)
