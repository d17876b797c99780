"""SDPLIB.

Each solver has 10 s a file, with the reading. Ours runs at its default tolerance of 1e-5, and CSDP on OpenBLAS at its
own 1e-8. The error is relative to the published optimum, and a star marks one within 1e-4 or within the published
digits. The last row is the max-cut relaxation of G1 through CVXPY, with SCS at 1e-5.
"""

import re
import shutil
import subprocess
import tempfile
from decimal import Decimal
from statistics import geometric_mean

import cvxpy as cp
import numpy as np

import torchprox as tp
from benchmarks._harness import duration, head, now, ratio, row
from torchprox.cvxpy import Solver

LIMIT = 10


def by_csdp(path, limit):
    start = now()
    with tempfile.TemporaryDirectory() as folder:
        try:
            text = subprocess.run(["csdp", path], capture_output=True, text=True, timeout=limit, cwd=folder).stdout
        except subprocess.TimeoutExpired:
            text = ""
    found = re.search(r"Primal objective value: (\S+)", text)
    return now() - start, None if "infeasible" in text and "Success" in text else float(found[1]) if found else np.nan


def is_right(value, published):
    if "infeasible" in published:
        return value is None
    digit = 10.0 ** Decimal(published).as_tuple().exponent
    return value is not None and abs(value - float(published)) <= max(1e-4 * abs(float(published)), digit / 2)


def cell(seconds, value, published):
    error = "" if value is None or "infeasible" in published else f", {abs(value / float(published) - 1):.0e}"
    return duration(seconds) + error + "\\*" * is_right(value, published)


def through_cvxpy(weights, solver, **options):
    X, start = cp.Variable(weights.shape, symmetric=True), now()
    laplacian = np.diag(weights.sum(0)) - weights
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(laplacian / 4, X))), [X >> 0, cp.diag(X) == 1])
    problem.solve(solver=solver, **options)
    return now() - start, problem.status, problem.value


def run(options):
    yield head("File", "Our status", "Method", "Ours: time, error", "CSDP", "Speed-up")
    optima, solved, speed_ups = options.optima("sdplib"), np.zeros(2, int), []
    tp.problems.sdp(tp.io.read_sdpa(options.data / "sdplib" / "mcp250-1.dat-s"))  # loads the kernels
    for name in options.pick(optima, ["truss1"]):
        path, published, start = (options.data / "sdplib" / f"{name}.dat-s").resolve(), optima[name][0], now()
        result = tp.problems.sdp(tp.io.read_sdpa(path), time_limit=LIMIT, device=options.device)
        diagnosed = result.status in ("infeasible", "unbounded")
        ours = now() - start, None if diagnosed else result.objective if result.converged else np.nan
        peer = by_csdp(path, LIMIT) if shutil.which("csdp") else (np.nan, np.nan)
        solved += [is_right(value, published) for _, value in (ours, peer)]
        speed_ups.append(peer[0] / ours[0])
        yield row(
            name, result.status, result.method, cell(*ours, published), cell(*peer, published), ratio(peer[0] / ours[0])
        )
    yield row("Solved; geometric mean", "", "", *solved, ratio(geometric_mean(speed_ups)))
    weights = tp.io.read_gset(options.data / "gset" / "G1.txt").to_dense().numpy()[: (n := options.pick(800, 20)), :n]
    ours, peer = through_cvxpy(weights, Solver()), through_cvxpy(weights, "SCS", eps=1e-5, time_limit_secs=120)
    cells = f"{duration(ours[0])}, value {ours[2]:.2f}", f"SCS: {duration(peer[0])}, {peer[1]}, value {peer[2]:.2f}"
    yield row("G1 through CVXPY", ours[1], "", *cells, ratio(peer[0] / ours[0]))
