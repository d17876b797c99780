"""Nonnegative matrix factorization.

CBCL faces at rank 49: the error is ‖Y − XA‖ / ‖Y‖. scikit-learn's `NMF` takes coordinate descent from NNDSVDa, for up
to 1000 iterations. Ours stops at that error, or at its own tolerance. `MiniBatchNMF` takes 20 passes at batch 256, and
our online forms get its time; all three factors are then scored with exact codes. The sparse matrix has heavy-tailed
degrees like a web graph, and both penalties are 1e-2. Projected subgradient steps start as we do and get the same time,
at the best of three step sizes. Memory is the peak of a process of its own.
"""

import warnings

import numpy as np
import torch
from scipy import io, sparse
from sklearn.decomposition import NMF, MiniBatchNMF

import torchprox as tp
from benchmarks._harness import alone, duration, head, now, placed, row, timed
from torchprox.problems._nmf.incremental import encode


def web(n):
    ends = (n * np.random.default_rng(0).random((2, 50 * n // 7)) ** 4).astype(np.int32)
    return sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(n, n)).sign()


def cells(objective, x, a, seconds):
    return f"{objective:.1f}", duration(seconds), f"{float((x == 0).mean()):.1%}, {float((a == 0).mean()):.1%}"


def large(n, device):
    result = tp.problems.nmf(placed(web(n), device), 4, l1_x=1e-2, l1_a=1e-2, time_limit=20)
    return cells(result.objective, *(f.cpu().numpy() for f in result.x), result.seconds), result.seconds


def subgradient(y, rate, seconds):
    x, a = (f.numpy().copy() for f in tp.problems.nmf(y, 4, l1_x=1e-2, l1_a=1e-2, max_iter=0).x)
    a, start, count, back = a.T.copy(), now(), 0, y.T.tocsr()
    while now() - start < seconds:
        count += 1
        for own, other, matrix in ((x, a, y), (a, x, back)):
            gram = other.T @ other
            own -= rate / count**0.5 / np.linalg.norm(gram, 2) * (own @ gram - matrix @ other + 1e-2 * np.sign(own))
            own.clip(0, out=own)
    value = (y.nnz + ((x.T @ x) * (a.T @ a)).sum()) / 2 - (x * (y @ a)).sum() + 1e-2 * (x.sum() + a.sum())
    return value, x, a, seconds


def run(options):
    warnings.filterwarnings("ignore", module="sklearn")
    y = io.loadmat(options.data / "faces" / "CBCL_Face.mat")["M"].astype(float)[:, : options.pick(None, 200)]
    given, size = torch.as_tensor(y, device=options.device).contiguous(), np.linalg.norm(y)
    yield head("Data", "Method", "Error, or objective", "Time", "Zeros in X, A", "Memory")
    peer = NMF(49, init="nndsvda", max_iter=options.pick(1000, 20), random_state=0)
    seconds = timed(lambda: peer.fit(y), 1, False)[0]
    yield row("Faces", "scikit-learn", f"{peer.reconstruction_err_ / size:.4f}", duration(seconds), "", "")
    tp.problems.nmf(given, 49, max_iter=1)
    ours = tp.problems.nmf(
        given, 49, callback=lambda r: bool(2 * r.objective <= peer.reconstruction_err_**2), time_limit=seconds
    )
    yield row("Faces", "torchprox", f"{(2 * ours.objective) ** 0.5 / size:.4f}", duration(ours.seconds), "", "")

    peer = MiniBatchNMF(
        49, batch_size=256, max_iter=options.pick(20, 1), tol=0, max_no_improvement=None, random_state=0
    )
    seconds, found = timed(lambda: peer.fit(y.T), 1, False)[0], {}
    found["`MiniBatchNMF`"] = torch.as_tensor(peer.components_.T).to(given)
    for rule in ("surrogate", "paper"):
        model, start = tp.problems.IncrementalNMF(49, rule=rule), now()
        while now() - start < seconds:
            model.partial_fit(given[:, torch.randint(y.shape[1], (256,))])
        found[f'Incremental, `"{rule}"`'] = model.X
    for name, x in found.items():
        error = (given - x @ encode(x, given, tol=1e-5)).norm() / size
        yield row("Faces", name, f"{error:.4f}", duration(seconds), "", "")

    n = options.pick(700_000, 7000)
    label = f"Sparse, {n:,} square, rank 4"
    (figures, seconds), memory = alone(large, n, options.device)
    yield row(label, "torchprox", *figures, memory)
    runs = (subgradient(web(n), rate, seconds) for rate in (1.0, 2.0, 4.0))
    yield row(label, "Subgradient steps", *cells(*min(runs, key=lambda run: run[0])), "")
