"""The checkpoints of formats 1 to 3, in the present one. `pickled_optimizers` turns old pickles into those."""

import json
import math
from collections.abc import Callable, Sequence
from typing import Any

LAND, LAND_RANK = 0.8, 0.5  # the default shares of the run in format 1
FIGURES = "kind", "landed", "held", "ranks", "share", "reach", "on_codes", "tightness"  # that mean the same


def knows_sets_by_repr(number: int) -> bool:
    """Whether a checkpoint of this format has the `repr` of each operator, in place of its arguments."""
    return number <= 3


def _is_support(space: Any) -> bool:
    return hasattr(space, "support_masks")


def _is_rank(space: Any) -> bool:
    return type(space).__name__ == "Rank"


def slots_of_format_1(holder: Any) -> list[list[Any]]:
    """The index and name of each tensor that format 1 could store for a constraint."""
    names = ["mask", "rows", "columns"] if _is_support(holder.space) else ["basis"] if _is_rank(holder.space) else []
    return [[i, name] for i in range(len(holder.weights)) for name in names]


def _from_format_1(progress: list[Any], constraints: Sequence[Any]) -> dict[str, Any]:
    """Format 1 had a list, which ended in a flag for each tensor that a constraint may hold."""
    steps, total_steps, anneal, land, refresh, pull, flags = progress
    figures = []
    for constraint, held in zip(constraints, flags, strict=True):
        default = LAND_RANK if _is_rank(constraint.space) else LAND
        landing = max(1, round((default if land is None else land) * total_steps))
        slots = [slot for slot, has in zip(slots_of_format_1(constraint), held, strict=True) if has]
        figures.append({"landed": steps >= landing, "held": slots})
    keywords = {"pull": pull, "anneal": anneal, "land": land, "refresh": refresh}
    return {"steps": steps, "landed": False, "keywords": keywords, "schemes": figures, "eta": 1.0}


def _pair_from_format_2(saved: dict[str, Any], steps: int) -> dict[str, Any]:
    """A run that has begun goes on with its method. Format 2 kept the latent weights under "mask"."""
    figures = {"begun": steps > 0, "decided": steps > 0, "inside": [], "size": None, "has_team": True}
    if saved.get("shrinking"):
        scheme = saved | {"kind": "latent", "held": [[i, "latent"] for i, _ in saved["held"]]}
    elif steps or saved["landed"]:
        scheme = saved | {"kind": "home"}
        figures["decided"] = not saved.get("undecided")
    else:
        scheme = {"kind": None, "landed": False, "held": []}
    return figures | {"method": scheme["kind"], "scheme": scheme}


def _from_format_2(progress: dict[str, Any]) -> dict[str, Any]:
    return progress | {
        "keywords": progress["keywords"] | {"method": "auto"},
        "pairs": [_pair_from_format_2(figures, progress["steps"]) for figures in progress["schemes"]],
    }


def _rule_from_format_3(saved: dict[str, Any]) -> dict[str, Any]:
    figures = {"share": float(saved["landed"])} | {name: saved[name] for name in FIGURES if name in saved}
    if saved.get("level") and not saved.get("tightness"):
        figures["tightness"] = 1 - (1 - saved["level"]) ** (1 / 3)
    if saved.get("thresholds") is not None:
        ceilings = [math.inf if top is None else top for top in saved["ceilings"]]
        figures |= {"thresholds": saved["thresholds"], "ceilings": ceilings, **saved.get("tracks", {})}
    return figures


def _pair_from_format_3(saved: dict[str, Any]) -> dict[str, Any]:
    roles = {"keeper": "keeper", "scheme": "rule"}
    rules = {new: _rule_from_format_3(saved[old]) for old, new in roles.items() if old in saved}
    obstacle = None if saved["has_team"] else "the run began without knowing which ranks train these weights"
    return {name: value for name, value in saved.items() if name not in roles} | rules | {"obstacle": obstacle}


def upgraded(progress: Any, constraints: Sequence[Any]) -> dict[str, Any]:
    """The progress of `ProximalDistance` from any format. "home" stands for the method that keeps a pair in its set."""
    if isinstance(progress, list):
        progress = _from_format_1(progress, constraints)
    if "pairs" not in progress:
        progress = _from_format_2(progress)
    progress = {"window": [None, 1]} | progress
    return progress | {"pairs": [_pair_from_format_3(pair) if "scheme" in pair else pair for pair in progress["pairs"]]}


def _in_saved_order(constraints: list[Any], own: Any, saved: Any) -> list[Any]:
    """`compress.channels` once found fewer groups of channels, and gave them and their tensors in another order."""

    def keys(setup: Any) -> list[tuple[bool, str, tuple[int, ...]]]:
        entries = [("CoupledChannels" in str(space), json.dumps(space), places) for space, places in setup]
        return [(is_free, text, tuple(sorted(places) if is_free else places)) for is_free, text, places in entries]

    by_key, wanted = dict(zip(keys(own), constraints, strict=True)), keys(saved)
    others = [[key for key in listed if not key[0]] for listed in (keys(own), wanted)]
    return (
        [by_key[key] for key in wanted]
        if wanted and others[0] == others[1] and set(wanted) <= set(by_key)
        else constraints
    )


def constraints_of(
    saved: Any, constraints: list[Any], named: list[Any], setup_of: Callable[[list[Any]], Any]
) -> list[Any]:
    """Those of the run that has the setup `saved`, where the same program now gives `constraints`.

    Up to 0.3.0 a container also stood for a tied head, as it does in `named`. Before that it did not cover recurrent
    layers and experts.
    """
    is_a_setup = isinstance(saved, list) and all(isinstance(entry, list) and len(entry) == 2 for entry in saved)
    if not is_a_setup or saved == setup_of(constraints):
        return constraints
    wider = sorted(named, key=lambda c: _is_support(c.space))
    parts = [c.part(i for i, site in enumerate(c.sites) if not site.optional) for c in wider]
    for candidate in (wider, [part for part in parts if part.weights]):
        if candidate and saved == setup_of(candidate):
            return candidate
    return _in_saved_order(constraints, setup_of(constraints), saved)


def duals_of(figures: dict[str, Any], steps: int, period: int) -> dict[str, Any]:
    """Up to format 3, `IALM` took every constraint to be in every batch, and kept no evidence beyond a period."""
    if not figures or "count" in figures:
        return figures
    zeros = [0.0] * len(figures["y"])
    added = dict.fromkeys(("evidence", "evidence_count", "stalls"), zeros)
    return figures | added | {"count": [steps % period] * len(zeros), "seen": [steps] * len(zeros)}
