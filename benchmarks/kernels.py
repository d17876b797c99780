"""Operations, waits and bytes off the CPU.

What a call asks of a GPU, counted with Triton's kernels in its interpreter and at the tile sizes of a GPU, and again on
the plain path, which runs without Triton. A kernel's bytes are those of all its loads and stores, also where a cache
would serve them. An operation of torch reads its inputs and writes its results once. The least is to read each input
and write each result once. The maps take Gaussian rows in float32. The programs are those of the tables of layers, in
float64, and the three portfolio rows are three draws.
"""

import contextlib
import os
from functools import partial
from unittest import mock

import numpy as np
import torch

import torchprox as tp
from benchmarks import convex_layers, qp_layers
from benchmarks._counting import Counts, around_launches, as_on_a_device
from benchmarks._harness import alone, head, row
from benchmarks._traffic import Traffic
from torchprox import functional as P
from torchprox._weights import fitting
from torchprox._weights.statistics import Cutting, LayerStatistics


@contextlib.contextmanager
def tally_of_bytes():
    """Yields a `Traffic` that also has the bytes of the distinct addresses in each of a kernel's loads and stores."""
    from triton.runtime.interpreter import InterpreterBuilder

    traffic = Traffic()

    def counted(name, mask_at):
        original = getattr(InterpreterBuilder, name)

        def access(builder, pointers, *args):
            addresses = pointers.data[np.broadcast_to(args[mask_at].data.astype(bool), pointers.data.shape)]
            traffic.bytes += len(np.unique(addresses)) * max(pointers.get_element_ty().primitive_bitwidth // 8, 1)
            return original(builder, pointers, *args)

        return mock.patch.object(InterpreterBuilder, name, access)

    loads, stores = counted("create_masked_load", 0), counted("create_masked_store", 1)
    with loads, stores, around_launches(contextlib.nullcontext), traffic:
        yield traffic


def cost(call, least_bytes=None):
    """The operations, the waits, and the bytes over the least, of a call after its first."""
    with as_on_a_device():
        call()
        with Counts() as counts:
            call()
        if least_bytes is None:
            return counts.operations, counts.reads, None
        with tally_of_bytes() as traffic:
            call()
    return counts.operations, counts.reads, traffic.bytes / least_bytes


def forward(project, shape):
    x = torch.randn(shape)
    return cost(partial(project, x), 2 * x.nbytes)


def backward(project, shape):
    x, pull = torch.randn(shape, requires_grad=True), torch.randn(shape)
    with as_on_a_device():
        y = project(x)
    return cost(partial(torch.autograd.grad, y, x, pull, retain_graph=True), 3 * x.nbytes)


def grid_fit(width):
    """The cost does not depend on the number of outputs."""
    weight, gram = torch.randn(1, 8, width), torch.eye(width)[None]
    statistics = LayerStatistics(gram, weight, torch.ones(1, 1, width), weight, Cutting(weight.shape[1:], weight.dtype))
    return cost(partial(fitting.fit, statistics, [tp.sets.Quantized(4, 32)]))


def quadratic_programs(shape, own, batch):
    x, A, b = qp_layers.instance(*shape, own, batch)
    identity, lower = torch.eye(shape[0]).to(x), qp_layers.lower_of(b, shape[1])
    return cost(partial(tp.problems.quadratic_program, identity, -x, A, b, lower))


def cone_programs(name, batch):
    layer = convex_layers.LAYERS[name](batch)
    return cost(partial(tp.problems.convex_program, layer.Q, layer.costs(), layer.constraints))


def cases(options):
    rows, wide, long = options.pick(((16, 1024), (2, 50_304), (1, 1 << 18)), ((4, 32),) * 3)
    chain, batch = options.pick((64, 100), (4, 8)), options.pick(256, 2)
    simplex, weights = partial(P.project_simplex, dim=1), torch.linspace(1, 0, chain[1])
    maps = [
        ("Simplex", simplex, [rows, wide, long], True),
        ("ℓ1 ball that keeps a tenth", lambda x: P.project_l1_ball(x, x.shape[1] / 20, 1), [rows, long], True),
        ("Capped simplex", lambda x: P.project_capped_simplex(x, 4.0, 0.5, 1), [rows], True),
        ("Keep 10%", lambda x: P.project_sparse(x, x.shape[1] // 10, 1), [rows, long], False),
        ("2:4", P.project_nm, [rows], False),
        ("Monotone", partial(P.project_monotone, dim=1), [chain], False),
        ("Total variation", lambda x: P.prox_total_variation(x, 0.5, 1), [chain], False),
        ("Sorted ℓ1", lambda x: P.prox_sorted_l1(x, 0.5, weights, 1), [chain], False),
    ]
    for name, project, shapes, has_backward in maps:
        for shape in shapes:
            yield f"{name}, {shape[0]} × {shape[1]:,}", partial(forward, project, shape)
            if has_backward:
                yield "Its backward pass", partial(backward, project, shape)
    width = options.pick(4096, 32)
    yield f"A grid for a layer of width {width}", partial(grid_fit, width)
    for shape in qp_layers.SHAPES:
        for own in (False, True):
            name = f"{batch} QPs of {shape[0]} variables, {'each with its own' if own else 'with one'} A"
            yield name, partial(quadratic_programs, shape, own, batch)
    for name in ["Portfolios"] * 2 + list(convex_layers.LAYERS)[: options.pick(4, 1)]:
        yield f"{batch} cone programs: {name.lower()}", partial(cone_programs, name, batch)


def table(options):
    from torchprox._kernels.cuda import _tiles

    lines = []
    for seed, (name, count) in enumerate(cases(options)):
        cells = []
        for enabled in (True, False):
            torch.manual_seed(seed)
            # The size of a tile changes the bytes of a map, but nothing that is counted for a program.
            tile = _tiles.GPU_TILE if count.func in (forward, backward) else _tiles.TILE
            with tp.use_kernels(enabled), mock.patch.object(_tiles, "TILE", tile):
                operations, waits, moved = count()
            cells += [operations, waits, "" if moved is None else float(f"{moved:.3g}")]
        lines.append(row(name, *cells))
    return lines


def run(options):
    yield head("Call", "Operations", "Waits", "Bytes over the least", "Plain operations", "Plain waits", "Plain bytes")
    with mock.patch.dict(os.environ, TRITON_INTERPRET="1"):  # Triton reads that on import
        yield from alone(table, options)[0]
