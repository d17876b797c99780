"""Sharing a budget among layers.

`one_shot` with one budget for all layers, beside the same fits with an equal share for each. DistilGPT2 and ResNet-18
have the data and the scores of the table above. The channels are `channels(parameters=...)` beside a density of 0.8 in
every group, at the same size. The small network has 64, 64, 32 and 10 units and learns scikit-learn's digits. Its
rows are means over five seeds. "By hand" tries 15 splits, and takes the one that does best on the training images.
"""

import copy
import itertools
import statistics

import torch
from sklearn.datasets import load_digits

import torchprox as tp
from benchmarks._harness import head, row
from benchmarks.one_shot import half_rank, language_task, vision_task
from tests.compress.models import fit, mlp, size

SPARSE, RANKS = tp.sets.Sparse(density=0.3), tp.sets.RankBudget(density=0.5)


def fitted(model, blocks, batches, pairs):
    twin, own = copy.deepcopy((model, blocks))
    fit(twin, batches, pairs(twin, tp.nn.layers(own)))
    return twin


def large(name, model, blocks, batches, score):
    for label, shared, each in [
        ("30% kept", SPARSE, lambda _: SPARSE),
        ("Low rank", RANKS, lambda layer: tp.sets.Rank(half_rank(layer.weight.shape))),
    ]:
        ours = fitted(model, blocks, batches, lambda _, layers: [(layers, shared)])
        uniform = fitted(model, blocks, batches, lambda _, layers: [(layer, each(layer)) for layer in layers])
        yield row(name, label, score(ours), score(uniform), "")


def channels(name, model, blocks, batches, score):
    uniform = fitted(model, blocks, batches, lambda twin, _: tp.compress.channels(twin, batches[0], density=0.8))
    share = size(tp.compress.shrink(uniform, batches[0][:1])) / size(model)
    ours = fitted(model, blocks, batches, lambda twin, _: tp.compress.channels(twin, batches[0], parameters=share))
    yield row(name, f"Channels, {share:.0%} of the parameters", score(ours), score(uniform), "")


def small(count, seed):
    """The test accuracy with a shared budget, with equal densities, and with the best split by hand."""
    x, y = map(torch.tensor, load_digits(return_X_y=True))
    x, held = x.float() / 16, torch.arange(len(x)) % 5 == 0
    torch.manual_seed(seed)
    model = mlp(64, 64, 32, 10)
    optimizer = torch.optim.Adam(model.parameters(), 0.01)
    for rows in torch.randint(int((~held).sum()), (600, 64)):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(x[~held][rows]), y[~held][rows]).backward()
        optimizer.step()

    def accuracy(own, rows):
        return float((own(x[rows]).argmax(1) == y[rows]).float().mean())

    def split(shares):
        spaces = [tp.sets.Sparse(int(share * count)) for share in shares]
        return fitted(model, model, [x[~held]], lambda _, layers: list(zip(layers, spaces, strict=True)))

    grid = itertools.product((0.3, 0.4, 0.5, 0.6), (0.15, 0.22, 0.3, 0.38))
    by_hand = max((split((a, b, 1 - a - b)) for a, b in grid if a + b < 0.95), key=lambda own: accuracy(own, ~held))
    sizes = torch.tensor([layer.weight.numel() for layer in model[::2]])
    ours = fitted(model, model, [x[~held]], lambda _, layers: [(layers, tp.sets.Sparse(count))])
    return [accuracy(own, held) for own in (ours, split(sizes / sizes.sum()), by_hand)]


def small_rows(options):
    for count in (260, 450):
        columns = zip(*(small(count, seed) for seed in range(10, options.pick(15, 11))), strict=True)
        yield row("Small network", f"{count / 6464:.0%} kept", *(f"{statistics.mean(c):.1%}" for c in columns))


def run(options):
    yield head("Model", "Budget", "Shared", "Uniform", "By hand")
    yield from small_rows(options)
    yield from large("distilgpt2", *language_task("distilbert/distilgpt2", options))
    if not options.quick:
        yield from large("resnet18", *(task := vision_task(options)))
        yield from channels("resnet18", *task)
