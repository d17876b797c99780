"""What we assume of torch and of the card. A probe fails if our result is wrong, and notes what torch does."""

import copy
from functools import partial

import torch
from scipy import sparse
from torch.testing import assert_close

import torchprox as tp
from benchmarks.gpu._clock import once, race
from benchmarks.gpu._workers import Skipped, serve
from torchprox import functional as P
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._maps import as_map


def many_eigendecompositions(settings):
    count = settings.pick(40_000, 48)
    for side in settings.pick((8, 16, 32), (3, 16)):
        x = torch.randn(count, side, side, device=settings.device)
        x = x + x.mT
        values, vectors = eigh(x)
        assert_close((vectors * values[:, None]) @ vectors.mT, x, atol=1e-3, rtol=0)
        name = f"`eigh` of {count:,} matrices of side {side}"
        try:
            yield race(name, partial(eigh, x), "one call of torch's", partial(torch.linalg.eigh, x), settings)
        except RuntimeError as error:
            yield {"name": name, "note": f"torch refuses it: {str(error)[:60]}"}


def huge_tensor(settings):
    """The last rows lie beyond the reach of a 32-bit offset."""
    x = torch.randn(settings.pick(2**21 + 8, 16), 1024, device=settings.device, dtype=torch.bfloat16)
    maps = {
        "simplex": lambda x: P.project_simplex(x, dim=1),
        "capped simplex": lambda x: P.project_capped_simplex(x, 8.0, 0.5, 1),
        "top-k": lambda x: P.project_sparse(x, 100, 1),
        "2:4": P.project_nm,
    }
    for project in maps.values():
        assert_close(project(x)[-8:], project(x[-8:].clone()))
    x[-1, -2:] = 100.0
    for found in (P.project_simplex(x, 200.0 - 1e-3).flatten()[-2:], P.project_sparse(x, 2).flatten()[-2:]):
        assert (found > 90).all()
    yield {"name": f"A tensor of {x.numel():,} entries", "note": f"{', '.join(maps)}: right, by rows and as one point"}


def sparse_product_twice(settings):
    side = settings.pick(200_000, 200)
    ends = torch.randint(side, (2, 50 * side))
    ends[0, ::5] = 0  # a long row is what a library shares among threads
    matrix = sparse.coo_array((torch.randn(ends.shape[1]).numpy(), tuple(ends.numpy())), shape=(side, side))
    operator, x = as_map(matrix, device=torch.device(settings.device)), torch.randn(side, 16, device=settings.device)

    def repeats():
        return all(torch.equal(operator @ v, operator @ v) for v in (x, x[:, 0]) for _ in range(5))

    by_default = repeats()
    torch.use_deterministic_algorithms(True)
    try:
        assert repeats()
    finally:
        torch.use_deterministic_algorithms(False)
    note = f"{'the same' if by_default else 'other'} bits by default, and the same under deterministic algorithms"
    yield {"name": "A sparse product, run twice", "note": note}


def captured_step(settings):
    if settings.device == "cpu":
        raise Skipped("a graph needs CUDA")
    weights = [torch.randn(256, 256, device=settings.device).requires_grad_() for _ in range(24)]
    for w in weights:
        w.grad = torch.randn_like(w)

    def optimizer_for(capturable):
        inner = torch.optim.Adam(weights, fused=True, capturable=capturable)
        budget = [(weights, tp.sets.Sparse(density=0.1))]
        return tp.optim.ProximalDistance(inner, budget, 300, method="latent", capturable=capturable)

    plain = optimizer_for(False)
    for _ in range(20):
        plain.step()
    eager = once(lambda: [plain.step() for _ in range(20)], settings.device)[0] / 20
    optimizer = optimizer_for(True)
    side, graph = torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        for _ in range(3):
            optimizer.step()
    torch.cuda.current_stream().wait_stream(side)
    with torch.cuda.graph(graph):
        optimizer.step()
    seconds = once(lambda: [graph.replay() for _ in range(300)], settings.device)[0] / 300
    assert sum(int(w.count_nonzero()) for w in weights) <= 0.1 * 24 * 256**2 + 1
    yield {"name": "A captured step on 24 small layers", "seconds": seconds, "peer": "eager", "peer_seconds": eager}


def _beside_dense(settings, name, space, lighten):
    dense = torch.nn.Linear(*settings.pick((8192, 8192), (128, 64)), False, settings.device, torch.bfloat16)
    dense.weight.copy_(space.project(dense.weight))
    light = lighten(copy.deepcopy(dense))
    for count in (1, 16, settings.pick(2048, 32)):
        x = torch.randn(count, dense.in_features).to(dense.weight)
        assert (light(x) - dense(x)).float().norm() <= 0.02 * dense(x).float().norm()
        rows = f"{count} row{'s' * (count > 1)}"
        yield race(f"{name}, on {rows}", partial(light, x), "dense", partial(dense, x), settings)


@torch.no_grad()
def packed_layer(settings):
    yield from _beside_dense(settings, "A layer at 4 bits", tp.sets.Quantized(4, 128), tp.compress.QuantizedLinear)


@torch.no_grad()
def two_of_four_layer(settings):
    """`shrink` leaves such a layer dense, as long as this says so."""
    if settings.device == "cpu":
        raise Skipped("a semi-structured tensor needs CUDA")

    def semi_structured(layer):
        layer.weight = torch.nn.Parameter(torch.sparse.to_sparse_semi_structured(layer.weight), False)
        return layer

    yield from _beside_dense(settings, "A 2:4 layer as torch's sparse tensor", tp.sets.NM(), semi_structured)


def main(pipe, settings):
    items = many_eigendecompositions, huge_tensor, sparse_product_twice, captured_step, packed_layer, two_of_four_layer
    serve(pipe, {item.__name__: item for item in items}, settings)
