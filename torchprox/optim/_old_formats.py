"""Reading what `ProximalDistance` stored in formats 1 and 2, as checkpoints and as pickles of the whole optimizer."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from torchprox import sets
from torchprox._parameters.constraint import Constraint, Site
from torchprox._parameters.saliency import Memory
from torchprox.optim._pair import Pair
from torchprox.optim._schemes.shrinkage import Shrinkage
from torchprox.sets._sparse import SupportSet

LAND, LAND_RANK = 0.8, 0.5  # the default shares of the run in format 1
KEYWORDS = "pull", "anneal", "land", "refresh"


class OldPickle(NamedTuple):
    """An old optimizer's arguments and constraints, and its checkpoint."""

    arguments: dict[str, Any]
    constraints: list[Constraint]
    progress: Any
    tensors: Memory


def _slots(holder: Any) -> list[list[Any]]:
    """The index and name of each tensor that format 1 could store for a constraint."""
    names = []
    if isinstance(holder.space, SupportSet):
        names = ["mask", "rows", "columns"]
    elif type(holder.space) is sets.Rank:
        names = ["basis"]
    return [[i, name] for i in range(len(holder.weights)) for name in names]


def _from_format_1(progress: list[Any], constraints: Sequence[Constraint]) -> dict[str, Any]:
    """The progress in format 2. Format 1 had a list, which ended in a flag for each tensor that a scheme may hold."""
    steps, total_steps, anneal, land, refresh, pull, flags = progress
    figures = []
    for constraint, held in zip(constraints, flags, strict=True):
        default = LAND_RANK if type(constraint.space) is sets.Rank else LAND
        landing = max(1, round((default if land is None else land) * total_steps))
        slots = [slot for slot, has in zip(_slots(constraint), held, strict=True) if has]
        figures.append({"landed": steps >= landing, "held": slots})
    keywords = {"pull": pull, "anneal": anneal, "land": land, "refresh": refresh}
    return {"steps": steps, "landed": False, "keywords": keywords, "schemes": figures, "eta": 1.0}


def _pair_from_format_2(saved: dict[str, Any], pair: Pair, steps: int) -> dict[str, Any]:
    """A run that has begun goes on with its method. Format 2 kept the latent weights under "mask"."""
    figures = {"begun": steps > 0, "decided": steps > 0, "inside": [], "size": None, "has_team": True}
    if saved.get("shrinking"):
        scheme = saved | {"kind": "latent", "held": [[i, "latent"] for i, _ in saved["held"]]}
    elif steps or saved["landed"]:
        scheme = saved | {"kind": pair.home}
        figures["decided"] = not saved.get("undecided")
    else:
        scheme = {"kind": None, "landed": False}
    return figures | {"method": scheme["kind"], "scheme": scheme}


def upgraded(progress: Any, pairs: Sequence[Pair]) -> dict[str, Any]:
    """The progress of any format, in the present one."""
    if isinstance(progress, list):
        progress = _from_format_1(progress, [pair.constraint for pair in pairs])
    if "pairs" in progress:
        return progress
    saved = zip(progress["schemes"], pairs, strict=True)
    return progress | {
        "keywords": progress["keywords"] | {"method": "auto"},
        "pairs": [_pair_from_format_2(figures, pair, progress["steps"]) for figures, pair in saved],
        "recorder": {"leaders": [], "tapped": []},
    }


def without_optional_layers(constraints: Sequence[Constraint]) -> list[Constraint]:
    """The constraints as they were before containers covered recurrent layers and experts."""
    parts = [c.part(i for i, site in enumerate(c.sites) if not site.optional) for c in constraints]
    return [part for part in parts if part.weights]


def with_saved_channels(constraints: Sequence[Constraint], own: Any, saved: Any) -> list[Constraint] | None:
    """The constraints in the order of the setup `saved`, where `own` is theirs.

    `compress.channels` once found fewer groups of channels, and gave them and their tensors in another order.
    """

    def keys(setup: Any) -> list[tuple[str, tuple[int, ...]]]:
        return [
            (text, tuple(sorted(places) if text.startswith("CoupledChannels") else places)) for text, places in setup
        ]

    if not isinstance(saved, list) or not all(isinstance(entry, list) and len(entry) == 2 for entry in saved):
        return None
    by_key, wanted = dict(zip(keys(own), constraints, strict=True)), keys(saved)
    others = [[key for key in listed if not key[0].startswith("CoupledChannels")] for listed in (keys(own), wanted)]
    if others[0] != others[1] or not set(wanted) <= set(by_key):
        return None
    return [by_key[key] for key in wanted]


def _tensors(holders: Sequence[Any]) -> Memory:
    return {(w, f"{i}_{name}"): v for i, holder in enumerate(holders) for (w, name), v in holder.memory.items()}


def _pickle_of_format_1(state: dict[str, Any]) -> OldPickle:
    pulls = state["_pulls"]
    arguments = {"total_steps": state["total_steps"], "metric": state["_metric"], "rho": state["_rho"]}
    flags = [[(pull.weights[i], name) in pull.memory for i, name in _slots(pull)] for pull in pulls]
    progress = [state[key] for key in ("steps", "total_steps", "_anneal", "_land", "_refresh", "_share")] + [flags]
    constraints = [Constraint(pull.weights, pull.space, [Site()] * len(pull.weights)) for pull in pulls]
    return OldPickle(arguments | {"pull": state["_share"]}, constraints, progress, _tensors(pulls))


def _scheme_figures(scheme: Any) -> dict[str, Any]:
    """What the scheme would have saved in format 2, from its attributes."""
    own = vars(scheme)
    held = [[i, name] for i, w in enumerate(scheme.weights) for v, name in scheme.memory if v is w]
    figures = {name: own[name] for name in ("landed", "undecided", "shrinking") if name in own}
    figures |= {"held": held, "level": own.get("_level", 0.0)}
    figures |= {"thresholds": own.get("_thresholds"), "ceilings": own.get("_ceilings")}
    return figures | ({"ranks": list(own["ranks"].values())} if "ranks" in own else {})


def _pickle_of_format_2(state: dict[str, Any]) -> OldPickle:
    schedule, schemes = state["_schedule"], state["_schemes"]
    keywords = {name: getattr(schedule, name) for name in KEYWORDS}
    arguments = {"total_steps": schedule.total_steps, "metric": schedule.metric, "rho": state["_rho"]}
    arguments |= {name: keywords[name] for name in state["_given"]}
    progress = {"steps": schedule.steps, "landed": schedule.landed, "keywords": keywords, "eta": state["_eta"]}
    constraints = [
        Constraint(scheme.weights, scheme.space, [Site(swap=swap) for swap in vars(scheme.constraint)["swaps"]])
        for scheme in schemes
    ]
    return OldPickle(
        arguments, constraints, progress | {"schemes": list(map(_scheme_figures, schemes))}, _tensors(schemes)
    )


def from_pickle(state: dict[str, Any]) -> OldPickle:
    """From the attributes of a pickled optimizer."""
    return _pickle_of_format_1(state) if "_pulls" in state else _pickle_of_format_2(state)


def renew_dense_copies(pairs: Iterable[Pair]) -> None:
    """Early pickles of format 3 have dense copies with the attributes of format 2."""
    for scheme in [pair.scheme for pair in pairs if isinstance(pair.scheme, Shrinkage)]:
        figures, memory = _scheme_figures(scheme) | {"tightness": vars(scheme).get("_tightness", 0.0)}, scheme.memory
        type(scheme).__init__(scheme, scheme.constraint, scheme.run, scheme.overlaps)
        scheme.load(figures, memory)
