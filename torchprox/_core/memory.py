"""Refusing what cannot fit, before the system ends the process for it."""

import re
from contextlib import suppress
from pathlib import Path

import torch

COPIES = 8  # of its largest array in float64, which about any of the methods holds at once
SMALL = 1e8  # bytes that are not worth a look


def _available() -> float:
    """The bytes that this process can still get, where Linux tells, and else inf."""
    found = [float("inf")]
    sources = (
        ("/proc/meminfo", r"MemAvailable:\s*(\d+)", 1024),
        ("/sys/fs/cgroup/memory.max", r"(\d+)", 1),
        ("/proc/self/limits", r"Max address space\s+(\d+)", 1),
    )
    for path, pattern, unit in sources:
        with suppress(OSError):
            found += [int(size) * unit for size in re.findall(pattern, Path(path).read_text())]
    return min(found)


def require(size: float, what: str, device: torch.device | None = None) -> None:
    """Raise a `MemoryError` if `size` bytes of the host's memory are not to be had. A device raises by itself."""
    if size > SMALL and (device is None or device.type == "cpu"):
        room = _available()
        if size > room:
            raise MemoryError(
                f"{what} needs about {size / 1e9:.3g} GB of memory, and {room / 1e9:.3g} GB are available"
            )


def require_arrays(entries: float, what: str, device: torch.device | None = None) -> None:
    """`require`, for a method whose largest array has so many entries."""
    require(8 * COPIES * entries, what, device)
