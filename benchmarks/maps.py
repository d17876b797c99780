"""Simplex, ℓ1 ball, top-k and rank.

Medians after a warm-up call, in float32. The difference is the largest entry of ours minus the peer's, and for rank the
ratio of the two distances to the input, less 1. The warm start comes from the matrix before a change of 1%.
SPAMS is left out for the long vector, where a run of it did not end within several minutes.
"""

from functools import partial

import numpy as np
import spams
import torch
from entmax import sparsemax

from benchmarks._harness import duration, head, ratio, row, timed
from torchprox import functional as P
from torchprox.linalg import partial_svd


def spams_projection(x, simplex):
    columns = np.asfortranarray(x.cpu().numpy().T)
    if simplex:  # SPAMS projects on the nonnegative part of the ball, which a shift makes equal to the simplex
        columns = np.asfortranarray(columns - columns.max(0) + 1)
    threads = torch.get_num_threads()
    return lambda: torch.from_numpy(spams.sparseProject(columns, thrs=1.0, mode=1, pos=simplex, numThreads=threads).T)


def top_k(x, k):
    index = x.abs().topk(k, sorted=False).indices
    return torch.zeros_like(x).scatter_(0, index, x[index])


def full_svd(x, rank):
    left, values, right = torch.linalg.svd(x, full_matrices=False)
    return (left[:, :rank] * values[:rank]) @ right[:rank]


def compare(label, ours, peers, difference=lambda a, b: (a.cpu() - b.cpu()).abs().max().item()):
    seconds, result = timed(ours, 21)
    for name, peer in peers.items():
        peer_seconds, theirs = timed(peer, 21 if name == "clone()" else 3, budget=1.0)
        gap = "" if name == "clone()" else f"{difference(result, theirs):.0e}"
        yield row(label, duration(seconds), name, duration(peer_seconds), ratio(peer_seconds / seconds), gap)


def threshold_rows(label, x, with_spams=True):
    for name, project, simplex in (("Simplex", P.project_simplex, True), ("ℓ1 ball", P.project_l1_ball, False)):
        peers = {"entmax": lambda: sparsemax(x, -1)} if simplex else {}
        peers |= {"SPAMS": spams_projection(x, simplex)} if with_spams else {}
        yield from compare(f"{name}, {label}", partial(project, x, dim=-1), peers | {"clone()": x.clone})


def rank_rows(label, x):
    start = partial_svd(x + 0.01 * x.std() * torch.randn_like(x), 32)[2]

    def excess(a, b):
        return ((a - x).double().norm() / (b - x).double().norm()).item() - 1

    svd_seconds, exact = timed(lambda: full_svd(x, 32), 1, warm_up=False)
    for kind, begin in (("warm", start), ("cold", None)):
        seconds, result = timed(lambda begin=begin: P.project_rank(x, 32, start=begin), 7, budget=1.0)
        cells = duration(seconds), "full SVD", duration(svd_seconds), ratio(svd_seconds / seconds)
        yield row(f"Rank 32 of {len(x)}², {label}, {kind}", *cells, f"{excess(result, exact):.0e}")


def run(options):
    rows, long, n = options.pick((3000, 10**7, 2048), (256, 10**6, 256))
    yield head("Map", "Ours", "Peer", "Peer's time", "Speed-up", "Difference")
    with torch.device(options.device):
        x, vector, square = torch.randn(rows, 1500), torch.randn(long), torch.randn(n, n)
        decaying = (square / torch.arange(1, n + 1)) @ torch.randn(n, n)
    yield from threshold_rows(f"{rows} × 1500", x)
    yield from threshold_rows(f"{rows} × 1500, nearly uniform", (1 + 0.01 * x) / 1400)
    yield from threshold_rows(f"one vector of {long:,}", vector[None], with_spams=False)
    peers = {"topk and scatter": lambda: top_k(vector, long // 10)}
    yield from compare(f"Keep 10% of {long:,}", lambda: P.project_sparse(vector, long // 10), peers)
    yield from rank_rows("Gaussian", square)
    yield from rank_rows("decaying spectrum", decaying)
