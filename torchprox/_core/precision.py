"""Contexts in which neither TF32 nor autocast lowers the precision of products."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

AUTOCASTING = [kind for kind in ("cpu", "cuda", "mps", "xpu", "hpu", "xla") if torch.amp.is_autocast_available(kind)]

# Before torch 2.9 there is only the one switch for all backends.
_SWITCHES = [b.matmul for b in (torch.backends.cuda, torch.backends.mkldnn)] if torch.__version__ >= "2.9" else []


@contextlib.contextmanager
def keeping_precision() -> Iterator[None]:
    """Restores the backends' switches for products. One that was inherited has to follow later changes above it."""
    before = [backend.fp32_precision for backend in _SWITCHES]
    try:
        yield
    finally:
        for backend, precision in zip(_SWITCHES, before, strict=True):
            backend.fp32_precision = "none"
            if backend.fp32_precision != precision:
                backend.fp32_precision = precision


@contextlib.contextmanager
def exact_products() -> Iterator[None]:
    """Turns TF32 off for a while. torch refuses to read its old switch once the backends' own disagree with it."""
    if not _lowers_products():
        yield
        return
    with keeping_precision():
        old = None
        with contextlib.suppress(RuntimeError):
            old = torch.get_float32_matmul_precision()
            torch.set_float32_matmul_precision("highest")
        try:
            for backend in _SWITCHES:
                backend.fp32_precision = "ieee"
            yield
        finally:
            if old is not None:
                torch.set_float32_matmul_precision(old)


@contextlib.contextmanager
def exact_convolutions() -> Iterator[None]:
    """Turns TF32 off for cuDNN, which uses it by default."""
    with contextlib.ExitStack() as undo:

        def change(switch: Any, name: str, value: Any) -> None:
            undo.callback(setattr, switch, name, getattr(switch, name))
            setattr(switch, name, value)

        cudnn: Any = torch.backends.cudnn
        if not _SWITCHES:
            change(cudnn, "allow_tf32", False)
        # cuDNN's own switches cannot be set back to their default, so they are touched only if the user has set them.
        for switch in (torch.backends, cudnn, cudnn.conv, cudnn.rnn) if _SWITCHES else ():
            if switch is torch.backends or switch.fp32_precision == "tf32":
                change(switch, "fp32_precision", "ieee")
        yield


def _lowers_products() -> bool:
    if not _SWITCHES:
        return torch.get_float32_matmul_precision() != "highest"
    return any(backend.fp32_precision not in ("none", "ieee") for backend in _SWITCHES)


def without_autocast(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    """`full_precision`, and quicker, where TF32 is off already, as it is in a solver's loop."""
    kind = x.device.type
    casts = kind in AUTOCASTING and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if casts else contextlib.nullcontext()


def full_precision(x: Tensor) -> contextlib.AbstractContextManager[Any]:
    """A context in which neither autocast nor TF32 lowers the precision of products on the device of `x`."""
    if torch.compiler.is_compiling() or not _lowers_products():
        return without_autocast(x)
    with contextlib.ExitStack() as stack:
        stack.enter_context(exact_products())
        stack.enter_context(without_autocast(x))
        return stack.pop_all()
