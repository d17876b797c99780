"""The weight of a lasso, tuned by the gradient of a validation loss, beside a search over a grid."""

import matplotlib.pyplot as plt
import torch
from _common import options, save

import torchprox as tp


def validation_loss(weight, differentiable=False):
    fit, start = tp.losses.LeastSquares(A[:80], y[:80]), torch.zeros_like(truth)
    x = tp.solvers.forward_backward(fit, tp.penalties.L1(weight), start, differentiable=differentiable).x
    return (A[80:] @ x - y[80:]).square().mean()


args = options(__doc__, "tuned_lasso.png").parse_args()
torch.manual_seed(0)
truth = tp.functional.project_sparse(torch.randn(100, dtype=torch.float64), 8).to(args.device)
A = torch.randn(280, 100).to(truth)
y = A @ truth + torch.randn(280).to(truth)
log_weight = torch.tensor(80.0).log().to(truth).requires_grad_()
optimizer, path = torch.optim.Rprop([log_weight], 0.3), []
for _ in range(15):
    optimizer.zero_grad()
    (loss := validation_loss(log_weight.exp(), differentiable=True)).backward()
    path.append((log_weight.exp().item(), loss.item()))
    optimizer.step()
grid = torch.logspace(0, 2, 40).tolist()
losses = [validation_loss(weight).item() for weight in grid]
print(
    f"15 steps reach {path[-1][1]:.4f} at a weight of {path[-1][0]:.1f}; the best of 40 on a grid is {min(losses):.4f}"
)

figure, axis = plt.subplots(figsize=(6, 3.5), layout="constrained")
axis.loglog(grid, losses, color="silver", label="grid")
axis.loglog(*zip(*path, strict=True), "o--", label="gradient steps")
axis.set(xlabel="weight", ylabel="validation loss")
axis.legend()
save(figure, args.out)
