"""Sets under Muon.

The GPT of `examples/muon.py` takes 400 steps of 16 × 64 bytes of WikiText-2's validation text, with Muon on its eight
matrices and AdamW on the rest, under cosine decay. The loss is on 64 KB of the test text, as a mean over 3 seeds. The
peer is the same run with a few lines of plain torch after each step. They divide each matrix by its norm, or clip its
singular values. The two runs take turns, step by step.
"""

import torch
from muon import BATCH, GPT, constraints, inner_optimizers, rows_of

import torchprox as tp
from benchmarks._harness import head, now, ratio, row


@torch.no_grad()
def renormalize(weight, space):
    if isinstance(space, tp.sets.Sphere):
        weight *= space.radius / weight.norm()
    else:
        left, values, right = torch.linalg.svd(weight, full_matrices=False)
        weight.copy_(left * values.clamp(max=space.radius) @ right)


def training(kind, is_ours, rate, rows, steps, seed):
    """Yields the model after each step."""
    torch.manual_seed(seed)
    model = GPT().to(rows.device)
    optimizers, pairs = inner_optimizers(model, rate), constraints(model, kind)
    optimizers = [tp.optim.ProximalDistance(optimizers, pairs, steps)] if is_ours else optimizers
    schedulers = [torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps) for optimizer in optimizers]
    for batch in torch.randint(len(rows), (steps, BATCH)):
        model.zero_grad()
        model(rows[batch]).backward()
        for stepper in optimizers + schedulers:
            stepper.step()
        for layer, space in () if is_ours else pairs:
            renormalize(layer.weight, space)
        yield model


def race(kind, rate, rows, test, steps, seed):
    """Our loss, the peer's, our seconds and the peer's."""
    runs, models, seconds = [training(kind, own, rate, rows, steps, seed) for own in (True, False)], [0, 0], [0, 0]
    for _ in range(steps):
        for i, run in enumerate(runs):
            start, models[i] = now(), next(run)
            seconds[i] += now() - start
    return [model(test).item() for model in models] + seconds


def run(options):
    texts = ((options.data / "wikitext" / f"{part}.txt").read_text() for part in ("valid", "test"))
    rows, test = (rows_of(text).to(options.device) for text in texts)
    yield head("Set", "Muon's rate", "Loss", "Plain torch", "Time, over plain torch")
    for kind in ("sphere", "spectral"):
        for rate in options.pick((0.005, 0.02), (0.02,)):
            runs = [race(kind, rate, rows, test[:1024], options.pick(400, 5), s) for s in range(options.pick(3, 1))]
            ours, theirs, time, their_time = torch.tensor(runs).mean(0).tolist()
            name = "`Sphere`" if kind == "sphere" else "`SpectralBall`"
            yield row(name, rate, f"{ours:.3f}", f"{theirs:.3f}", ratio(time / their_time))
