"""Large SDPs of low rank.

Plain `sdp(problem)` beside LoRADS 2.0.1, both on one thread and at their default tolerance of 1e-5. Our time includes
building the `SDP` from its entries, and the last check. That of LoRADS is its own count, which leaves out the reading
of the file. It is stopped after 20 s, and runs if `lorads` is on the path. Its value is shown relative to ours.
"""

import os
import re
import shutil
import subprocess
import tempfile

import torch

import torchprox as tp
from benchmarks import _low_rank_sdps as families
from benchmarks._harness import duration, head, now, ratio, row

LIMIT, SEED = 20, 7
SIZES = {
    "completion": (2000, 20_000),
    "hamming": (256, 1024),
    "bisection": (500, 1000),
    "rotations": (3000, 9000),
    "maxcut": (2000, 20_000),
    "phase_retrieval": (50, 80),
    "theta": (100, 300),
}
PROGRAMS = "lorads", "LoRADS_v_2_0_1-alpha"


def by_lorads(case):
    """Its seconds and our sign of its value, or None."""
    program = next(filter(shutil.which, PROGRAMS), None)
    if program is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        case.write_sdpa(path := f"{folder}/problem.dat-s")
        settings = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        try:
            text = subprocess.run([program, path], capture_output=True, text=True, timeout=LIMIT, env=settings).stdout
        except subprocess.TimeoutExpired:
            return None
    found = [re.findall(pattern, text) for pattern in (r"\nall_time: (\S+)", r"Primal Objective:\s*: (\S+)")]
    return [float(matches[-1]) for matches in found] if all(found) else None


def cases(options):
    for family, sizes in SIZES.items():
        for size in options.pick(sizes, [32]):
            yield f"{family.replace('_', ' ')}, {size:,}", getattr(families, family)(size, SEED)
    for name in options.pick(["sphere2500", "parking-garage"], []):
        yield f"`{name}`", families.g2o(options.data / "poses" / f"{name}.g2o")


def run(options):
    torch.set_num_threads(1)
    for family in SIZES:  # loads the kernels
        tp.problems.sdp(getattr(families, family)(32).sdp(), "auto" if family == "maxcut" else "ialm", max_iter=3)
    yield head("Problem, rows", "Our status", "Method", "Rank", "Ours", "LoRADS", "Its value", "Speed-up")
    for name, case in cases(options):
        start = now()
        result = tp.problems.sdp(case.sdp(), device=options.device)
        ours, peer = now() - start, by_lorads(case)
        theirs = ["no result", "", ""]
        if peer is not None:
            theirs = [duration(peer[0]), f"{peer[1] / result.objective - 1:+.0e}", ratio(peer[0] / ours)]
        yield row(name, result.status, result.method, result.rank, duration(ours), *theirs)
