"""Reconstruct an MRI scan from a quarter of its Fourier lines. It needs `pip install deepinv`."""

import deepinv
import torch
from _common import options
from _scans import phantom, show

import torchprox as tp

args = options(__doc__, "mri.png").parse_args()
torch.manual_seed(0)
clean = phantom(128, args.device)
masks = deepinv.physics.generator.GaussianMaskGenerator((2, 128, 128), acceleration=4, device=args.device)
scanner = deepinv.physics.MRI(masks.step()["mask"], noise_model=deepinv.physics.GaussianNoise(0.01), device=args.device)

# deepinv holds the real and the imaginary part in two channels, so the image has no bounds.
y = scanner(torch.cat([clean, 0 * clean], 1))
result = tp.problems.restore(y, scanner, noise=0.01, bounds=None, progress=True)

images = {"zero-filled": scanner.A_adjoint(y), "torchprox": result.x}
show(clean, {name: x.norm(dim=1, keepdim=True) for name, x in images.items()}, args.out)
