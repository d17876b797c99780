"""A network that learns a family of dispatch problems, with no solved examples, and whose output is always feasible."""

import matplotlib.pyplot as plt
import torch
from _common import options, save
from torch import nn

import torchprox as tp

PLANTS, LINES = 10, 6


def limits(demand):
    """Of the rows of A: supply meets demand, each plant gives between 0 and 1, and no line carries more than 0.3."""
    flows, total, own = demand @ lines.T, demand.sum(1, keepdim=True), torch.ones_like(demand)
    return {"b": torch.cat([total, own, flows + 0.3], 1), "lower": torch.cat([total, 0 * own, flows - 0.3], 1)}


def cost(power):
    return (power * (prices + power / 2)).sum(1)


args = options(__doc__, "feasible_network.png").parse_args()
torch.manual_seed(0)
torch.set_default_device(args.device)
prices, lines = 2 * torch.rand(PLANTS), torch.randn(LINES, PLANTS) / 2
A, held_out = torch.cat([torch.ones(1, PLANTS), torch.eye(PLANTS), lines]), torch.rand(500, PLANTS)
network = nn.Sequential(nn.Linear(PLANTS, 128), nn.SiLU(), nn.Linear(128, PLANTS))
layer, optimizer = tp.nn.Project(tp.sets.Polyhedron(A, 0.0)), torch.optim.Adam(network.parameters(), 3e-3)
best = tp.problems.quadratic_program(torch.eye(PLANTS), prices, A, **limits(held_out)).objective.mean()
gaps, violations = [], []
for step in range(401):
    if step % 20 == 0:
        with torch.no_grad():
            power = layer(network(held_out), **(bounds := limits(held_out)))
            gaps.append(float(cost(power).mean() / best - 1))
            violations.append(float((power @ A.T - (power @ A.T).clamp(bounds["lower"], bounds["b"])).abs().max()))
    demand = torch.rand(64, PLANTS)
    optimizer.zero_grad()
    cost(layer(network(demand), **limits(demand))).mean().backward()
    optimizer.step()
print(
    f"the cost falls from {gaps[0]:.1%} to {gaps[-1]:.2%} above the optimum; no violation exceeds {max(violations):.0e}"
)

figure, axis = plt.subplots(figsize=(6, 3.5), layout="constrained")
axis.semilogy(range(0, 401, 20), gaps, label="cost above the optimum, relative")
axis.semilogy(range(0, 401, 20), violations, label="largest violation")
axis.set(xlabel="step", title="On demands that the network has not seen")
axis.legend()
save(figure, args.out)
