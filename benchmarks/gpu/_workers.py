"""Runs the items of one part in worker processes. One that crashes, hangs or spoils its device is replaced.

A worker sends the names of its items, and then a record for each name that it gets. A record has the item's `name`,
its `status`, its `seconds`, a `detail` on what went wrong, and the `rows` that it adds to the table.
"""

import contextlib
import importlib
import multiprocessing
import os
import time
import traceback
from collections import deque
from dataclasses import dataclass
from multiprocessing.connection import wait

import torch

LONGEST_SHARE, SHORTEST_LIMIT = 0.5, 60.0  # of a part's time, and in seconds, after which one item counts as hung


@dataclass(frozen=True)
class Settings:
    device: str
    quick: bool
    words: tuple[str, ...]

    def pick(self, full, quick):
        return quick if self.quick else full


class Skipped(Exception):
    """The item needs something that this machine lacks."""


def record(name, status, detail="", **more):
    return {"name": name, "status": status, "seconds": 0.0, "detail": detail, "rows": []} | more


def is_spoiled():
    """After an illegal access, CUDA fails every later call of the process."""
    try:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
            torch.cuda.empty_cache()
    except RuntimeError:
        return True
    return False


def answer(pipe, names, run):
    """The worker's side. `run(name)` returns a record."""
    pipe.send(names)
    for name in iter(pipe.recv, None):
        start = time.monotonic()
        found = run(name)
        pipe.send((found | {"seconds": time.monotonic() - start}, is_spoiled()))


def serve(pipe, items, settings):
    """`answer`, for a dict of generators of rows."""

    def run(name):
        rows = []
        try:
            torch.manual_seed(0)
            rows.extend(items[name](settings))
        except Skipped as reason:
            return record(name, "skipped", str(reason), rows=rows)
        except Exception:
            return record(name, "failed", traceback.format_exc(), rows=rows)
        return record(name, "passed", rows=rows)

    answer(pipe, list(items), run)


def _work(pipe, part, settings):
    if hasattr(os, "setpgid"):
        os.setpgid(0, 0)  # so that the compiler's processes end with it
    with contextlib.suppress(EOFError, BrokenPipeError):
        importlib.import_module(f"benchmarks.gpu.{part}").main(pipe, settings)


class Worker:
    """`item` is the name that it works on, or None while it starts."""

    def __init__(self, part, settings):
        context = multiprocessing.get_context("spawn")
        self.pipe, theirs = context.Pipe()
        self.process = context.Process(target=_work, args=(theirs, part, settings))
        self.process.start()
        theirs.close()
        self.item, self.since = None, time.monotonic()

    def give(self, item):
        self.item, self.since = item, time.monotonic()
        with contextlib.suppress(OSError):  # its death shows as the end of the pipe
            self.pipe.send(item)

    def end(self):
        with contextlib.suppress(AttributeError, OSError):
            os.killpg(self.process.pid, 9)
        self.process.kill()
        self.process.join(1)


def run_part(part, settings, count, seconds):
    """Yields a record for every item, also for those that the time did not reach."""
    deadline, limit = time.monotonic() + seconds, max(LONGEST_SHARE * seconds, SHORTEST_LIMIT)
    workers, queue, cut_off = [Worker(part, settings) for _ in range(count)], None, []
    try:
        while workers and time.monotonic() < deadline:
            ready = wait([worker.pipe for worker in workers], min(1.0, max(deadline - time.monotonic(), 0)))
            for worker in list(workers):
                is_hung = worker.item is not None and time.monotonic() - worker.since > limit
                if worker.pipe not in ready and not is_hung:
                    continue
                message, is_lost = _message(worker, part) if worker.pipe in ready else _hung(worker, limit)
                if isinstance(message, dict):
                    yield message
                elif queue is None:
                    queue = deque(n for n in message if not settings.words or any(w in n for w in settings.words))
                if queue and not is_lost:
                    worker.give(queue.popleft())
                    continue
                worker.end()
                workers.remove(worker)
                if queue and worker.item is not None:
                    workers.append(Worker(part, settings))
            if queue is not None and not queue and all(worker.item is None for worker in workers):
                break
        cut_off = [worker.item for worker in workers if worker.item is not None]
        if queue is None and workers:
            cut_off = [f"all {part}"]
    finally:
        for worker in workers:
            worker.end()
    yield from (record(name, "not run", "the budget ran out") for name in [*cut_off, *(queue or ())])


def _hung(worker, limit):
    return record(worker.item, "failed", f"it was stopped after {limit:.0f} s"), True


def _message(worker, part):
    """A list of names or a record, and whether the worker is lost."""
    try:
        message = worker.pipe.recv()
    except (EOFError, OSError):
        worker.process.join(1)
        detail = f"its process ended with the code {worker.process.exitcode}"
        return record(worker.item or f"the start of the {part}", "failed", detail), True
    return (message, False) if isinstance(message, list) else message
