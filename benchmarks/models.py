"""Pretrained models.

`ProximalDistance` at its defaults around AdamW, for 45 steps. `timm/resnet18.a1_in1k` is fine-tuned on Fashion-MNIST at
64 × 64 pixels and batch 64, with its stem and its new head left dense. `distilbert/distilgpt2` runs under the Hugging
Face `Trainer`, on batches of 4 × 128 tokens of Python's reference manual, with all matrices in one budget and the tied
embedding counted once. The added time is that of our step less the inner optimizer's, over the whole step without it.
State is what we keep beyond the inner optimizer. Magnitude pruning gets the same run: gradual and cubic for a global
budget, and once at the start for 2:4. Both models are downloaded.
"""

import tempfile
from pydoc_data.topics import topics

import timm
import torch
import transformers
from _common import accuracy, batches, fashion, matrices
from torch import nn

import torchprox as tp
from benchmarks._harness import AddedTime, duration, head, now, row
from benchmarks._pruning import prune_gradually, prune_once


class Watched(AddedTime):
    """A wrapped AdamW, with the time in its own step and in the inner one."""

    def __init__(self, model, weights, space, steps, rate):
        inner = torch.optim.AdamW(model.parameters(), rate)
        self.optimizer = tp.optim.ProximalDistance(inner, [(weights, space)], steps)
        self.weights, self.space, self.steps = weights, space, steps
        super().__init__(self.optimizer)

    def cells(self, seconds):
        assert self.space.contains_parameters(self.weights)
        count = sum(w.numel() for w in self.weights)
        state = sum(t.nbytes for scheme in self.optimizer._schemes for t in scheme.memory.values())
        kept, plain = sum(int(w.count_nonzero()) for w in self.weights) / count, seconds - self.added
        return f"{kept:.1%}", duration(plain / self.steps), f"{self.added / plain:.1%}", f"{state / count:.2f}"


class Pruned:
    """The same AdamW under magnitude pruning."""

    def __init__(self, model, weights, space, steps, rate):
        self.optimizer = torch.optim.AdamW(model.parameters(), rate)
        if isinstance(space, tp.sets.Sparse):
            prune_gradually(self.optimizer, weights, space.density, steps)
        else:
            prune_once(self.optimizer, weights, space)


def resnet(method, space, steps, options):
    model = timm.create_model("hf_hub:timm/resnet18.a1_in1k", pretrained=True, num_classes=10, in_chans=1)
    model = nn.Sequential(nn.Upsample(64, mode="bilinear"), model).to(options.device)
    train, test = fashion(options.fashion, options.device)
    run = method(model, matrices(model)[1:-1], space, steps, 2e-3)
    start = now()
    for x, y in batches(train, 64, steps):
        run.optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        run.optimizer.step()
    return run, now() - start, f"accuracy {accuracy(model, test):.1f}%"


def language(method, space, steps, options):
    name = "distilbert/distilgpt2"
    model = transformers.AutoModelForCausalLM.from_pretrained(name).to(options.device)
    ids = torch.tensor(
        transformers.AutoTokenizer.from_pretrained(name)("\n".join(topics.values()), verbose=False).input_ids
    )
    pieces = ids[: len(ids) // 128 * 128].view(-1, 128)

    @torch.no_grad()
    def loss():
        held_out = pieces[:8].to(options.device)
        return float(model.eval()(held_out, labels=held_out).loss)

    before, run = loss(), method(model, matrices(model), space, steps, 1e-4)
    with tempfile.TemporaryDirectory() as folder:
        quiet = {"save_strategy": "no", "report_to": [], "disable_tqdm": True, "use_cpu": options.device == "cpu"}
        settings = transformers.TrainingArguments(folder, max_steps=steps, per_device_train_batch_size=4, **quiet)
        texts = [{"input_ids": piece, "labels": piece} for piece in pieces[8:]]
        trainer = transformers.Trainer(model, settings, train_dataset=texts, optimizers=(run.optimizer, None))
        trainer.remove_callback(transformers.PrinterCallback)
        start = now()
        trainer.train()
        seconds = now() - start
    assert model.lm_head.weight is model.transformer.wte.weight
    return run, seconds, f"held-out loss {loss():.2f}, from {before:.2f}"


def run(options):
    steps = options.pick(45, 2)
    costs = "Step without us", "Added time", "Bytes of state a weight"
    yield head("Model", "Budget", "Kept", *costs, "After", "After magnitude pruning")
    for name, budget, tune, space in (
        ("ResNet-18", "2:4", resnet, tp.sets.NM(2, 4, dim=1)),
        ("ResNet-18", "90% zeros", resnet, tp.sets.Sparse(density=0.1)),
        ("DistilGPT2", "50% zeros", language, tp.sets.Sparse(density=0.5)),
    ):
        torch.manual_seed(0)
        watched, seconds, ours = tune(Watched, space, steps, options)
        torch.manual_seed(0)
        yield row(name, budget, *watched.cells(seconds), ours, tune(Pruned, space, steps, options)[2])
