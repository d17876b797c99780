"""The `torchprox` command: a file in, a result out. It exits with 0 if converged, 1 if not, and 2 on bad input."""

import argparse
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import torch

from torchprox import ConvergenceWarning, Result, __version__, io, problems
from torchprox.io._graph import GRAPH_FORMATS

Solve = Callable[[argparse.Namespace, dict[str, Any]], Result]

COMMANDS: dict[str, tuple[str, Solve]] = {
    "maxcut": (
        "the maximum cut of a Gset, edge-list or Matrix Market graph",
        lambda a, options: problems.maxcut(io.read_graph(a.file, a.format).to(a.device), seed=a.seed, **options),
    ),
    "sdp": (
        "a semidefinite program in SDPA sparse format",
        lambda a, options: problems.sdp(io.read_sdpa(a.file), device=a.device, seed=a.seed, **options),
    ),
    "qap": (
        "a quadratic assignment problem in QAPLIB format",
        lambda a, options: problems.qap(*(m.to(a.device) for m in io.read_qaplib(a.file)), seed=a.seed, **options),
    ),
    "lp": (
        "a linear program in MPS format",
        lambda a, options: problems.linear_program(io.read_mps(a.file), device=a.device, **options),
    ),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="torchprox", description="Solve the problem in a file.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (summary, _) in COMMANDS.items():
        sub = commands.add_parser(name, help=summary, description=f"Solve {summary}.")
        sub.add_argument("file", metavar="FILE")
        sub.add_argument("--tol", type=float, help="the relative accuracy to reach")
        sub.add_argument("--time-limit", type=float, metavar="SECONDS")
        sub.add_argument("--max-iter", type=int)
        sub.add_argument("--device", default="cpu")
        sub.add_argument("--out", metavar="PATH", help="save the solution: .json, .pt, or else text with a row a line")
        sub.add_argument("--json", action="store_true", help="print the scalar fields of the result as JSON")
        sub.add_argument("--seed", type=int, default=0)
        if name == "maxcut":
            sub.add_argument("--format", choices=GRAPH_FORMATS, default="auto")
    return parser


def _check(args: argparse.Namespace) -> None:
    """Refuse a device or an output path now, not after the solve."""
    try:
        torch.zeros(1, device=args.device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"--device {args.device} is not available: {error}") from None
    if args.out is not None:
        folder = os.path.dirname(os.path.abspath(args.out))
        if os.path.isdir(args.out) or not os.path.isdir(folder) or not os.access(folder, os.W_OK):
            raise ValueError(f"--out {args.out} must name a file in a folder that exists and can be written")
        if os.path.exists(args.out) and os.path.samefile(args.out, args.file):
            raise ValueError(f"--out {args.out} would overwrite the input file")


def _json_scalars(result: Result) -> dict[str, Any]:
    return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in result.scalars().items()}


def _save(result: Result, path: str) -> None:
    single = isinstance(result.x, torch.Tensor)
    parts = [part.cpu() for part in ([result.x] if single else result.x)]
    if path.endswith(".pt"):
        torch.save({"format": 1, **result.scalars(), "x": parts[0] if single else parts}, path)
        return
    with open(path, "w") as file:
        if path.endswith(".json"):
            lists = [part.tolist() for part in parts]
            json.dump({"format": 1, **_json_scalars(result), "x": lists[0] if single else lists}, file)
            return
        blocks = (part.reshape(len(part), -1).tolist() for part in parts)
        file.write("\n".join("".join(" ".join(f"{v:.17g}" for v in row) + "\n" for row in rows) for rows in blocks))


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        args = _parser().parse_args(argv)
        _check(args)
        given = {"tol": args.tol, "time_limit": args.time_limit, "max_iter": args.max_iter}
        options = {"progress": sys.stderr.isatty(), **{k: v for k, v in given.items() if v is not None}}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the status says it
            result = COMMANDS[args.command][1](args, options)
        print(json.dumps(_json_scalars(result)) if args.json else result)
        if args.out is not None:
            _save(result, args.out)
    except (ValueError, OSError, MemoryError) as error:
        cause = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print(f"torchprox: {(cause or 'out of memory').splitlines()[0]}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("torchprox: interrupted before there was a point to report", file=sys.stderr)
        return 1
    return 0 if result.converged else 1
