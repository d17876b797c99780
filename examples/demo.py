"""A short tour that needs no download. It writes one picture."""

import dcgan
import matplotlib.pyplot as plt
import torch
from _common import accuracy, matrices, options, save, training_steps
from _peers import tuned_total_variation
from denoising import compare, printed_digits
from torch import nn

import torchprox as tp


def train_to_a_budget(left, right, device):
    """Two spirals, told apart by a network that keeps 5% of its weights."""
    turn, labels = torch.rand(4000).sqrt(), torch.arange(4000) % 2
    angle = 9 * turn + torch.pi * labels
    points = 2 * turn[:, None] * torch.stack([angle.cos(), angle.sin()], 1) + 0.05 * torch.randn(4000, 2)
    train, test = zip(points.to(device).split(3000), labels.to(device).split(3000), strict=True)
    model = nn.Sequential(nn.Linear(2, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 2)).to(device)
    budget = [(matrices(model), tp.sets.Sparse(density=0.05))]
    optimizer = tp.optim.ProximalDistance(torch.optim.Adam(model.parameters(), 3e-2), budget, total_steps=2000)
    list(training_steps(model, optimizer, train, 2000, progress=True))
    kept = sum(row["nonzeros"] for row in optimizer.report())
    title = f"{accuracy(model, test):.1f}% right with {kept} of {sum(w.numel() for w in matrices(model))} weights"
    print(title)
    axis = torch.linspace(-2.2, 2.2, 200)
    chance = model(torch.cartesian_prod(axis, axis).to(device)).softmax(1)[:, 1].detach().cpu()
    left.contourf(axis, axis, chance.view(200, 200).T, cmap="coolwarm", alpha=0.4)
    left.scatter(*test[0].cpu().T, c=test[1].cpu(), cmap="coolwarm", s=3)
    left.set_title(title)
    right.spy(model[2].weight.detach().cpu())
    right.set_title("the middle layer's nonzeros")


def cut_a_graph(axis, device):
    """Points in a square, each linked to those near it."""
    points = torch.rand(120, 2)
    near = (torch.cdist(points, points) < 0.14).fill_diagonal_(False)
    result = tp.problems.maxcut(near.double().to(device))
    title = f"a cut of {result.objective:.0f} edges; none exceeds {result.bound:.1f}"
    print(title)
    for i, j in near.triu().nonzero().tolist():
        axis.plot(*points[[i, j]].T, color="black" if result.x[i] != result.x[j] else "silver", linewidth=0.6)
    axis.scatter(*points.T, c=result.x.cpu(), cmap="coolwarm", zorder=3, s=18)
    axis.set_title(title)


def denoise(axis, device):
    """Printed digits, recovered from noise of ±0.3 by a small GAN that knows only handwritten ones."""
    generator, clean = dcgan.pretrained(device), printed_digits().to(device)
    noisy = clean + 0.6 * torch.rand_like(clean) - 0.3
    result = tp.problems.generative_inverse(
        generator, noisy, dcgan.LATENT, norm="linf", layers="auto", noise=0.3 / 3**0.5, progress=True
    )
    smoothed = tuned_total_variation(noisy, nn.Identity(), clean)
    compare(axis, clean, {"noisy": noisy, "total variation": smoothed, "torchprox": result.x})
    axis.set_title("PSNR under noise of ±0.3")


if __name__ == "__main__":
    args = options(__doc__, "demo.png").parse_args()
    torch.manual_seed(0)
    figure, axes = plt.subplot_mosaic("ABC;DDD", figsize=(12, 7.5), layout="constrained")
    train_to_a_budget(axes["A"], axes["B"], args.device)
    cut_a_graph(axes["C"], args.device)
    for axis in axes.values():
        axis.set(xticks=[], yticks=[])
    denoise(axes["D"], args.device)
    save(figure, args.out)
