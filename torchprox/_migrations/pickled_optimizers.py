"""Pickles of formats 1 to 3, which held an optimizer's live internals, as its arguments and a checkpoint.

Those internals arrive as stand-ins, which have only their attributes and the name of their class.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchprox._migrations.optimizers import slots_of_format_1

KEYWORDS = "pull", "anneal", "land", "refresh"
DISTANCE_ATTRIBUTES = "_pulls _metric _anneal _land _refresh _share _schemes steps total_steps".split()  # noqa: SIM905
IALM_ATTRIBUTES = "_saved_period", "_synchronize", "_group"
# The method of each class of format 3 whose name does not start with "Curvature".
METHODS = {
    **dict.fromkeys(("GlobalShrinkage", "PatternShrinkage", "SupportShrinkage"), "latent"),
    **dict.fromkeys(("LatentGrid", "ScaledLatentGrid"), "latent"),
    **dict.fromkeys(("LowRank", "SharedRank"), "subspace"),
    **dict.fromkeys(("Multiplier", "RankMultiplier"), "multiplier"),
    "Masking": "mask",
    "Scheme": "projection",
}


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, Tensor) else value


def _tensors(prefix: int | str, holder: Any) -> dict[tuple[Tensor, str], Tensor]:
    return {(w, f"{prefix}_{name}"): value for (w, name), value in holder.memory.items()}


def _all_tensors(holders: Sequence[Any]) -> dict[tuple[Tensor, str], Tensor]:
    return {key: value for i, holder in enumerate(holders) for key, value in _tensors(i, holder).items()}


def _distance_of_format_1(state: dict[str, Any]) -> dict[str, Any]:
    pulls = state["_pulls"]
    arguments = {"total_steps": state["total_steps"], "metric": state["_metric"], "rho": state["_rho"]}
    arguments |= {"pull": state["_share"], "constraints": [(p.weights, p.space, [{}] * len(p.weights)) for p in pulls]}
    flags = [[(pull.weights[i], name) in pull.memory for i, name in slots_of_format_1(pull)] for pull in pulls]
    progress = [state[key] for key in ("steps", "total_steps", "_anneal", "_land", "_refresh", "_share")] + [flags]
    return {"format": 1, "arguments": arguments, "progress": progress, "tensors": _all_tensors(pulls)}


def _scheme_figures(scheme: Any) -> dict[str, Any]:
    """What a scheme of format 2 or 3 would have saved."""
    own = vars(scheme)
    figures = {name: own[name] for name in ("landed", "undecided", "shrinking") if name in own}
    figures["landed"] = figures["landed"] or bool(own.get("has_landed"))
    figures["held"] = [[i, name] for i, w in enumerate(scheme.weights) for v, name in scheme.memory if v is w]
    for name in ("level", "tightness", "share", "reach", "thresholds", "ceilings"):
        figures |= {name: _plain(own[f"_{name}"])} if f"_{name}" in own else {}
    if figures.get("ceilings") is None:  # under 2:4, "thresholds" were tensors that follow from the level
        figures["thresholds"] = None
    if vectors := {name: vector.tolist() for name, vector in own.get("_vectors", {}).items()}:
        figures |= {"thresholds": vectors["thresholds"], "ceilings": vectors["ceilings"]}
        figures["tracks"] = {name: rows for name, rows in vectors.items() if name.endswith("track")}
    figures["landed"] |= figures.get("share") == 1  # a replayed grid has no other sign of it
    figures["on_codes"] = bool(own.get("_is_on_codes"))
    return figures | ({"ranks": list(own["ranks"].values())} if isinstance(own.get("ranks"), dict) else {})


def _schedule(state: dict[str, Any], keywords: Sequence[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The arguments and the progress that formats 2 and 3 have in common."""
    schedule = state["_schedule"]
    arguments = {name: getattr(schedule, name) for name in ("total_steps", "metric", *state["_given"])}
    progress = {"steps": schedule.steps, "landed": schedule.landed, "eta": state["_eta"]}
    return arguments | {"rho": state["_rho"]}, progress | {"keywords": {k: getattr(schedule, k) for k in keywords}}


def _distance_of_format_2(state: dict[str, Any]) -> dict[str, Any]:
    schemes, (arguments, progress) = state["_schemes"], _schedule(state, KEYWORDS)
    arguments["constraints"] = [(s.weights, s.space, [{"swap": swap} for swap in s.constraint.swaps]) for s in schemes]
    progress["schemes"] = list(map(_scheme_figures, schemes))
    return {"format": 2, "arguments": arguments, "progress": progress, "tensors": _all_tensors(schemes)}


def _in_charge(scheme: Any) -> Any:
    """Once a replayed dense copy has landed, its masks are what counts."""
    masks = vars(scheme).get("_landing")
    return masks if masks is not None and masks.has_landed else scheme


def _pair_of_format_3(i: int, pair: Any, tensors: dict[Any, Tensor]) -> dict[str, Any]:
    figures = {name: getattr(pair, name) for name in ("method", "begun", "decided", "inside", "has_team")}
    figures["size"] = _plain(pair.reach.size)
    for role in (role for role in ("keeper", "scheme") if getattr(pair, role) is not None):
        scheme = _in_charge(getattr(pair, role))
        figures[role] = _scheme_figures(scheme) | {"kind": METHODS.get(type(scheme).__name__, "curvature")}
        tensors |= _tensors(i, scheme)
    return figures


def _distance_of_format_3(state: dict[str, Any]) -> dict[str, Any]:
    (arguments, progress), schedule = _schedule(state, (*KEYWORDS, "method")), state["_schedule"]
    pairs = state["_pairs"]._pairs
    constraints = [pair.constraint for pair in pairs]
    arguments |= {"fused": state.get("_fused"), "capturable": vars(schedule).get("capturable", False)}
    arguments["constraints"] = [(c.weights, c.space, [site._asdict() for site in c.sites]) for c in constraints]
    if vars(schedule).get("clock") is not None:
        progress["steps"] = int(schedule.clock)
    tensors = dict[Any, Tensor]()
    progress["pairs"] = [_pair_of_format_3(i, pair, tensors) for i, pair in enumerate(pairs)]
    return {"format": 3, "arguments": arguments, "progress": progress, "tensors": tensors}


def _ialm(state: dict[str, Any]) -> dict[str, Any]:
    period, dual = state["_period"], state["_dual"]
    arguments = {"penalty": state["_beta"], "growth": state["_growth"], "synchronize": state["_synchronize"]}
    arguments["period"] = period if period == state.get("_saved_period", period) else None
    arguments["dual_step"] = "paper" if state["_paper"] else "classical"
    is_double = any(value.dtype.itemsize == 8 for value in dual.values())
    progress = [
        state["_steps"],
        state["_equalities"],
        is_double,
        {name: value.tolist() for name, value in dual.items()},
    ]
    return {"format": 3, "arguments": arguments, "progress": progress, "tensors": {}}


def wrapper_state(kind: str, state: dict[str, Any]) -> dict[str, Any]:
    """What `Wrapper.__getstate__` would give today, for the attributes in a pickle of any format."""
    if "_stored" in state:
        return state
    if kind == "IALM":
        return {name: value for name, value in state.items() if name not in IALM_ATTRIBUTES} | {"_stored": _ialm(state)}
    read = (
        _distance_of_format_1
        if "_pulls" in state
        else _distance_of_format_2
        if "_schemes" in state
        else _distance_of_format_3
    )
    return {name: value for name, value in state.items() if name not in DISTANCE_ATTRIBUTES} | {"_stored": read(state)}
