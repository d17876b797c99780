"""Robust PCA: a matrix of low rank, from entries of which some are missing and some are grossly wrong."""

import matplotlib.pyplot as plt
import torch
from _common import options, save

import torchprox as tp

args = options(__doc__, "robust_pca.png").parse_args()
torch.manual_seed(0)
waves = torch.linspace(0, 6, 80)[:, None] * torch.tensor([1.0, 2.0, 3.0])
truth = (waves.sin() @ waves.cos().T).to(args.device)
outliers = 5 * torch.randn_like(truth) * (torch.rand_like(truth) < 0.05)
seen = torch.rand_like(truth) < 0.8
data = (truth + outliers) * seen

# With every entry at hand, `space.split(data)` is all that it takes. Here a solver fits the entries that were seen.
space = tp.sets.SparsePlusLowRank(tp.sets.Sparse(density=0.06), rank=3)
# The projection is itself an iteration, which makes the second opinion slow.
result = tp.solvers.forward_backward(
    lambda x: ((x - data) * seen).square().sum() / 2, space, data, check=False, tol=1e-4, max_iter=200
)
sparse, low_rank = space.split(result.x)
plain = tp.sets.Rank(3).project(data / seen.float().mean())
errors = [float((found - truth).norm() / truth.norm()) for found in (low_rank, plain)]
print(f"{result.status}: relative error {errors[0]:.2g}, where a truncated SVD has {errors[1]:.2g}")

figure, axes = plt.subplots(1, 4, figsize=(10, 2.8), layout="constrained")
pictures = {"data": data, "sparse part": sparse, "low rank": low_rank, "truncated SVD": plain}
for axis, (title, picture) in zip(axes, pictures.items(), strict=True):
    axis.imshow(picture.cpu(), cmap="RdBu", vmin=-3, vmax=3)
    axis.set(title=title, xticks=[], yticks=[])
save(figure, args.out)
