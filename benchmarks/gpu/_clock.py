"""Times on the device, and the bandwidth to which they are compared."""

import functools
import statistics
import time

import torch


def once(call, device):
    """The seconds between two events around the call, and its result."""
    if device == "cpu":
        start = time.perf_counter()
        result = call()
        return time.perf_counter() - start, result
    with torch.cuda.device(device):
        start, end = (torch.cuda.Event(enable_timing=True) for _ in range(2))
        start.record()
        result = call()
        end.record()
        end.synchronize()
    return start.elapsed_time(end) / 1e3, result


def seconds(call, settings):
    """The median over some runs after a first one, which compiles. A short call is repeated within each run, so that
    the host is ahead of the device, as it is in a model."""
    call()
    first = once(call, settings.device)[0]
    if settings.quick or first > 0.5:
        return first
    calls = min(int(0.01 / first) + 1, 100)

    def run():
        for _ in range(calls):
            call()

    return statistics.median(once(run, settings.device)[0] / calls for _ in range(5 if first < 0.05 else 3))


@functools.cache
def bandwidth(settings):
    """The bytes that a copy reads and writes in a second."""
    source = torch.randn(1 << settings.pick(27, 16), device=settings.device)
    target = torch.empty_like(source)
    return 2 * source.nbytes / seconds(lambda: target.copy_(source), settings)


def race(name, ours, peer_name, peer, settings, least_bytes=None):
    """A row with both times. `least_bytes` are those of reading each input and writing each result once."""
    found = {
        "name": name,
        "seconds": seconds(ours, settings),
        "peer": peer_name,
        "peer_seconds": seconds(peer, settings),
    }
    if least_bytes is not None:
        found["share_of_copy"] = least_bytes / found["seconds"] / bandwidth(settings)
    return found
