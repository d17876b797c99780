"""The catalogue and the layers.

Every map that PyProximal has too, on 10⁶ entries in float64: a vector, or a 1000 × 1000 matrix. Objects are built
before the timing. PyProximal's iterative maps run at their defaults, and two-dimensional total variation runs 10
iterations in both. The difference is the largest entry of ours minus the peer's: its total variation stops
early, and its Huber map differs from the prox, which our tests check against CVXPY. The layers are in float32.
"""

import geotorch
import numpy as np
import pylops
import pyproximal as peer
import torch
from entmax import sparsemax
from scipy import sparse
from torch import nn

import torchprox as tp
from benchmarks._harness import duration, head, ratio, row, timed
from torchprox import losses, penalties, sets


def pairs(side, device):
    n, square = side**2, (side, side)
    a, source = np.random.default_rng(0).normal(size=n), np.random.default_rng(1)
    matrix = sparse.random_array((1000, n), density=1e-3, rng=source, format="csr")
    mine, b, operator = torch.tensor(a, device=device), source.normal(size=1000), pylops.MatrixMult(matrix)
    return {
        "Box": (sets.Box(-1, 1), peer.Box(-1, 1)),
        "ℓ2 ball": (sets.L2Ball(10.0), peer.EuclideanBall(0, 10.0)),
        "ℓ1 ball": (sets.L1Ball(10.0), peer.L1Ball(n, 10.0)),
        "Simplex": (sets.Simplex(10.0), peer.Simplex(n, 10.0)),
        "Half-space": (sets.Halfspace(mine, -1e4), peer.HalfSpace(a, -1e4)),
        "Box and hyperplane": (sets.CappedSimplex(n / 4), peer.projection.HyperPlaneBoxProj(np.ones(n), n / 4, 0, 1)),
        "Affine, sparse": (sets.Affine(matrix, b), peer.AffineSet(operator, b, 20)),
        "Sparse": (sets.Sparse(n // 10), peer.L0Ball(n // 10)),
        "ℓ1": (penalties.L1(), peer.L1()),
        "ℓ2": (penalties.L2(), peer.Euclidean()),
        "Squared ℓ2": (penalties.SquaredL2(), peer.L2()),
        "Masked squares": (losses.MaskedSquares(mine), peer.L2(b=a)),
        "Huber": (penalties.Huber(), peer.Huber(1.0)),
        "ℓ0": (penalties.L0(0.25), peer.L0()),
        "SCAD": (penalties.SCAD(), peer.SCAD(1.0)),
        "Log-sum": (penalties.LogSum(1 / np.log(2)), peer.Log(1.0, 1.0)),
        "Group lasso": (penalties.GroupLasso(20.0, 0), peer.L21(side, 20.0), square),
        "Total variation, 2-D": (penalties.TotalVariation2d(max_iter=10), peer.TV(square, niter=10), square),
        "Total variation": (penalties.TotalVariation(), peer.TV((n,))),
        "Hankel": (sets.Hankel(), peer.Hankel(square), square),
        "Nuclear": (penalties.Nuclear(), peer.Nuclear(square), square),
        "Nuclear ball": (sets.NuclearBall(100.0), peer.NuclearBall(square, 100.0), square),
    }


def training_step(layer, x):
    optimizer = torch.optim.SGD(layer.parameters(), 1e-3)

    def step():
        optimizer.zero_grad()
        layer(x).square().mean().backward()
        optimizer.step()

    return step


def line(name, ours, theirs, other, compare=False):
    (seconds, mine), (peer_seconds, found) = timed(ours, 15, budget=0.7), timed(theirs, 15, budget=0.7)
    gap = f"{np.abs(mine.cpu().numpy().ravel() - found.ravel()).max():.0e}" if compare else ""
    return row(name, duration(seconds), other, duration(peer_seconds), ratio(peer_seconds / seconds), gap)


def run(options):
    side, device = options.pick(1000, 100), options.device
    x = torch.randn(side**2, dtype=torch.float64, device=device)
    host = x.cpu().numpy()
    yield head("Map", "Ours", "Peer", "Peer's time", "Speed-up", "Difference")
    for name, (op, other, *shape) in pairs(side, device).items():
        point = x.view(*shape or [-1])
        theirs = (lambda o=other: o.prox(host, 0.5)) if hasattr(other, "prox") else (lambda o=other: o(host))
        yield line(name, lambda o=op, p=point: o.prox(p, 0.5), theirs, "PyProximal", True)

    scores, grad = torch.randn(2, options.pick(4096, 64), 1024, device=device)
    layers = tp.nn.Project(sets.Simplex(dim=-1)), sparsemax
    both = (lambda f=f: torch.autograd.grad(f(scores.requires_grad_()), scores, grad) for f in layers)
    yield line(f"Simplex layer, {len(scores)} × 1024, with its backward", *both, "entmax")
    size = options.pick(512, 32)
    x, theirs = torch.randn(256, size, device=device), nn.Linear(size, size, device=device)
    geotorch.low_rank(theirs, "weight", 8)
    for gradient in ("exact", "straight-through"):
        ours = tp.nn.ConstrainedLinear(size, size, constraint=sets.Rank(8), gradient=gradient, device=device)
        yield line(
            f"Step of a rank-8 {size}² layer, {gradient}", training_step(ours, x), training_step(theirs, x), "geotorch"
        )
