"""Train a small DCGAN on MNIST. The result is `generator.pt`, which the other examples load.

It trains on the first 9000 of the 10,000 test digits, and the last 1000 are kept out for the examples.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from _common import batches, load, options, save
from torch import nn
from torchvision import datasets, utils
from tqdm.auto import tqdm

LATENT, WEIGHTS = 24, Path(__file__).with_name("generator.pt")


def digits(folder):
    """The training digits and the held-out ones, each as images and labels."""
    return list(zip(*(part.split(9000) for part in load(folder, False, datasets.MNIST)), strict=True))


def network():
    return nn.Sequential(
        *(nn.Linear(LATENT, 48 * 49, bias=False), nn.Unflatten(1, (48, 7, 7)), nn.BatchNorm2d(48), nn.ReLU()),
        *(nn.ConvTranspose2d(48, 24, 4, 2, 1, bias=False), nn.BatchNorm2d(24), nn.ReLU()),
        *(nn.ConvTranspose2d(24, 1, 4, 2, 1), nn.Sigmoid()),
    )


def pretrained(device="cpu"):
    generator = network()
    generator.load_state_dict(torch.load(WEIGHTS, weights_only=True))
    return generator.to(device, memory_format=torch.channels_last).eval().requires_grad_(False)


def convolutional(outputs):
    """The discriminator, which also serves as a classifier."""
    return nn.Sequential(
        *(nn.Conv2d(1, 16, 4, 2, 1), nn.LeakyReLU(0.2), nn.Conv2d(16, 32, 4, 2, 1), nn.LeakyReLU(0.2)),
        *(nn.Flatten(), nn.Linear(32 * 49, 64), nn.LeakyReLU(0.2), nn.Linear(64, outputs)),
    )


def train(data, steps, device):
    generator, critic = network().to(device), convolutional(1).to(device)
    of_generator, of_critic = (torch.optim.Adam(m.parameters(), 1e-3, (0.5, 0.999)) for m in (generator, critic))
    for real, _ in tqdm(batches(data, 64, steps), total=steps, leave=False):
        fake = generator(torch.randn(len(real), LATENT, device=device))
        of_critic.zero_grad()
        nn.functional.softplus(torch.cat([-critic(real.to(device)), critic(fake.detach())])).mean().backward()
        of_critic.step()
        of_generator.zero_grad()
        nn.functional.softplus(-critic(fake)).mean().backward()
        of_generator.step()
    return generator.eval().cpu()


if __name__ == "__main__":
    parser = options(__doc__, "dcgan.png")
    parser.add_argument("--steps", type=int, default=6000)
    parser.add_argument("--weights", type=Path, default="out/generator.pt", help="where to save the generator")
    args = parser.parse_args()
    torch.manual_seed(0)
    args.weights.parent.mkdir(parents=True, exist_ok=True)
    generator = train(digits(args.data)[0], args.steps, args.device)
    torch.save(generator.state_dict(), args.weights)
    plt.imshow(utils.make_grid(generator(torch.randn(64, LATENT)), 16)[0], cmap="gray")
    plt.axis("off")
    save(plt.gcf(), args.out)
