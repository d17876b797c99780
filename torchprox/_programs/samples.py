"""The states of the samples in a batch of programs, and the message that names those without a solution."""

import torch
from torch import Tensor

from torchprox._core.result import Status

OPEN, SOLVED, INFEASIBLE, UNBOUNDED, NONFINITE = range(5)
STATUSES = [None, Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED, Status.NONFINITE]  # of each state
NAMED = 8  # samples in a message


def first_states(q: Tensor, low: Tensor, high: Tensor) -> tuple[Tensor, bool]:
    """The states, and whether all are open. One is not if its data has a NaN, or if its limits leave no room."""
    states = q.new_zeros(len(q), dtype=torch.long)
    if not (q.sum() * 0 + (high - low).sqrt().sum()).isnan():  # every flaw would leave a NaN
        return states, True
    is_lost = ~q.isfinite().all(1) | (low.isnan() | high.isnan()).any(1)
    is_empty = ~(high - low >= 0).all(1)
    return states.masked_fill(is_empty, INFEASIBLE).masked_fill(is_lost, NONFINITE), not (is_lost | is_empty).any()


def has_no_solution(states: Tensor) -> Tensor:
    """A column that marks the samples whose x is NaN."""
    return states[:, None] > SOLVED


def named_failures(states: Tensor, batch: tuple[int, ...]) -> str:
    """Which samples have no solution or are unsolved, by their indices in the `batch`. It is empty if none."""
    if (states == SOLVED).all():
        return ""
    found = []
    for state, words in (INFEASIBLE, "infeasible"), (UNBOUNDED, "unbounded"), (OPEN, "unsolved"):
        where = (states == state).view(batch or (1,)).nonzero().tolist()
        if not where:
            continue
        names = ", ".join(str(i[0] if len(i) == 1 else tuple(i)) for i in where[:NAMED])
        if len(where) > NAMED:
            names += f" and {len(where) - NAMED} more"
        if not batch:
            found.append(f"the problem is {words}")
        elif len(where) == 1:
            found.append(f"sample {names} is {words}")
        else:
            found.append(f"samples {names} are {words}")
    return "; ".join(found)
