"""Ten times the data.

Each problem on random data, and again with ten times as many entries, in at most 8 s. Memory is how far the process's
peak rises during the larger run, where the system reports it. Max-cut has a table of its own.
"""

import re
from pathlib import Path

import torch

from benchmarks._harness import duration, head, ratio, row
from torchprox import problems, sets


def resident(field):
    status = Path("/proc/self/status")
    return int(re.search(rf"{field}:\s*(\d+)", status.read_text())[1]) / 1000 if status.exists() else float("nan")


def cases(normal):
    """For each problem, a size, and its arguments at a size. The entries grow as the size's square."""

    def gram(n):
        return (g := normal(n, 2 * n)) @ g.T / n

    def thin(n):
        return normal(n, 3) @ normal(3, n)

    def equations(n):
        return (a := normal(n, 2 * n)), a @ normal(2 * n).abs()

    return {
        "sdp": (20, lambda n: [problems.SDP(c := gram(n), [e.diag() for e in torch.eye(n).to(c)], c.new_ones(n))]),
        "qap": (6, lambda n: [normal(n, n).abs(), normal(n, n).abs()]),
        "cluster": (15, lambda n: [normal(n * n, 3) + 9 * normal(3, 3)[torch.arange(n * n) % 3], 3]),
        "basis_pursuit": (40, equations),
        "generalized_eigen": (200, lambda n: [gram(n), gram(n)]),
        "sparse_regression": (300, lambda n: [*equations(n), 10]),
        "low_rank_recovery": (
            12,
            lambda n: [a := normal(12 * n, 30 * n), a @ (normal(30, 1) * normal(n)).flatten(), (30, n), 1],
        ),
        "matrix_completion": (500, lambda n: [thin(n).where(normal(n, n) > 1, torch.nan), 3]),
        "factor_analysis": (30, lambda n: [gram(n), 3]),
        "hankel_approximation": (10, lambda n: [normal(n, n).abs(), 2]),
        "nmf": (300, lambda n: [thin(n).abs(), 5]),
        "linear_program": (200, lambda n: [normal(2 * n).abs(), *equations(n)]),
        "constrained_least_squares": (600, lambda n: [normal(2 * n, n), normal(2 * n), sets.Simplex()]),
        "nearest_kinship": (80, lambda n: [gram(n) - gram(n)]),
        "cone_projection": (400, lambda n: [normal(2 * n), *equations(n), normal(2 * n), 1.0]),
        "copositivity_index": (300, lambda n: [gram(n) - gram(n)]),
        "linear_complementarity": (250, lambda n: [gram(n), normal(n)]),
        "sparse_pca": (200, lambda n: [thin(n) + normal(n, n), 3, min(n, 20)]),
    }


def run(options):
    yield head("Problem", "Time", "At ten times", "Growth", "Status", "Iterations", "Memory")
    for name, (size, build) in cases(lambda *s: torch.randn(s, dtype=torch.float64, device=options.device)).items():
        solve, size = getattr(problems, name), options.pick(size, 5)
        solve(*build(size), max_iter=1)
        small, given = solve(*build(size), time_limit=options.pick(8, 1)), build(round(size * 10**0.5))
        if (peak := Path("/proc/self/clear_refs")).exists():
            peak.write_text("5")
        before, large = resident("VmRSS"), solve(*given, time_limit=options.pick(8, 1))
        times = duration(small.seconds), duration(large.seconds), ratio(large.seconds / small.seconds)
        counts = f"{small.iterations}, {large.iterations}"
        status = large.status if small.status == large.status else f"{small.status}, {large.status}"
        yield row(f"`{name}`", *times, status, counts, f"{resident('VmHWM') - before:.0f} MB")
