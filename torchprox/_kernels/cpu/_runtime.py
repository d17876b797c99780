"""Compilation and threads for the kernels.

Kernels are serial and release the GIL; a pool of Python threads runs them side by side. Numba's own threading layers
are not used, because the two that are always at hand abort the process, one after a fork and one under two callers.
"""

import contextlib
import os
import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import torch

GRAIN = 1 << 17
"""Entries of work that are worth handing to a thread."""

REORDER = {"reassoc", "nsz", "contract"}
"""Lets sums vectorize, and still honours NaN and infinity."""

_pool: ThreadPoolExecutor


def _new_pool() -> None:
    global _pool
    _pool = ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchprox")


_new_pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_new_pool)


def _forgive_the_cache(cache: Any) -> None:
    """A full disk or a damaged file only costs a compilation. Numba itself lets the error end the call."""

    def forgiving(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
                return method(*args)

        return call

    for name in ("load_overload", "save_overload"):
        if hasattr(cache, name):
            setattr(cache, name, forgiving(getattr(cache, name)))


def kernel(fastmath: bool | set[str] = False) -> Callable[[Callable[..., Any]], Any]:
    """Compile on first use, and cache on disk wherever Numba finds a folder that it may write."""

    def decorate(function: Callable[..., Any]) -> Any:
        options: dict[str, Any] = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
        try:
            compiled = numba.njit(cache=True, **options)(function)
        except RuntimeError:
            return numba.njit(**options)(function)
        _forgive_the_cache(getattr(compiled, "_cache", None))
        return compiled

    return decorate


def in_chunks(work: Callable[[slice], Any], count: int, cost: int = 1) -> list[Any]:
    """The results of `work` on consecutive slices of range(count), where one item costs `cost` entries.

    The slices do not depend on the number of threads, so neither do the results.
    """
    size = max(1, GRAIN // max(cost, 1), -(-count // 16))
    slices = [slice(start, min(start + size, count)) for start in range(0, count, size)]
    threads = min(torch.get_num_threads(), len(slices) // 2)
    if threads < 2:
        return list(map(work, slices))
    results: list[Any] = [None] * len(slices)
    queue = iter(range(len(slices)))

    def drain() -> None:
        for i in queue:
            results[i] = work(slices[i])

    helpers = [_pool.submit(drain) for _ in range(threads - 1)]
    drain()
    for helper in helpers:
        if not helper.cancel():
            helper.result()
    return results
