"""Operators and layers as earlier releases stored them."""

from typing import Any

TRAITS_OF_0_1 = {
    "_matrix": "on_matrices",
    "_absolute": "ignores_signs",
    "_homogeneous": "is_homogeneous",
    "_nonnegative": "never_negative",
    "_smooth": "is_smooth",
    "_needs_data": "needs_data",
}
OTHER_NAMES_OF_A_SET = "constraints", "prox", "space"  # 0.3.0 took these for `constraint`


def operator_state(op: Any, state: dict[str, Any], is_ours: bool) -> dict[str, Any]:
    """The attributes of a pickled operator, by their present names. The private names of a user's class are its own."""
    if type(op).__name__ == "SquaredDistance" and "_made_with" in state:
        args, options = state["_made_with"]
        options = {"constraint" if name in OTHER_NAMES_OF_A_SET else name: value for name, value in options.items()}
        state = state | {"_made_with": (args, options)}
    return {TRAITS_OF_0_1.get(name, name) if is_ours else name: value for name, value in state.items()}


def complete_layer_state(state: dict[str, Any], prefix: str, metadata: dict[str, Any], learned: Any) -> None:
    """Version 1 of a layer's state has only the parameters that are attributes of its operator. The others stay."""
    for name, parameter in learned.items() if metadata.get("version", 1) == 1 else ():
        state.setdefault(f"{prefix}learned.{name}", parameter.detach())
