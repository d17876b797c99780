"""SDPLIB.

Each solver has 60 s a file. Ours runs at its default tolerance of 1e-5, SCS at the same, and CSDP at its own 1e-8. The
error is relative to the published optimum, of which some have only 3 to 5 digits. A star marks an error within 1e-4
or within those digits. CSDP runs on OpenBLAS, which it needs: on the reference BLAS it is many times slower.
"""

import re
import shutil
import subprocess
import tempfile
from decimal import Decimal

import numpy as np
import scs
from scipy import sparse

import torchprox as tp
from benchmarks._harness import duration, head, now, row


def by_scs(problem, limit):
    """min bᵀy subject to Σ yᵢAᵢ − C ⪰ 0, with each block's lower triangle by columns."""
    entries, sizes = problem._data, np.array(problem.blocks)
    lengths, order = np.where(sizes < 0, -sizes, sizes * (sizes + 1) // 2), np.argsort(sizes > 0, kind="stable")
    starts, corners = np.empty_like(lengths), np.cumsum(abs(sizes)) - abs(sizes)
    starts[order] = np.cumsum(lengths[order]) - lengths[order]
    lower = entries.row >= entries.column
    block = np.searchsorted(corners, entries.row[lower], "right") - 1
    i, j = entries.row[lower] - corners[block], entries.column[lower] - corners[block]
    places = starts[block] + np.where(sizes[block] < 0, i, j * sizes[block] - j * (j - 1) // 2 + i - j)
    values = -entries.value[lower] * np.where(i == j, 1, np.sqrt(2))
    table = sparse.csc_matrix((values, (places, entries.matrix[lower])), shape=(lengths.sum(), len(problem.b) + 1))
    given = {"A": table[:, 1:], "b": table[:, 0].toarray()[:, 0], "c": problem.b.numpy()}
    cones = {"l": int(lengths[sizes < 0].sum()), "s": sizes[sizes > 0].tolist()}
    info = scs.solve(given, cones, eps_abs=1e-5, eps_rel=1e-5, time_limit_secs=limit, verbose=False)["info"]
    return (info["setup_time"] + info["solve_time"]) / 1000, info["pobj"]


def by_csdp(path, limit):
    start = now()
    with tempfile.TemporaryDirectory() as folder:
        try:
            text = subprocess.run(["csdp", path], capture_output=True, text=True, timeout=limit, cwd=folder).stdout
        except subprocess.TimeoutExpired:
            text = ""
    found = re.search(r"Primal objective value: (\S+)", text)
    return now() - start, float(found[1]) if found else np.nan


def cell(seconds, value, published):
    if "infeasible" in published:
        return duration(seconds)
    best, digit = float(published), 10.0 ** Decimal(published).as_tuple().exponent
    star = "\\*" if abs(value - best) <= max(1e-4 * abs(best), digit / 2) else ""
    return f"{duration(seconds)}, {abs(value / best - 1):.0e}{star}"


def run(options):
    yield head("File", "Our status", "Ours: time, error", "SCS", "CSDP")
    optima = options.optima("sdplib")
    for name in options.pick(optima, ["truss1"]):
        path, published = (options.data / "sdplib" / f"{name}.dat-s").resolve(), optima[name][0]
        problem = tp.io.read_sdpa(path)
        ours = tp.problems.sdp(problem, time_limit=60, device=options.device)
        cells = [cell(ours.seconds, ours.objective, published), cell(*by_scs(problem, 60), published)]
        yield row(name, ours.status, *cells, cell(*by_csdp(path, 60), published) if shutil.which("csdp") else "")
