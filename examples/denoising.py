"""Restore held-out MNIST digits from bounded noise with a GAN prior, beside total variation and Adam on the latent."""

import dcgan
import matplotlib.pyplot as plt
import torch
from _common import options, save
from _peers import descend, psnr, tuned_total_variation
from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont
from torchvision.transforms.functional import to_tensor
from torchvision.utils import make_grid

import torchprox as tp


def printed_digits():
    """The ten digits in a slanted font, which no generator drew and which need no download."""
    font = ImageFont.truetype(findfont("DejaVu Sans:oblique"), 108)
    canvases = [Image.new("L", (112, 112)) for _ in range(10)]
    for digit, canvas in enumerate(canvases):
        ImageDraw.Draw(canvas).text((56, 56), str(digit), 255, font, "mm")
    return torch.stack([to_tensor(canvas.reduce(4)) for canvas in canvases])


def show(axis, rows):
    """Rows of images, by their names."""
    count = len(next(iter(rows.values())))
    axis.imshow(make_grid(torch.cat(list(rows.values())).cpu().clamp(0, 1), count, pad_value=0.5)[0], cmap="gray")
    axis.set(xticks=[], yticks=range(16, 30 * len(rows), 30), yticklabels=list(rows))


def compare(axis, clean, images):
    """Show each set of images with its PSNR, and print that."""
    rows = {f"{name}: {psnr(x, clean):.1f} dB": x for name, x in images.items()}
    print("\n".join(rows))
    show(axis, {"clean": clean, **rows})


if __name__ == "__main__":
    parser = options(__doc__, "denoising.png")
    parser.add_argument("--noise", type=float, default=0.3, help="the bound of the uniform noise")
    args = parser.parse_args()
    torch.manual_seed(0)
    generator, clean = dcgan.pretrained(args.device), dcgan.digits(args.data)[1][0][:12].to(args.device)
    noisy, same = clean + args.noise * (2 * torch.rand_like(clean) - 1), torch.nn.Identity()
    result = tp.problems.generative_inverse(
        generator, noisy, dcgan.LATENT, norm="linf", layers="auto", noise=args.noise / 3**0.5, progress=True
    )
    starts = torch.randn(4, len(clean), dcgan.LATENT, device=args.device)
    images = {"noisy": noisy, "Adam on z": descend(generator, noisy, starts, 0.1, same)}
    images |= {"total variation": tuned_total_variation(noisy, same, clean), "torchprox": result.x}
    figure, axis = plt.subplots(figsize=(10, 4), layout="constrained")
    compare(axis, clean, images)
    save(figure, args.out)
