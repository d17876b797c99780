"""Train a Fashion-MNIST classifier whose hidden layers have an exact rank, then split each into two thin layers."""

import math

import matplotlib.pyplot as plt
import torch
from _common import accuracy, fashion, mlp, options, save, training_steps

import torchprox as tp

parser = options(__doc__, "low_rank_training.png")
parser.add_argument("--rank", type=int, default=8)
parser.add_argument("--epochs", type=int, default=10)
args = parser.parse_args()

torch.manual_seed(0)
train, test = fashion(args.data, args.device)
model = mlp().to(args.device)
steps = args.epochs * math.ceil(len(train[0]) / 256)
constraints = [(tp.nn.layers(model, exclude=model[-1]), tp.sets.Rank(args.rank))]
optimizer = tp.optim.ProximalDistance(torch.optim.Adam(model.parameters(), lr=6e-3), constraints, total_steps=steps)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.5), layout="constrained")
curve = []
for step in training_steps(model, optimizer, train, steps, progress=True):
    if step % max(1, steps // 40) == 0:
        curve.append((step, accuracy(model, test)))
    if step in (1, steps // 20, steps // 10, steps):
        right.semilogy(
            torch.linalg.svdvals(model[1].weight.detach())[: 4 * args.rank].cpu(), ".-", label=f"step {step}"
        )


def describe(label):
    print(f"{label}: {sum(p.numel() for p in model.parameters())} parameters, accuracy {accuracy(model, test):.2f}%")


describe("trained")
model[1], model[3] = tp.nn.factorize(model[1]), tp.nn.factorize(model[3])
describe("factorized")

left.plot(*zip(*curve, strict=True))
left.set(xlabel="step", title="test accuracy, %")
right.set(xlabel="index", title="singular values of the first layer")
right.legend()
save(figure, args.out)
