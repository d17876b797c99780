"""Max-cut at scale.

Random graphs with three edges a node, to a certified gap of 1e-3, rounding and annealing included. Memory is the peak
of a process of its own, with torch and the graph in it. The largest graph also runs on two threads.
"""

import numpy as np
import torch
from scipy import sparse

import torchprox as tp
from benchmarks._harness import alone, duration, head, placed, row


def graph(n):
    ends = np.random.default_rng(0).integers(n, size=(2, 3 * n))
    half = sparse.coo_array((np.ones(3 * n), tuple(ends)), shape=(n, n))
    return half + half.T


def solve(n, threads, device):
    torch.set_num_threads(threads)
    tp.problems.maxcut(placed(graph(50_000), device), tol=1e-1)
    result = tp.problems.maxcut(placed(graph(n), device), tol=1e-3)
    return result.status, f"{result.stationarity:.1e}", duration(result.seconds)


def run(options):
    yield head("Nodes", "Threads", "Status", "Gap", "Time", "Memory")
    for n, threads in options.pick(((10**4, 1), (10**5, 1), (10**6, 1), (10**6, 2)), ((10**4, 1),)):
        cells, memory = alone(solve, n, threads, options.device)
        yield row(f"{n:,}", threads, *cells, memory)
