"""Train a Fashion-MNIST classifier with a bound on the loss of its hardest class, the shirts."""

import matplotlib.pyplot as plt
import torch
from _common import accuracy, batches, fashion, options, save
from torch import nn
from tqdm.auto import tqdm

import torchprox as tp

SHIRT, BOUND = 6, 0.25


def network():
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.ReLU(), nn.Linear(64, 10))


def measure(model, x, y):
    """The mean loss, and the shirts' mean loss less its bound. Shirts are a tenth of the data."""
    losses = nn.functional.cross_entropy(model(x), y, reduction="none")
    return losses.mean(), 10 * ((losses - BOUND) * (y == SHIRT)).mean()


def train(model, data, steps, seed=0):
    """Yields the optimizer after each step."""
    optimizer = tp.optim.IALM(torch.optim.Adam(model.parameters(), 2e-3))
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for x, y in batches(data, 256, steps, seed):
        optimizer.zero_grad()
        loss, excess = measure(model, x, y)
        optimizer.lagrangian(loss, ineq=excess).backward()
        optimizer.step()
        scheduler.step()
        yield optimizer


if __name__ == "__main__":
    parser = options(__doc__, "constrained_training.png")
    parser.add_argument("--steps", type=int, default=1500)
    args = parser.parse_args()
    torch.manual_seed(0)
    (data, test), model, curve = fashion(args.data, args.device), network().to(args.device), []
    for step, optimizer in enumerate(tqdm(train(model, data, args.steps), total=args.steps, leave=False), 1):
        if step % max(1, args.steps // 30) == 0:
            with torch.no_grad():
                curve.append((step, *map(float, measure(model, *data)), float(optimizer.multipliers)))
    shirts = [part[test[1] == SHIRT] for part in test]
    print(f"test accuracy {accuracy(model, test):.1f}%, on shirts {accuracy(model, shirts):.1f}%")
    print(f"training loss {curve[-1][1]:.4f}, on shirts {curve[-1][2] + BOUND:.4f}, with a bound of {BOUND}")
    at, *columns = zip(*curve, strict=True)
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.2), layout="constrained")
    for axis, column, title in zip(axes, columns, ("loss", "shirts' loss less its bound", "multiplier"), strict=True):
        axis.plot(at, column)
        axis.set(xlabel="step", title=title)
    axes[1].axhline(0, color="gray", linewidth=0.5)
    save(figure, args.out)
