"""Max-cut at scale.

Random graphs with three edges a node, to a certified gap of 1e-3, rounding and annealing included. Memory is the peak
of a process of its own, with torch and the graph in it.
"""

import numpy as np
from scipy import sparse

import torchprox as tp
from benchmarks._harness import alone, duration, head, row


def graph(n):
    ends = np.random.default_rng(0).integers(n, size=(2, 3 * n))
    half = sparse.coo_array((np.ones(3 * n), tuple(ends)), shape=(n, n))
    return half + half.T


def solve(n):
    tp.problems.maxcut(graph(2000), tol=1e-2)
    result = tp.problems.maxcut(graph(n), tol=1e-3)
    return result.status, f"{result.stationarity:.1e}", duration(result.seconds)


def run(options):
    yield head("Nodes", "Status", "Gap", "Time", "Memory")
    for n in options.pick((10**4, 10**5, 10**6), (10**4,)):
        cells, memory = alone(solve, n)
        yield row(f"{n:,}", *cells, memory)
