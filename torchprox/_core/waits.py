"""Asking a device a question, for which the host has to wait, as seldom as possible."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

from torchprox._kernels import on_host

_demands: ContextVar[list[tuple[Tensor, Callable[[], None]]] | None] = ContextVar("demands", default=None)


def demand(is_met: Tensor, look_closer: Callable[[], None]) -> None:
    """Unless the flag holds, call `look_closer`, which raises the error. Under `checked_together` that is put off."""
    pending = _demands.get()
    if pending is not None and not on_host(is_met):
        pending.append((is_met, look_closer))
    elif not is_met:
        look_closer()


@contextmanager
def checked_together() -> Iterator[None]:
    """Reads the flags of all `demand`s within at its end, in one wait. The block has to tolerate data that fails."""
    pending: list[tuple[Tensor, Callable[[], None]]] = []
    token = _demands.set(pending)
    try:
        yield
    finally:  # also after an error, which may only be a result of the data
        _demands.reset(token)
        flags = torch.stack([flag.to(pending[0][0].device) for flag, _ in pending]).tolist() if pending else []
        for is_met, (_, look_closer) in zip(flags, pending, strict=True):
            if not is_met:
                look_closer()


def maybe(flags: Tensor) -> bool:
    """Whether any flag may hold, for work that does no harm if none does. A device is not asked."""
    return not on_host(flags) or bool(flags.any())


def partition(mask: Tensor) -> tuple[Tensor, Tensor]:
    """The ascending indices at which a vector is true, and those at which it is not, for one wait."""
    count, order = int(mask.sum()), mask.argsort(descending=True, stable=True)
    return order[:count], order[count:]
