"""Fine-tuning a pretrained model to a budget.

Each run takes 100 AdamW steps at 2e-4 with cosine decay, under bfloat16 autocast and with gradients clipped at 1.
`ProximalDistance` is at its defaults. The peer is our own `one_shot`, followed by the same run. DistilGPT2 has its 24
block matrices constrained, frozen embeddings and no dropout. It trains on batches of 4 × 128 tokens from the start of
WikiText-2's validation text, and `one_shot` gets the first 48 × 256 tokens. The measure is the perplexity of the first
16 × 256 test tokens, and some defaults were chosen on it. ResNet-18 is first trained to Fashion-MNIST at 64 × 64 pixels
for 200 steps. The convolutions of its four stages are then constrained, in batches of 32, and `one_shot` gets 512
images. The measure is the accuracy on 4000 test images, and no default was chosen on it. The added time is that of our
steps less the inner optimizer's, over the rest of the run. The refits do not grow with the batch, so these small
batches show them at their worst. State is the most that we held between two steps, sampled every 20.
"""

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import timm
import torch
from _common import accuracy, batches, fashion
from compress import perplexity, windows
from fine_tune import fine_tune, next_token_loss, trainable
from torch import nn

import torchprox as tp
from benchmarks._harness import AddedTime, head, now, row

RATE = 2e-4


@dataclass
class Task:
    name: str
    model: nn.Module
    blocks: nn.Module
    batches: list
    calibration: list
    loss: Any
    score: Any
    budgets: dict


def budgets(density, rank):
    return {
        f"{density:.0%} kept": tp.sets.Sparse(density=density),
        "2:4": tp.sets.NM(2, 4),
        f"Rank {rank}": tp.sets.Rank(rank),
        "3 bits": tp.compress.Quantized(3),
    }


def language(options):
    name = "distilbert/distilgpt2"
    fit, test = ((options.data / "wikitext" / f"{part}.txt").read_text()[:300_000] for part in ("valid", "test"))
    model, blocks = trainable(name)
    place, steps = options.device, options.pick(100, 3)
    return Task(
        "DistilGPT2, perplexity",
        model.to(place),
        blocks[: options.pick(None, 1)],
        windows(name, fit, 128).to(place).split(4)[:steps],
        windows(name, fit)[: options.pick(48, 1)].to(place).split(4),
        next_token_loss,
        partial(perplexity, ids=windows(name, test)[:16].to(place)),
        budgets(0.15, 192),
    )


def class_loss(model, batch):
    return nn.functional.cross_entropy(model(batch[0]), batch[1])


def vision(options):
    torch.manual_seed(0)
    resnet = timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=10, in_chans=1)
    model = nn.Sequential(nn.Upsample(64, mode="bilinear"), resnet).to(options.device)
    train, test = fashion(options.fashion, options.device)
    first = list(batches(train, 32, options.pick(200, 2), seed=1))
    fine_tune(model, torch.optim.AdamW(model.parameters(), 2e-3), first, class_loss)
    return Task(
        "ResNet-18, accuracy",
        model,
        nn.ModuleList(getattr(resnet, f"layer{i}") for i in options.pick("1234", "1")),
        list(batches(train, 32, options.pick(100, 3))),
        train[0][: options.pick(512, 64)].split(64),
        class_loss,
        partial(accuracy, data=[part[:4000] for part in test]),
        budgets(0.05, 32),
    )


def state_bytes(optimizer):
    states = optimizer.state_dict()["state"].values()
    ours = [value for state in states for key, value in state.items() if key.startswith("torchprox")]
    return sum(value.nbytes for value in ours if torch.is_tensor(value))


def tuned(task, space=None, one_shot=False):
    """The score after the run, the share of time that we add, and our largest state in bytes a constrained weight."""
    model, blocks = copy.deepcopy((task.model, task.blocks))
    inner = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], RATE)
    if space is None:
        fine_tune(model, inner, task.batches, task.loss)
        return task.score(model), 0.0, 0.0
    if one_shot:
        tp.compress.one_shot(model, task.calibration, [(blocks, space)], progress=False)
    optimizer, sizes = tp.optim.ProximalDistance(inner, [(blocks, space)], len(task.batches)), [0]
    clock = AddedTime(optimizer)
    optimizer.register_step_post_hook(lambda *_: optimizer.steps % 20 == 1 and sizes.append(state_bytes(optimizer)))
    start = now()
    fine_tune(model, optimizer, task.batches, task.loss)
    seconds, weights = now() - start, [layer.weight for layer in tp.nn.layers(blocks)]
    assert all(constraint.holds() for constraint in optimizer._constraints)
    return task.score(model), clock.added / (seconds - clock.added), max(sizes) / sum(w.numel() for w in weights)


def run(options):
    yield head("Model", "Budget", "torchprox", "`one_shot`, then the run", "Added time", "Bytes of state a weight")
    for make in (language, vision):
        task = make(options)
        yield row(task.name, "Dense", f"{tuned(task)[0]:.1f}", "", "", "")
        for label, space in task.budgets.items():
            score, added, state = tuned(task, space)
            peer = tuned(task, space, one_shot=True)[0]
            yield row(task.name, label, f"{score:.1f}", f"{peer:.1f}", f"{added:.0%}", f"{state:.1f}")
