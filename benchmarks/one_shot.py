"""One-shot compression.

Language models: the matrices of all blocks, 48 × 256 tokens from the start of WikiText-2's validation text, and the
perplexity of 16 × 256 from the start of its test text. ResNet-18: the convolutions of its four stages, 256
Fashion-MNIST training images at 96 × 96, and the share of 512 test images on which the top class is the dense model's.
Each layer has a budget of its own. A grid has a scale and a zero point for each row, unless it has groups, and "Low
rank" halves the weights. The peers are written from their papers. Our defaults were chosen on DistilGPT2 and on four
matrices of SmolLM2, with other validation text.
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


half_rank, small_rank = partial(rank_for, 0.5), partial(rank_for, 0.1)


BUDGETS = {
    "2:4": (lambda _: tp.sets.NM(2, 4), "SparseGPT", peers.sparsegpt((2, 4))),
    "30% kept": (lambda _: tp.sets.Sparse(density=0.3), "SparseGPT", peers.sparsegpt(0.3)),
    "3 bits": (lambda _: tp.compress.Quantized(3), "GPTQ", peers.gptq(3)),
    "4 bits": (lambda _: tp.compress.Quantized(4), "GPTQ", peers.gptq(4)),
    "Low rank": (lambda shape: tp.sets.Rank(half_rank(shape)), "SVD-LLM", peers.whitened_svd(half_rank)),
}
OTHERS = {
    "30% kept + 10% low rank": (
        lambda shape: tp.sets.SparsePlusLowRank(tp.sets.Sparse(density=0.3), small_rank(shape)),
        "OATS",
        peers.oats(0.3, small_rank),
    ),
    "3 bits, groups of 32": (lambda _: tp.sets.Quantized(3, 32), "GPTQ", peers.gptq(3, 32)),
    "4 bits, groups of 32": (lambda _: tp.sets.Quantized(4, 32), "GPTQ", peers.gptq(4, 32)),
}


def races(name, model, blocks, batches, score, budgets, simple=()):
    yield row(name, "Dense", score(model), "", "", "", "")

    def peer(rule):
        twin, own = copy.deepcopy((model, blocks))
        return timed(lambda: peers.compress_blocks(twin, list(own), batches, rule), 1, False)[0], score(twin)

    for budget in budgets:
        (space, label, rule), (twin, own) = (BUDGETS | OTHERS)[budget], copy.deepcopy((model, blocks))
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
    with_both, *with_groups = OTHERS
    yield from language("distilbert/distilgpt2", options, *options.pick(([*BUDGETS, with_both], simple), (["2:4"],)))
    if not options.quick:
        yield from races("resnet18", *vision_task(options), BUDGETS)
        yield from language("openai-community/gpt2", options, ["2:4", "Low rank"])
        yield from language("HuggingFaceTB/SmolLM2-135M", options, with_groups)
