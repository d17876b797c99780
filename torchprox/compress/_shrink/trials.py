"""Changes to a model that are taken back if its outputs on a batch then differ."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import torch
from torch import Tensor, nn

from torchprox._core.points import promote
from torchprox._core.private import tensor_tables

T = TypeVar("T")
SAME = 0.6  # outputs that agree to eps to this power differ only by the order of their sums
PATIENCE = 3  # failures in a row, after which the other changes of their kind are not tried


def are_same(found: list[Tensor], reference: list[Tensor]) -> bool:
    """Whether two lists of outputs differ only by rounding."""
    if [t.shape for t in found] != [t.shape for t in reference]:
        return False
    pairs = [(a, b) for a, b in zip(found, reference, strict=True) if not torch.equal(a, b)]
    return all(
        b.is_floating_point() and promote(a - b).norm() <= torch.finfo(b.dtype).eps ** SAME * promote(b).norm()
        for a, b in pairs
    )


@contextmanager
def on_trial(modules: Iterable[nn.Module]) -> Iterator[ExitStack]:
    """New attributes and tensors of the modules are undone at the end, unless `pop_all` is called on the stack."""
    with ExitStack() as undo:
        for module in set(modules):
            tables: list[dict] = [vars(module), *tensor_tables(module)]
            for table in tables:
                undo.callback(table.update, dict(table))
                undo.callback(table.clear)
        yield undo


def kind_of(name: str) -> str:
    """A module's name without its numbers, which the same module has in every block."""
    return "".join(letter for letter in name if not letter.isdigit())


def make_changes(changes: Sequence[T], attempt: Callable[[list[T]], bool], kind: Callable[[T], str]) -> list[T]:
    """Make as many as possible, and give those that failed. `attempt` makes some changes if they pass the check.

    Each attempt runs the whole model. Trying all at once, and then a kind at a time, keeps the time linear in depth.
    """
    if not changes or attempt(list(changes)):
        return []
    kinds, failed = defaultdict(list), list[T]()
    for change in changes:
        kinds[kind(change)].append(change)
    for alike in kinds.values():
        if len(alike) > 1 and len(kinds) > 1 and attempt(alike):
            continue
        misses = 0
        for change in alike:
            misses = 0 if misses < PATIENCE and attempt([change]) else misses + 1
            failed += [change] * bool(misses)
    return failed
