"""Reading what `ProximalDistance` stored in format 1."""

from collections.abc import Sequence
from typing import Any

from torchprox import sets
from torchprox.optim._schemes.base import Scheme
from torchprox.sets._sparse import SupportSet

LAND, LAND_RANK = 0.8, 0.5  # its default shares of the run


def _slots(holder: Any) -> list[list[Any]]:
    """The index and name of each tensor that could be stored for a constraint."""
    is_support, is_rank = isinstance(holder.space, SupportSet), type(holder.space) is sets.Rank
    names = ["mask", "rows", "columns"] if is_support else ["basis"] if is_rank else []
    return [[i, name] for i in range(len(holder.weights)) for name in names]


def upgraded(progress: list[Any], schemes: Sequence[Scheme]) -> dict[str, Any]:
    """The progress in format 2. Format 1 had a list, which ended in a flag for each tensor that a scheme may hold."""
    steps, total_steps, anneal, land, refresh, pull, flags = progress
    figures = []
    for scheme, held in zip(schemes, flags, strict=True):
        default = LAND_RANK if type(scheme.space) is sets.Rank else LAND
        landing = max(1, round((default if land is None else land) * total_steps))
        slots = [slot for slot, has in zip(_slots(scheme), held, strict=True) if has]
        figures.append({"landed": steps >= landing, "held": slots})
    keywords = {"pull": pull, "anneal": anneal, "land": land, "refresh": refresh}
    return {"steps": steps, "landed": False, "keywords": keywords, "schemes": figures, "eta": 1.0}


def upgraded_pickle(state: dict[str, Any]) -> tuple[dict[str, Any], list[Any], dict[Any, Any]]:
    """From the attributes of a pickled optimizer: its arguments, and the progress and tensors of its checkpoint."""
    pulls = state["_pulls"]
    arguments = {"total_steps": state["total_steps"], "metric": state["_metric"], "rho": state["_rho"]}
    arguments |= {"pull": state["_share"], "constraints": []}
    flags = [[(pull.weights[i], name) in pull.memory for i, name in _slots(pull)] for pull in pulls]
    progress = [state[key] for key in ("steps", "total_steps", "_anneal", "_land", "_refresh", "_share")] + [flags]
    return arguments, progress, {(w, f"{i}_{n}"): v for i, p in enumerate(pulls) for (w, n), v in p.memory.items()}
