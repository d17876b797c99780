"""Ten steps of ISTA as a network that learns its step sizes and thresholds, for sparse recovery."""

import matplotlib.pyplot as plt
import torch
from _common import options, save
from torch import nn

import torchprox as tp


class Ista(nn.Module):
    def __init__(self, matrix, depth=10):
        super().__init__()
        step = 1 / float(torch.linalg.matrix_norm(matrix, 2)) ** 2
        self.register_buffer("matrix", matrix)
        self.rates = nn.Parameter(torch.full((depth,), step))
        self.shrinks = nn.ModuleList(tp.nn.Prox(tp.penalties.L1(), 0.1 * step, learn=True) for _ in range(depth))

    def forward(self, y):
        """The estimate after each layer."""
        found = [y.new_zeros(len(y), self.matrix.shape[1])]
        for rate, shrink in zip(self.rates, self.shrinks, strict=True):
            found.append(shrink(found[-1] - rate * (found[-1] @ self.matrix.T - y) @ self.matrix))
        return torch.stack(found)


def errors(model):
    x = tp.functional.project_sparse(torch.randn(256, 100, device=model.matrix.device), 5, dim=-1)
    return (model(x @ model.matrix.T) - x).square().mean((1, 2)) / x.square().mean()


args = options(__doc__, "unrolled_ista.png").parse_args()
torch.manual_seed(0)
model = Ista(torch.randn(50, 100) / 50**0.5).to(args.device)
before, optimizer = errors(model).detach(), torch.optim.Adam(model.parameters(), 0.03)
for _ in range(300):
    optimizer.zero_grad()
    errors(model)[-1].log().backward()
    optimizer.step()
after = errors(model).detach()
print(f"relative squared error {before[-1]:.3f} before training, and {after[-1]:.3f} after")
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
left.semilogy(torch.stack([before, after], 1).cpu(), label=["ISTA", "learned"])
left.set(xlabel="layer", title="relative squared error")
left.legend()
right.plot(range(1, 11), [shrink.step.item() for shrink in model.shrinks], "o-")
right.set(xlabel="layer", title="learned thresholds")
save(figure, args.out)
