"""Timings of whole jobs: training, compression, batches of programs, large SDPs and a restoration."""

import copy
from functools import partial

import numpy as np
import torch

import torchprox as tp
from benchmarks import _low_rank_sdps, convex_layers, qp_layers
from benchmarks.gpu._clock import once, race
from benchmarks.gpu._maps import without_kernels

SMALL = {"hidden_size": 32, "intermediate_size": 64, "num_attention_heads": 2, "num_key_value_heads": 2}
SMALL |= {"vocab_size": 64, "num_hidden_layers": 1}
# The sizes of Llama 3.2 1B, and of one block of Llama 2 7B.
BILLION = {"hidden_size": 2048, "intermediate_size": 8192, "num_attention_heads": 32, "num_key_value_heads": 8}
BILLION |= {"vocab_size": 128_256, "num_hidden_layers": 16, "tie_word_embeddings": True}
WIDE_BLOCK = {"hidden_size": 4096, "intermediate_size": 11_008, "num_attention_heads": 32, "num_key_value_heads": 32}
WIDE_BLOCK |= {"vocab_size": 32_000, "num_hidden_layers": 1}
RUN, REHEARSAL = 150, 24  # steps. From that length on, a budget makes its costly choices only at every tenth
PATIENCE = 25  # seconds for a solver


def llama(sizes, settings):
    from transformers import LlamaConfig, LlamaForCausalLM

    with torch.device(settings.device):
        return LlamaForCausalLM(LlamaConfig(**settings.pick(sizes, SMALL), use_cache=False))


def training(settings, space, name, steps):
    """The mean step of a whole run, in mixed precision, with 16,384 tokens in four pieces."""
    model = llama(BILLION, settings)
    pieces = torch.randint(model.config.vocab_size, settings.pick((4, 2, 2048), (1, 2, 8)), device=settings.device)

    def optimizer_for(steps):
        adam = torch.optim.AdamW(model.parameters(), 1e-4, fused=True)
        return tp.optim.ProximalDistance(adam, [(model.model.layers, space)], steps, method="latent")

    def train(optimizer, steps):
        for _ in range(steps):
            optimizer.zero_grad()
            for tokens in pieces:
                with torch.autocast(tokens.device.type, torch.bfloat16):
                    loss = model(tokens, labels=tokens).loss
                loss.backward()
            optimizer.step()

    adam = torch.optim.AdamW(model.parameters(), 1e-4, fused=True)
    train(adam, 1)
    dense = once(partial(train, adam, 8), settings.device)[0] / 8
    del adam
    start, rehearsal = copy.deepcopy(model.state_dict()), optimizer_for(REHEARSAL)
    for _ in range(REHEARSAL):  # on the last gradients, to compile the passes
        rehearsal.step()
    del rehearsal
    model.load_state_dict(start)
    del start
    steps = settings.pick(steps, REHEARSAL)
    seconds = once(partial(train, optimizer_for(steps), steps), settings.device)[0] / steps
    size = sum(p.numel() for p in model.parameters())
    found = {"name": f"A step of {pieces.numel():,} tokens on {size / 1e9:.2f}B weights, {name}", "seconds": seconds}
    yield found | {"peer": "no constraint", "peer_seconds": dense, "note": f"{seconds / dense - 1:.1%} added"}


def training_sparse(settings):
    return training(settings, tp.sets.Sparse(density=0.1), "10% kept", RUN)


def training_two_of_four(settings):
    return training(settings, tp.sets.NM(), "2:4", REHEARSAL)


@torch.no_grad()
def one_shot(settings):
    dense = llama(WIDE_BLOCK, settings).model.bfloat16().eval()
    shape = settings.pick((17, 1, 2048), (3, 2, 16))
    *batches, held_out = torch.randint(dense.config.vocab_size, shape, device=settings.device)
    space = tp.sets.Quantized(4, settings.pick(128, 16))
    fitted, rounded, wanted = copy.deepcopy(dense), copy.deepcopy(dense), dense(held_out)[0].float()

    def to_nearest():
        for layer in tp.nn.layers(rounded.layers):
            layer.weight.copy_(space.project(layer.weight))

    ours = once(
        lambda: tp.compress.one_shot(fitted, batches, [(fitted.layers, space)], progress=False), settings.device
    )
    theirs = once(to_nearest, settings.device)
    errors = [float((model(held_out)[0] - wanted).norm() / wanted.norm()) for model in (fitted, rounded)]
    found = {"name": f"`one_shot` to 4 bits, one block of width {dense.config.hidden_size}", "seconds": ours[0]}
    yield found | {
        "peer": "rounding",
        "peer_seconds": theirs[0],
        "note": "output errors {:.3f} and {:.3f}".format(*errors),
    }


def programs(settings):
    """Batches as in the tables of layers. They are small, so their time is that of launches and waits."""
    batch = settings.pick(256, 2)
    with torch.device(settings.device):
        data = qp_layers.instance(*settings.pick((100, 50, 50), (4, 1, 4)), False, batch)
        layer = convex_layers.portfolios(batch, settings.pick(50, 4))
        costs, lower = layer.costs(), qp_layers.lower_of(data[2], settings.pick(50, 1))
        identity = torch.eye(data[0].shape[1], dtype=torch.float64)
    for name, ours in {
        "QPs": lambda: tp.problems.quadratic_program(identity, -data[0], *data[1:], lower),
        "portfolios": lambda: tp.problems.convex_program(layer.Q, costs, layer.constraints),
    }.items():
        yield race(f"{batch} {name}", ours, "our plain path", without_kernels(ours), settings)


def large_cut(settings):
    """The max-cut relaxation of a random graph. cuLoRADS reports 10 to 60 s for 10⁷ nodes on an H100."""
    nodes = settings.pick(10_000_000, 60)
    ends = torch.randint(nodes, (2, 3 * nodes // 2), device=settings.device)
    ends = torch.cat([ends, ends.flip(0)], 1)
    W = torch.sparse_coo_tensor(ends, torch.ones_like(ends[0]).double(), (nodes, nodes), check_invariants=True)
    seconds, result = once(lambda: tp.problems.maxcut(W, 0, tol=1e-3, time_limit=2 * PATIENCE), settings.device)
    note = f"{result.status} at {result.relaxation:.6g} with the bound {result.bound or np.inf:.6g}"
    yield {"name": f"The max-cut SDP of {nodes:,} nodes", "seconds": seconds, "note": note}


def _sdp(settings, family, size):
    problem = getattr(_low_rank_sdps, family)(settings.pick(size, 32)).sdp()
    options = {"device": settings.device, "time_limit": PATIENCE, "max_iter": settings.pick(1000, 2)}
    seconds, result = once(lambda: tp.problems.sdp(problem, "ialm", **options), settings.device)
    note = f"{result.status} at rank {result.rank}, after {result.history['inner_steps'][-1]} steps"
    yield {"name": f"`sdp`, {family}, {problem.size:,} rows", "seconds": seconds, "note": note}


def completion_sdp(settings):
    return _sdp(settings, "completion", 200_000)


def hamming_sdp(settings):
    return _sdp(settings, "hamming", 1 << 20)


def pose_graph_sdp(settings):
    return _sdp(settings, "rotations", 300_000)


def restoration(settings):
    """Blurred and noisy pictures of flat patches, with total variation."""
    count, side = settings.pick((6, 2048), (1, 16))
    clean = torch.nn.functional.interpolate(torch.rand(count, 3, side // 8, side // 8, device=settings.device), side)
    blur = tp.nn.Blur(1.5).to(settings.device)
    y = blur(clean) + 0.02 * torch.randn_like(clean)

    def by_adam():
        x = y.clone().requires_grad_()
        adam = torch.optim.Adam([x], 0.01)
        for _ in range(settings.pick(200, 10)):
            adam.zero_grad()
            variation = x.diff(dim=2).abs().sum() + x.diff(dim=3).abs().sum()
            ((blur(x) - y).square().sum() / 2 + 0.003 * variation).backward()
            adam.step()
        return x.detach().clamp(0, 1)

    ours, result = once(lambda: tp.problems.restore(y, blur, noise=0.02, time_limit=PATIENCE), settings.device)
    theirs, image = once(by_adam, settings.device)
    psnr = [-10 * float((x - clean).square().mean().log10()) for x in (result.x, image, y)]
    found = {"name": f"`restore`, {count} pictures of {side}²", "seconds": ours, "peer": "Adam", "peer_seconds": theirs}
    yield found | {"note": "{}; {:.1f} and {:.1f} dB, from {:.1f}".format(result.status, *psnr)}
