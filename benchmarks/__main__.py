"""Run the comparisons one after another, and print their tables.

--write also rewrites their sections of docs/benchmarks.md. One that has no section there is for developers, and only
prints.
"""

import argparse
import importlib
import os
import platform
import re
import warnings
from pathlib import Path

import torch

import torchprox as tp
from benchmarks._harness import Options

FOLDER = Path(__file__).parent
NAMES = sorted(path.stem for path in FOLDER.glob("[a-z]*.py"))
PAGE = FOLDER.parent / "docs" / "benchmarks.md"


def hardware(device):
    if device.startswith("cuda"):
        return f"{torch.cuda.get_device_name(device)}, torch {torch.__version__}"
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    name = found[1] if found else platform.processor()
    return f"{name}, {torch.get_num_threads()} thread(s), torch {torch.__version__.split('+')[0]}"


def write(name, text):
    start, end = f"<!-- {name} -->", f"<!-- end of {name} -->"
    page = PAGE.read_text()
    if start in page:
        PAGE.write_text(f"{page[: page.index(start)]}{start}\n{text}\n{page[page.index(end) :]}")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that everything runs")
    parser.add_argument("--write", action="store_true")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--data", type=Path, default=os.environ.get("TORCHPROX_DATA", "data"))
    parser.add_argument("--fashion", type=Path, default="/usr/share/datasets/fashion-mnist")
    args = parser.parse_args()
    if unknown := set(args.names) - set(NAMES):
        parser.error(f"no benchmark is called {', '.join(sorted(unknown))}")
    if args.quick and args.write:
        parser.error("--write takes the figures of a full run, so leave out --quick")
    warnings.simplefilter("ignore", tp.ConvergenceWarning)  # the tables show the status
    for name in args.names or NAMES:
        module = importlib.import_module(f"benchmarks.{name}")
        title, method = module.__doc__.strip().split("\n\n", 1)
        lines = [f"## {title.rstrip('.')}\n\n{method}\n\n`python -m benchmarks {name}` on {hardware(args.device)}."]
        print(lines[0], flush=True)
        torch.manual_seed(0)
        for line in module.run(Options(args.quick, args.device, args.data, args.fashion)):
            print(line, flush=True)
            lines.append(line)
        if args.write:
            write(name, "\n".join(lines))


if __name__ == "__main__":
    main()
