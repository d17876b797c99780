"""What the examples share: options, data, a training loop and saving a picture."""

import argparse
import gzip
import tempfile
from pathlib import Path

import torch
from torch import nn
from torchvision import datasets
from tqdm.auto import tqdm


def options(doc, picture):
    parser = argparse.ArgumentParser(description=doc)
    parser.add_argument("--data", default="data", help="a folder with the IDX files, or one to download them to")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", default=f"out/{picture}", help="the picture to write")
    return parser


def _read_idx(folder, name, read):
    for path in (folder / name, folder / f"{name}.gz"):
        if path.exists():
            with tempfile.TemporaryDirectory() as scratch:
                plain = Path(scratch, name)
                plain.write_bytes(gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes())
                return read(str(plain))
    return None


def load(folder, train, dataset=datasets.FashionMNIST):
    """Images in [0, 1] of shape (n, 1, 28, 28), and their labels."""
    part = "train" if train else "t10k"
    images = _read_idx(Path(folder), f"{part}-images-idx3-ubyte", datasets.mnist.read_image_file)
    labels = _read_idx(Path(folder), f"{part}-labels-idx1-ubyte", datasets.mnist.read_label_file)
    if images is None or labels is None:
        downloaded = dataset(folder, train=train, download=True)
        images, labels = downloaded.data, downloaded.targets
    return images[:, None] / 255, labels


def fashion(folder, device="cpu"):
    """Fashion-MNIST's training and test sets, standardized."""
    sets = (load(folder, train) for train in (True, False))
    return [(((images - 0.286) / 0.353).to(device), labels.to(device)) for images, labels in sets]


def mlp():
    return nn.Sequential(
        nn.Flatten(), nn.Linear(784, 300), nn.ReLU(), nn.Linear(300, 100), nn.ReLU(), nn.Linear(100, 10)
    )


def matrices(model):
    return [p for p in model.parameters() if p.ndim > 1]


def batches(data, size, steps, seed=0):
    """`steps` batches, reshuffled at each epoch."""
    source, queue = torch.Generator().manual_seed(seed), []
    for _ in range(steps):
        queue = queue or list(torch.randperm(len(data[0]), generator=source).split(size))
        rows = queue.pop(0)
        yield data[0][rows], data[1][rows]


def training_steps(model, optimizer, data, steps, batch=256, seed=0, progress=False):
    """Train a classifier under a one-cycle schedule that peaks at the optimizer's rate. Yields each step's number."""
    scheduler = torch.optim.lr_scheduler.OneCycleLR(optimizer, optimizer.defaults["lr"], total_steps=steps)
    stream = tqdm(batches(data, batch, steps, seed), total=steps, disable=not progress, leave=False)
    for step, (x, y) in enumerate(stream, 1):
        optimizer.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimizer.step()
        scheduler.step()
        yield step


@torch.no_grad()
def accuracy(model, data):
    """In percent."""
    training = model.training
    guesses = torch.cat([model.eval()(x).argmax(1) for x in data[0].split(2000)])
    model.train(training)
    return 100 * (guesses == data[1]).float().mean().item()


def save(figure, path):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110, bbox_inches="tight")
    print(f"wrote {path}")
