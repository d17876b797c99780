"""What a projection and a prox do to some points in the plane."""

import matplotlib.pyplot as plt
import torch
from _common import options, save

import torchprox as tp

args = options(__doc__, "projections.png").parse_args()
angles = torch.linspace(0, 2 * torch.pi, 15)[:-1] + 0.15
points = 1.7 * torch.stack([angles.cos(), angles.sin()], 1)
maps = {
    "projection on the ℓ1 ball": tp.sets.L1Ball(1.0, dim=-1),
    "projection on one nonzero": tp.sets.Sparse(1, dim=-1),
    "prox of the ℓ1 norm, t = 0.5": tp.penalties.L1(),
}

figure, axes = plt.subplots(1, 3, figsize=(9.5, 3.4), layout="constrained")
axes[0].fill([1, 0, -1, 0], [0, 1, 0, -1], color="lightsteelblue")
axes[1].plot([-2, 2, 0, 0, 0], [0, 0, 0, -2, 2], color="lightsteelblue", linewidth=5, zorder=0)
line = torch.linspace(-2, 2, 101)
axes[2].contour(line, line, line.abs() + line.abs()[:, None], colors="lightsteelblue", zorder=0)
for axis, (title, operator) in zip(axes, maps.items(), strict=True):
    moved = operator.prox(points.to(args.device), 0.5).cpu()
    axis.quiver(*points.T, *(moved - points).T, angles="xy", scale_units="xy", scale=1, width=0.006)
    axis.scatter(*points.T, color="gray", s=14)
    axis.scatter(*moved.T, color="crimson", s=14)
    axis.set(title=title, xlim=(-2, 2), ylim=(-2, 2), xticks=[], yticks=[], aspect="equal")
save(figure, args.out)
