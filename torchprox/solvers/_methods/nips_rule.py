"""The update rule of Sra, "Nonconvex proximal splitting: batch and incremental algorithms", equation 31."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.foreach import foreach

MINOR_STEPS = ("scaled", "prox", "none")


def descended(points: Sequence[Tensor], directions: Sequence[Tensor], lr: Scalar) -> list[Tensor]:
    """x − lr g for each pair."""
    if not isinstance(lr, Tensor):
        return foreach("add", points, list(directions), alpha=-lr)
    rates = lr if all(g.device == lr.device for g in directions) else [lr.to(g.device) for g in directions]
    return foreach("sub", points, foreach("mul", directions, rates))


def nips_update(
    points: Sequence[Tensor],
    grads: Sequence[Tensor],
    states: Sequence[dict[str, Any]],
    prox: Callable[[list[Tensor], Any], Sequence[Tensor]],
    lr: Scalar,
    cycle: int,
    minor: str,
) -> Sequence[Tensor]:
    """The points after one term's gradient. `states` has one dict per point, which carries the cycle so far.

    A minor step moves from the current point, under the prox of g / cycle, of g, or none. The last step of a cycle
    is the major one: it goes back to where the cycle began, subtracts every gradient of the cycle, and takes the
    prox of g.
    """
    if cycle == 1:
        return prox(descended(points, grads, lr), lr)
    for x, g, state in zip(points, grads, states, strict=True):
        if not state.get("position"):
            state.update(position=0, rates=0.0, target=x)
        state.update(position=state["position"] + 1, rates=state["rates"] + lr)
        (state["target"],) = descended([state["target"]], [g], lr)
    if states[0]["position"] >= cycle:
        rate = states[0]["rates"] / states[0]["position"]
        for state in states:
            state["position"] = 0
        return prox([state["target"] for state in states], rate)
    moved = descended(points, grads, lr)
    if minor == "none":
        return moved
    return prox(moved, lr / cycle if minor == "scaled" else lr)
