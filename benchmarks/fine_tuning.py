"""Fine-tuning a pretrained model to a budget.

100 AdamW steps under bfloat16 autocast, from one seed, with `ProximalDistance` at its defaults. The peers are the same
run with one call of our `one_shot`, at the start or after a quarter of the steps. The text models train on WikiText-2,
and MiniLM learns its own dense outputs. For DistilGPT2 the peers calibrate on the 256 positions of the test, where
training has 128. The image models learn Fashion-MNIST, with a standard error of 0.5 to 1. No default was chosen on
DINOv2.
"""

import copy
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import timm
import torch
import transformers
from _common import accuracy, batches, fashion
from compress import perplexity, windows
from fine_tune import fine_tune, next_token_loss, trainable
from torch import nn

import torchprox as tp
from benchmarks._harness import head, row


@dataclass
class Task:
    name: str
    model: nn.Module
    blocks: nn.Module
    batches: list
    calibration: list
    loss: Any
    score: Any
    density: float
    rank: int
    rate: float = 2e-4


def budgets(task):
    """Each makes the pairs for a model and its blocks."""
    sets = {
        f"{task.density:.0%} kept": tp.sets.Sparse(density=task.density),
        "2:4": tp.sets.NM(2, 4),
        f"Rank {task.rank}": tp.sets.Rank(task.rank),
        "3 bits": tp.sets.Quantized(3),
    }
    found = {label: lambda _, blocks, space=space: [(blocks, space)] for label, space in sets.items()}
    return found | {"Half of the channels": lambda model, _: tp.compress.channels(model, task.calibration[0], 0.5)}


def texts(name, options):
    """The batches to train on, those to calibrate on, and the test windows."""
    fit, test = ((options.data / "wikitext" / f"{part}.txt").read_text()[:300_000] for part in ("valid", "test"))
    place = options.device
    training = windows(name, fit, 128).to(place).split(4)[: options.pick(100, 4)]
    return training, windows(name, fit)[: options.pick(48, 1)].to(place).split(4), windows(name, test)[:16].to(place)


def language(options):
    name = "distilbert/distilgpt2"
    (model, blocks), (training, calibration, test) = trainable(name), texts(name, options)
    model, blocks, score = model.to(options.device), blocks[: options.pick(None, 1)], partial(perplexity, ids=test)
    return Task("DistilGPT2, perplexity", model, blocks, training, calibration, next_token_loss, score, 0.15, 192)


def output_error(model, batch):
    ids, wanted = batch
    return (model(ids).last_hidden_state - wanted).square().sum() / wanted.square().sum()


@torch.no_grad()
def encoder(options):
    name = "sentence-transformers/all-MiniLM-L6-v2"
    model = transformers.AutoModel.from_pretrained(name, add_pooling_layer=False).eval().to(options.device)
    model.embeddings.requires_grad_(False)
    training, calibration, test = texts(name, options)
    calibration = [ids.view(-1, 128) for ids in calibration]
    *training, test = ((ids, model(ids).last_hidden_state) for ids in (*training, test.view(-1, 128)))
    blocks = model.encoder.layer[: options.pick(None, 1)]

    @torch.no_grad()
    def score(model):
        return float(output_error(model, test).sqrt())

    return Task("MiniLM, error", model, blocks, training, calibration, output_error, score, 0.25, 96)


class Classifier(nn.Module):
    def __init__(self, body, head):
        super().__init__()
        self.body, self.head = body, head

    def forward(self, images):
        pixels = nn.functional.interpolate(images, 56, mode="bilinear").expand(-1, 3, -1, -1)
        return self.head(self.body(pixels).last_hidden_state.mean(1))


def class_loss(model, batch):
    return nn.functional.cross_entropy(model(batch[0]), batch[1])


def vision(options):
    torch.manual_seed(0)
    resnet = timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=10, in_chans=1)
    model = nn.Sequential(nn.Upsample(64, mode="bilinear"), resnet).to(options.device)
    train, test = fashion(options.fashion, options.device)
    first = list(batches(train, 32, options.pick(200, 2), seed=1))
    fine_tune(model, torch.optim.AdamW(model.parameters(), 2e-3), first, class_loss)
    blocks = nn.ModuleList(getattr(resnet, f"layer{i}") for i in options.pick("1234", "1"))
    training, calibration = list(batches(train, 32, options.pick(100, 4))), train[0][: options.pick(512, 64)].split(64)
    score = partial(accuracy, data=[part[:4000] for part in test])
    return Task("ResNet-18, accuracy", model, blocks, training, calibration, class_loss, score, 0.05, 32)


def features(options):
    torch.manual_seed(0)
    model = transformers.AutoModel.from_pretrained("facebook/dinov2-small").eval()
    model.embeddings.requires_grad_(False)
    train, test = fashion(options.fashion, options.device)
    whole = Classifier(model, nn.Linear(384, 10)).to(options.device)
    training, calibration = list(batches(train, 16, options.pick(100, 4))), train[0][: options.pick(512, 64)].split(64)
    score = partial(accuracy, data=[part[:2000] for part in test])
    blocks = model.encoder.layer[: options.pick(None, 1)]
    return Task("DINOv2-small, accuracy", whole, blocks, training, calibration, class_loss, score, 0.25, 96, 3e-5)


def take_steps(task, model, optimizer, steps):
    for step in steps:
        optimizer.param_groups[0]["lr"] = task.rate * (1 + math.cos(math.pi * step / len(task.batches))) / 2
        optimizer.zero_grad()
        with torch.autocast(next(model.parameters()).device.type, torch.bfloat16):
            loss = task.loss(model, task.batches[step])
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()


def dense_start(task, steps):
    """A copy of the model, its blocks and its optimizer, after so many steps without a budget."""
    model, blocks = copy.deepcopy((task.model, task.blocks))
    inner = torch.optim.AdamW([p for p in model.parameters() if p.requires_grad], task.rate)
    take_steps(task, model, inner, range(steps))
    return model, blocks, inner


def tuned(task, budget, one_shot_at=None):
    """The score after the run."""
    first, total = one_shot_at or 0, len(task.batches)
    model, blocks, inner = dense_start(task, first)
    pairs = budget(model, blocks)
    if one_shot_at is not None:
        tp.compress.one_shot(model, task.calibration, pairs, progress=False)
    optimizer = tp.optim.ProximalDistance(inner, pairs, total - first)
    take_steps(task, model, optimizer, range(first, total))
    assert all(constraint.holds() for constraint in optimizer._constraints)
    return task.score(model)


def race(task):
    yield row(task.name, "Dense", f"{task.score(dense_start(task, len(task.batches))[0]):.3g}", "", "")
    for label, budget in budgets(task).items():
        yield row(task.name, label, *(f"{tuned(task, budget, at):.3g}" for at in (None, 0, len(task.batches) // 4)))


def run(options):
    yield head("Model", "Budget", "torchprox", "`one_shot` at the start", "At a quarter")
    for make in (language, vision, encoder, features):
        yield from race(make(options))
