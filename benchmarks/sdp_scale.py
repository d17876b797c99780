"""SDPs with millions of constraints.

Each row is plain `sdp(problem)` in a process of its own, whose peak memory includes torch and the making of the data.
A time includes building the `SDP` and the last check. The growth is that from the row above, on one thread. The hard
problems have 30 s each.
"""

import torch

import torchprox as tp
from benchmarks import _low_rank_sdps as families
from benchmarks._harness import alone, duration, head, now, ratio, row

SEED = 7
SIZES = {"completion": (20_000, 200_000), "hamming": (131_072, 1_048_576), "rotations": (30_000, 300_000)}


def solved(family, size, threads, device):
    torch.set_num_threads(threads)
    tp.problems.sdp(getattr(families, family)(256).sdp(), "ialm")  # loads the kernels
    case, start = getattr(families, family)(size, SEED), now()
    result = tp.problems.sdp(case.sdp(), time_limit=600, device=device)
    return now() - start, len(case.b), str(result.status), result.rank, result.history["inner_steps"][-1]


def run(options):
    names = "Problem, rows", "Constraints", "Status", "Rank", "Steps", "One thread", "Growth", "Memory", "Two threads"
    yield head(*names, "Gain")
    for family, sizes in SIZES.items():
        before = None
        for size in options.pick(sizes, [256]):
            (seconds, count, *rest), memory = alone(solved, family, size, 1, options.device)
            growth, two = "", ["", ""]
            if before is not None:
                both = alone(solved, family, size, 2, options.device)[0][0]
                growth, two = ratio(seconds / before), [duration(both), ratio(seconds / both)]
            yield row(f"{family}, {size:,}", f"{count:,}", *rest, duration(seconds), growth, memory, *two)
            before = seconds
    graph = tp.io.read_gset(options.data / "gset" / "G55.txt").to_sparse_coo().coalesce().indices().numpy()
    hard = {"theta of G55, 5,000": families.theta(5000, edges=tuple(graph[:, graph[0] < graph[1]]))}
    hard |= {f"sensor localization, {size:,}": families.sensors(size, SEED) for size in (500, 2000)}
    torch.set_num_threads(1)
    yield head("Hard problem, rows", "Status", "Method", "Time", "Objective", "Bound", "Infeasibility", "Gap")
    for name, case in hard.items():
        result = tp.problems.sdp(case.sdp(), time_limit=options.pick(30, 0.1), device=options.device)
        figures = result.objective, result.bound or "none", f"{result.infeasibility:.0e}", f"{result.stationarity:.0e}"
        yield row(name, result.status, result.method, duration(result.seconds), *figures)
