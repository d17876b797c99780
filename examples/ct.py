"""Reconstruct a CT scan from 30 noisy views, with no noise level given. It needs `pip install deepinv`."""

import deepinv
import torch
from _common import options
from _scans import phantom, show

import torchprox as tp

args = options(__doc__, "ct.png").parse_args()
torch.manual_seed(0)
clean = phantom(96, args.device)
noise = deepinv.physics.GaussianNoise(0.005)
scanner = deepinv.physics.Tomography(angles=30, img_width=96, normalize=True, noise_model=noise, device=args.device)

y = scanner(clean)
result = tp.problems.restore(y, scanner, progress=True)

print(f"The noise is {float(noise.sigma):.4f}, and was estimated as {float(result.noise):.4f}.")
show(clean, {"filtered back-projection": scanner.A_dagger(y, fbp=True), "torchprox": result.x}, args.out)
