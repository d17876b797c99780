"""Timing and tables."""

import multiprocessing
import re
import statistics
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import torch

from torchprox.io._matrix_market import to_torch


@dataclass
class Options:
    quick: bool
    device: str
    data: Path
    fashion: Path

    def pick(self, full, quick):
        return quick if self.quick else full

    def optima(self, folder):
        """The rows of a data folder's optima.tsv, by name."""
        rows = [line.split("\t") for line in (self.data / folder / "optima.tsv").read_text().splitlines()[1:]]
        return {row[0]: row[1:] for row in rows if row[0]}


def placed(matrix, device):
    """A SciPy matrix, as it is for the CPU and as a sparse tensor elsewhere."""
    return matrix if device == "cpu" else to_torch(matrix).to(device)


def now():
    """The clock, once the GPU has finished its work."""
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    return time.perf_counter()


def timed(function, repeats=5, warm_up=True, budget=3.0):
    """The median seconds and the last result. Repeats stop once they have used `budget` seconds."""
    if warm_up:
        function()
    times = []
    while len(times) < repeats and sum(times) < budget:
        start = now()
        result = function()
        times.append(now() - start)
    return statistics.median(times), result


def _with_peak(function, args):
    result, status = function(*args), Path("/proc/self/status")
    found = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return result, f"{int(found[1]) * 1024 / 1e9:.2f} GB" if found else ""


def with_growth(function):
    """The seconds of a call, and how far the memory rises during it, where the system reports that."""

    def level(name):
        return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024

    if reports := Path("/proc/self/clear_refs").exists():
        Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    before, seconds = reports and level("VmRSS"), timed(function, 1, False)[0]
    return seconds, f"{(level('VmHWM') - before) / 1e6:.0f} MB" if reports else ""


def alone(function, *args):
    """The result of a call in a new process, and that process's peak memory where the system reports it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, args).result()


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def ratio(value):
    return f"{value:.0f}×" if value >= 99.5 else f"{value:.3g}×"


def row(*cells):
    """One line of a Markdown table."""
    return "| " + " | ".join(f"{c:.6g}" if isinstance(c, float) else str(c) for c in cells) + " |"


def head(*names):
    """A Markdown table's first two lines."""
    return f"\n{row(*names)}\n{'|---' * len(names)}|"
