"""What the MRI and CT examples share: a head phantom, and a picture of its reconstructions."""

import matplotlib.pyplot as plt
from _common import save
from _peers import psnr
from deepinv.utils.phantoms import generate_shepp_logan


def phantom(side, device):
    """Shepp and Logan's, as a batch of one image in [0, 1]."""
    return generate_shepp_logan(side).reshape(1, 1, side, side).float().clamp(0, 1).to(device)


def show(clean, images, path):
    """Draw the truth beside each reconstruction, and print their PSNR."""
    titled = {f"{name}: {psnr(x, clean):.1f} dB": x for name, x in images.items()}
    print("\n".join(titled))
    figure, axes = plt.subplots(1, len(images) + 1, figsize=(3.4 * len(images) + 3.4, 3.6), layout="constrained")
    for axis, (title, x) in zip(axes, {"truth": clean, **titled}.items(), strict=True):
        axis.imshow(x[0, 0].cpu(), cmap="gray", vmin=0, vmax=0.6)
        axis.set(title=title, xticks=[], yticks=[])
    save(figure, path)
