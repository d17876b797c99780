"""Train a Fashion-MNIST classifier that keeps an exact share of its weights."""

import math

import matplotlib.pyplot as plt
import torch
from _common import accuracy, fashion, matrices, mlp, options, save, training_steps

import torchprox as tp

parser = options(__doc__, "sparse_training.png")
parser.add_argument("--density", type=float, default=0.02)
parser.add_argument("--epochs", type=int, default=10)
args = parser.parse_args()

torch.manual_seed(0)
train, test = fashion(args.data, args.device)
model = mlp().to(args.device)
steps = args.epochs * math.ceil(len(train[0]) / 256)
budget = tp.sets.Sparse(density=args.density)
optimizer = tp.optim.ProximalDistance(
    torch.optim.Adam(model.named_parameters(), lr=6e-3), [(model, budget)], total_steps=steps
)

curve = []
for step in training_steps(model, optimizer, train, steps, progress=True):
    if step % max(1, steps // 40) == 0:
        weights = torch.cat([w.detach().flatten() for w in matrices(model)])
        curve.append((step, accuracy(model, test), (budget.distance(weights) / weights.norm()).item()))

print(f"test accuracy {accuracy(model, test):.2f}%")
for row in optimizer.report():
    print("{name}: {nonzeros} nonzeros, density {density:.2%}, distance {distance:g}".format(**row))

at, accuracies, distances = zip(*curve, strict=True)
figure, axes = plt.subplots(1, 3, figsize=(13, 3.5), layout="constrained")
axes[0].plot(at, accuracies)
axes[0].set(xlabel="step", title="test accuracy, %")
axes[1].plot(at, distances)
axes[1].set(xlabel="step", title="relative distance to the budget")
figure.colorbar(axes[2].imshow((model[1].weight != 0).sum(0).view(28, 28).cpu()))
axes[2].set(title="weights kept for each pixel", xticks=[], yticks=[])
save(figure, args.out)
