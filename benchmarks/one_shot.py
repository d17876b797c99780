"""One-shot compression.

Language models calibrate on 48 × 256 tokens of WikiText-2's validation text, and have the perplexity of 16 × 256 of its
test text. ResNet-18 calibrates on 256 Fashion-MNIST images, and has the share of 512 others on which its top class is
the dense model's. Each layer of the blocks has a budget of its own. "Low rank" halves the weights, and 3 bits have
groups of 32. The peers are our rewrites of their papers. Our defaults were chosen on DistilGPT2 and four matrices of
SmolLM2, with other text.
"""

import copy
from functools import partial

import timm
import torch
from _common import load
from compress import perplexity, pretrained, windows

import torchprox as tp
from benchmarks import _one_shot_peers as peers
from benchmarks._harness import duration, head, ratio, row, timed


def rank_for(share, shape):
    """The rank whose factors have this share of the weights."""
    rows, columns = shape[0], shape[1:].numel()
    return int(share * rows * columns / (rows + columns))


half_rank = partial(rank_for, 0.5)

BUDGETS = {
    "2:4": (lambda _: tp.sets.NM(2, 4), "SparseGPT", peers.sparsegpt((2, 4))),
    "30% kept": (lambda _: tp.sets.Sparse(density=0.3), "SparseGPT", peers.sparsegpt(0.3)),
    "Low rank": (lambda shape: tp.sets.Rank(half_rank(shape)), "SVD-LLM", peers.whitened_svd(half_rank)),
    "3 bits": (lambda _: tp.sets.Quantized(3, 32), "GPTQ", peers.gptq(3, 32)),
}


def races(name, model, blocks, batches, score, budgets, simple=()):
    yield row(name, "Dense", score(model), "", "", "", "")

    def peer(rule):
        twin, own = copy.deepcopy((model, blocks))
        return timed(lambda: peers.compress_blocks(twin, list(own), batches, rule), 1, False)[0], score(twin)

    for budget in budgets:
        (space, label, rule), (twin, own) = BUDGETS[budget], copy.deepcopy((model, blocks))
        pairs = [(layer, space(layer.weight.shape)) for layer in tp.nn.layers(own)]
        seconds = timed(lambda: tp.compress.one_shot(twin, batches, pairs, progress=False), 1, False)[0]
        theirs, result = peer(rule)
        yield row(name, budget, score(twin), duration(seconds), label, result, ratio(seconds / theirs))
    for label, rule in simple:
        yield row(name, "2:4", "", "", label, peer(rule)[1], "")


def language_task(name, options):
    """The model, its blocks, the calibration batches and the score."""
    texts = ((options.data / "wikitext" / f"{part}.txt").read_text()[:200_000] for part in ("valid", "test"))
    (fit, test), (model, blocks) = map(partial(windows, name), texts), pretrained(name)
    fit, test, blocks = fit[: options.pick(48, 1)], test[: options.pick(16, 1)], blocks[: options.pick(None, 1)]
    return model, blocks, fit.split(4), lambda m: f"{perplexity(m, test):.1f}"


@torch.no_grad()
def vision_task(options):
    model = timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True).eval()
    images = (load(options.fashion, train)[0][:count] for train, count in ((True, 256), (False, 512)))
    fit, test = (
        (torch.nn.functional.interpolate(x, 96, mode="bilinear").expand(-1, 3, -1, -1) - 0.45) / 0.226 for x in images
    )
    wanted, blocks = model(test).argmax(1), torch.nn.ModuleList(b for i in "1234" for b in getattr(model, f"layer{i}"))
    return (
        model,
        blocks,
        fit.split(32),
        torch.no_grad()(lambda m: f"{(m(test).argmax(1) == wanted).float().mean():.1%}"),
    )


def language(name, options, *lists):
    yield from races(name.split("/")[1], *language_task(name, options), *lists)


def run(options):
    yield head("Model", "Budget", "Ours", "Time", "Peer", "Its result", "Our time over its")
    simple = [("Magnitude", peers.magnitude((2, 4))), ("Wanda", peers.wanda((2, 4)))]
    pruning = ["2:4", "30% kept", "Low rank"]
    yield from language("distilbert/distilgpt2", options, *options.pick((pruning, simple), (["2:4"],)))
    if not options.quick:
        yield from races("resnet18", *vision_task(options), pruning)
        yield from language("HuggingFaceTB/SmolLM2-135M", options, ["2:4", "3 bits"])
