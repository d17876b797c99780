"""Timings of the maps on inputs of over 256 MB, beside the torch code that one would write first."""

from functools import partial

import torch

import torchprox as tp
from benchmarks.gpu._clock import bandwidth, once, race
from torchprox import functional as P


def without_kernels(call):
    def plain():
        with tp.use_kernels(False):
            return call()

    return plain


def draw(settings, shape, small=(8, 32), dtype=torch.float32):
    x = torch.randn(settings.pick(shape, small), device=settings.device, dtype=dtype)
    return x, f"{len(x):,} × {x.shape[1]:,} in {str(dtype)[6:]}"


def by_sorting(x, radius=1.0):
    x = x.float()
    counts = torch.arange(1, x.shape[1] + 1, device=x.device)
    return (x - ((x.sort(descending=True).values.cumsum(1) - radius) / counts).amax(1, keepdim=True)).relu()


def by_bisection(x, radius, cap):
    low, high = x.amin(1, keepdim=True) - cap, x.amax(1, keepdim=True)
    for _ in range(30):
        middle = (low + high) / 2
        is_low = (x - middle).clamp(0, cap).sum(1, keepdim=True) > radius
        low, high = middle.where(is_low, low), high.where(is_low, middle)
    return (x - high).clamp(0, cap)


def by_topk(x, k):
    kept = x.abs().topk(k, sorted=False).indices
    return torch.zeros_like(x).scatter_(1, kept, x.gather(1, kept))


def both_ways(name, x, ours, peer_name, peer, settings):
    yield race(name, partial(ours, x), peer_name, partial(peer, x), settings, 2 * x.nbytes)
    leaf, pull = x.detach().requires_grad_(), torch.randn_like(x)
    mine, theirs = (
        partial(torch.autograd.grad, y, leaf, pull.to(y), retain_graph=True) for y in (ours(leaf), peer(leaf))
    )
    yield race(f"{name}, backward", mine, "autograd", theirs, settings, 3 * x.nbytes)


def copy(settings):
    yield {"name": "A copy", "share_of_copy": 1.0, "note": f"{bandwidth(settings) / 1e9:.0f} GB/s, read and written"}


def simplex(settings):
    shapes = (65_536, 1536), (1 << 21, 48), (8192, 16_384), (2048, 50_304), (1, 10**8)
    for shape, dtype in [*((shape, torch.float32) for shape in shapes), ((131_072, 1536), torch.bfloat16)]:
        x, size = draw(settings, shape, dtype=dtype)
        yield from both_ways(f"Simplex, {size}", x, partial(P.project_simplex, dim=1), "a sort", by_sorting, settings)


def l1_ball(settings):
    for shape in (65_536, 1536), (1, 10**8):
        x, size = draw(settings, shape)
        radius = x.shape[1] / 20  # about a tenth of the entries stay
        ours = partial(P.project_l1_ball, radius=radius, dim=1)
        yield from both_ways(
            f"ℓ1 ball, {size}", x, ours, "a sort", lambda v: v.sign() * by_sorting(v.abs(), radius), settings
        )


def capped_simplex(settings):
    x, size = draw(settings, (65_536, 1536))
    ours, peer = partial(P.project_capped_simplex, x, 4.0, 0.5, 1), partial(by_bisection, x, 4.0, 0.5)
    yield race(f"Capped simplex, {size}", ours, "bisection", peer, settings, 2 * x.nbytes)


def top_k(settings):
    for shape in (65_536, 1536), (1, 10**8):
        x, size = draw(settings, shape)
        k = x.shape[1] // 10
        ours, peer = partial(P.project_sparse, x, k, 1), partial(by_topk, x, k)
        yield race(f"Keep 10%, {size}", ours, "`topk`", peer, settings, 2 * x.nbytes)
    x, size = draw(settings, (16_384, 11_008), dtype=torch.bfloat16)
    yield race(
        f"2:4, {size}", partial(P.project_nm, x), "`topk`", partial(by_topk, x.view(-1, 4), 2), settings, 2 * x.nbytes
    )


def chains(settings):
    x, size = draw(settings, (131_072, 520), (8, 12))
    weights = torch.linspace(1, 0, x.shape[1], device=x.device)
    for name, ours in {
        "Monotone": partial(P.project_monotone, x, dim=1),
        "Total variation": partial(P.prox_total_variation, x, 0.5, 1),
        "Sorted ℓ1": partial(P.prox_sorted_l1, x, 0.5, weights, 1),
    }.items():
        yield race(f"{name}, {size}", ours, "our plain path", without_kernels(ours), settings, 2 * x.nbytes)


def rank(settings):
    x, size = draw(settings, (16_384, 4160), (96, 64))

    def by_svd():
        left, values, right = torch.linalg.svd(x, full_matrices=False)
        return (left[:, :16] * values[:16]) @ right[:16]

    P.project_rank(x[:256, :256], 16)
    ours, theirs = (once(call, settings.device)[0] for call in (partial(P.project_rank, x, 16), by_svd))
    yield {"name": f"Rank 16, {size}", "seconds": ours, "peer": "a full SVD", "peer_seconds": theirs}


def small_matrices(settings):
    x = torch.randn(settings.pick(300_000, 256), 16, 16, device=settings.device)

    def by_svd():
        left, _, right = torch.linalg.svd(x)
        return left @ right

    name = f"Orthogonal, {len(x):,} matrices of side 16"
    yield race(name, partial(P.project_stiefel, x), "an SVD", by_svd, settings, 2 * x.nbytes)
