"""Fit a step with a network whose layers are spectrally bounded, so that its slope cannot exceed their product."""

import matplotlib.pyplot as plt
import torch
from _common import options, save
from torch import nn

import torchprox as tp

args = options(__doc__, "lipschitz_network.png").parse_args()
torch.manual_seed(0)
x = torch.linspace(-1, 1, 200, device=args.device)[:, None]
figure, axis = plt.subplots(figsize=(6, 3.5))
axis.plot(x.cpu(), x.sign().cpu(), color="silver", label="target")
for slope in (1.0, 3.0, 10.0):
    ball = tp.sets.SpectralBall(slope**0.5)
    first, second = (tp.nn.ConstrainedLinear(*sizes, constraint=ball) for sizes in ((1, 16), (16, 1)))
    model = nn.Sequential(first, nn.Hardtanh(), second).to(args.device)
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    for _ in range(400):
        optimizer.zero_grad()
        (model(x) - x.sign()).square().mean().backward()
        optimizer.step()
    fit = model(x).detach()
    print(label := f"bound {slope:g}, steepest slope {(fit.diff(dim=0) / x.diff(dim=0)).abs().max():.2f}")
    axis.plot(x.cpu(), fit.cpu(), label=label)
axis.legend()
save(figure, args.out)
