"""The `torchprox` command: a file in, a result out. It exits with 0 if converged, 1 if not, and 2 on bad input."""

import argparse
import json
import sys
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, NoReturn

import torch

from torchprox import ConvergenceWarning, Result, __version__, io, problems
from torchprox.io._graph import GRAPH_FORMATS, load_graph
from torchprox.io._matrix_market import to_torch
from torchprox.io._sdpa import load_sdpa
from torchprox.io._solution import Names, check_writable, json_scalars, save

FREE_SIZE, SIZE_FOR_AN_ENTRY = 1_000_000, 10


class _Job(NamedTuple):
    """What was read, in words, the call that solves it, and the names of its nodes or variables."""

    read: str
    solve: Callable[..., Result]
    names: Names = None


def _check_claim(path: str, size: int, entries: int) -> None:
    """A solution takes memory for all that the header claims, which a short file must not be able to ask for."""
    if size > FREE_SIZE + SIZE_FOR_AN_ENTRY * entries:
        raise ValueError(
            f"{path} claims a size of {size:,}, but has only {entries:,} entries; leave out what none uses"
        )


def _maxcut(args: argparse.Namespace) -> _Job:
    weights, names, form = load_graph(args.file, args.format, args.header, args.columns and args.columns.split(","))
    _check_claim(args.file, len(names), weights.nnz)
    edges = (weights.nnz + (weights.diagonal() != 0).sum()) // 2
    placed = weights if args.device == "cpu" else to_torch(weights).to(args.device)
    return _Job(
        f"{form}, {len(names):,} nodes, {edges:,} edges; maximize",
        partial(problems.maxcut, placed, seed=args.seed),
        names,
    )


def _sdp(args: argparse.Namespace) -> _Job:
    problem, form = load_sdpa(args.file)
    _check_claim(args.file, problem.size, len(problem._data.value))  # type: ignore[union-attr]
    sizes = f"{len(problem.b):,} constraints, {problem.size:,} rows in {len(problem.blocks):,} block(s)"
    return _Job(f"{form} SDPA, {sizes}; maximize", partial(problems.sdp, problem, device=args.device, seed=args.seed))


def _qap(args: argparse.Namespace) -> _Job:
    flows, distances = (matrix.to(args.device) for matrix in io.read_qaplib(args.file))
    return _Job(f"QAPLIB, {len(flows):,} items; minimize", partial(problems.qap, flows, distances, seed=args.seed))


def _lp(args: argparse.Namespace) -> _Job:
    lp = io.read_mps(args.file)
    read = f"MPS, {len(lp.row_names):,} rows, {len(lp.c):,} columns; {'maximize' if lp.maximize else 'minimize'}"
    return _Job(read, partial(problems.linear_program, lp, device=args.device), lp.column_names)


COMMANDS: dict[str, tuple[str, Callable[[argparse.Namespace], _Job]]] = {
    "maxcut": ("the maximum cut of a Gset, DIMACS, edge-list or Matrix Market graph", _maxcut),
    "sdp": ("a semidefinite program in SDPA format", _sdp),
    "qap": ("a quadratic assignment problem in QAPLIB format", _qap),
    "lp": ("a linear program in MPS format", _lp),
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
        sub.add_argument("file", metavar="FILE", help="it may be compressed, a pipe, or - for standard input")
        sub.add_argument("--tol", type=float, help="the relative accuracy to reach")
        sub.add_argument("--time-limit", type=float, metavar="SECONDS")
        sub.add_argument("--max-iter", type=int)
        sub.add_argument("--device", default="cpu")
        sub.add_argument("--out", metavar="PATH", help="save the solution: .json, .pt, .csv, .tsv, or else text")
        sub.add_argument("--json", action="store_true", help="print the scalar fields of the result as JSON")
        sub.add_argument("--seed", type=int, default=0)
        if name == "maxcut":
            sub.add_argument("--format", choices=GRAPH_FORMATS, default="auto")
            sub.add_argument("--header", action=argparse.BooleanOptionalAction, help="whether line 1 names the columns")
            sub.add_argument("--columns", metavar="NODE,NODE[,WEIGHT]", help="by their names, or by numbers from 0")
    return parser


def _check(args: argparse.Namespace) -> None:
    """Refuse a device or an output path now, not after the solve."""
    try:
        torch.zeros(1, device=args.device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"--device {args.device} is not available: {error}") from None
    if args.out is not None:
        check_writable(args.out, args.file)


def _say(message: object) -> None:
    print(f"torchprox: {(str(message) or 'out of memory').splitlines()[0]}", file=sys.stderr)


def _run(args: argparse.Namespace) -> int:
    _check(args)
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as doubts:
        job = COMMANDS[args.command][1](args)
    for doubt in doubts or ():
        _say(doubt.message)
    if watched := sys.stderr.isatty():
        _say(f"read {job.read}")
    given = {"tol": args.tol, "time_limit": args.time_limit, "max_iter": args.max_iter}
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):  # the status says it
        result = job.solve(progress=watched, **{k: v for k, v in given.items() if v is not None})
    trouble = None if args.out is None else save(result, job.names, args.out, labelled=args.command == "maxcut")
    if trouble:
        _say(trouble)
    print(
        json.dumps({**json_scalars(result), "read": job.read}) if args.json else f"{result}\n  {'read':<14} {job.read}"
    )
    if trouble:
        return 2
    return 0 if result.converged else 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        return _run(_parser().parse_args(argv))
    except (ValueError, OSError, MemoryError) as error:
        _say(f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else error)
    except RuntimeError as error:
        if not isinstance(error, torch.OutOfMemoryError) and "alloc" not in str(error):
            raise
        _say("the problem does not fit in memory")
    except KeyboardInterrupt:
        _say("interrupted before there was a point to report")
        return 1
    return 2
