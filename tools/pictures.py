"""Draw the manual's pictures by running the code that they belong to: `python tools/pictures.py [NAME ...]`."""

import argparse
import base64
import io
import itertools
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
PICTURES = ROOT / "docs" / "pictures"
NEEDS_DATA = {
    "mnist": ["adversarial", "denoising"],
    "fashion": ["constrained_training", "low_rank_training", "sparse_training"],
}
TOO_LONG = {"dcgan"}  # it trains the generator that is shipped


def store(png, name):
    """With 256 colours, which keeps the repository small."""
    Image.open(io.BytesIO(png)).convert("RGB").quantize(dither=Image.Dither.NONE).save(
        PICTURES / f"{name}.png", optimize=True
    )


def draw_tutorial(path, _):
    """Each `plt.show()` gives the next picture."""
    from matplotlib import pyplot

    numbers = itertools.count(1)

    def show():
        buffer = io.BytesIO()
        pyplot.savefig(buffer, dpi=100, bbox_inches="tight")
        pyplot.close()
        store(buffer.getvalue(), f"{path.stem}_{next(numbers)}")

    pyplot.show = show
    exec("\n".join(re.findall(r"```python\n(.*?)```", path.read_text(), re.DOTALL)), {})


def draw_notebook(path, _):
    """A picture is named after its cell."""
    import nbclient
    import nbformat

    book = nbformat.read(path, 4)
    nbclient.NotebookClient(book, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
    for number, cell in enumerate(book.cells):
        for output in cell.get("outputs", ()):
            if "image/png" in output.get("data", {}):
                store(base64.b64decode(output.data["image/png"]), f"{path.stem}_{number}")


def draw_example(path, args):
    data = [f"--data={getattr(args, kind)}" for kind, names in NEEDS_DATA.items() if path.stem in names]
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "picture.png")
        subprocess.run([sys.executable, path, f"--out={out}", *data], check=True)
        store(out.read_bytes(), path.stem)


def draw_chart(path, _):
    from charts import chart

    store(chart(path.read_text()), "chart")


def main():
    examples = [path for path in sorted(ROOT.glob("examples/[a-z]*.py")) if "options(__doc__" in path.read_text()]
    jobs = dict.fromkeys((path for path in examples if path.stem not in TOO_LONG), draw_example)
    jobs |= dict.fromkeys(sorted(ROOT.glob("notebooks/*.ipynb")), draw_notebook)
    jobs |= dict.fromkeys(sorted(ROOT.glob("docs/tutorials/*.md")), draw_tutorial)
    jobs[ROOT / "docs" / "benchmarks.md"] = draw_chart
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="of scripts, notebooks and pages; by default all")
    parser.add_argument("--mnist", default=Path(os.environ.get("TORCHPROX_DATA", "data"), "mnist"))
    parser.add_argument("--fashion", default="/usr/share/datasets/fashion-mnist")
    args = parser.parse_args()
    if unknown := set(args.names) - {path.stem for path in jobs}:
        parser.error(f"nothing that draws is called {', '.join(sorted(unknown))}")
    for path, draw in jobs.items():
        if not args.names or path.stem in args.names:
            print(path.relative_to(ROOT), flush=True)
            draw(path, args)


if __name__ == "__main__":
    main()
