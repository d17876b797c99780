"""Many constraints on small cones.

Generated models through CVXPY, whose own time is included. Our tolerance is the default. SCS runs at the loosest power
of ten at which its value and its violation are as good as ours or within 1e-5. The error is that of the value, relative
to a run of SCS at 1e-9. Clarabel has its defaults, and is stopped after 30 s. The last rows call `sdp` directly.
"""

import multiprocessing
from functools import partial

import numpy as np
from scipy import io

import torchprox as tp
from benchmarks import _sdps
from benchmarks._harness import duration, head, now, ratio, row, timed
from torchprox.cvxpy import Solver

PATIENCE, GOOD = 30, 1e-5
MODELS = {
    "Tomography, 32 × 32, 400 measurements": (_sdps.tomography, {"size": 4, "count": 30}),
    "Phase retrieval, 32 complex entries": (_sdps.phase_retrieval, {"size": 4, "count": 24}),
    "Moment matrix, 100 × 100": (_sdps.moment_matrix, {"settings": 2}),
    "Nuclear-norm completion, 100 × 100": (_sdps.completion, {"size": 6, "share": 0.8}),
    "Square-root lasso, 2000 × 100": (_sdps.long_cone, {"rows": 20, "columns": 6}),
}


def solved(make, solver, **options):
    """The seconds, the value, and the largest violation, on a new copy of the model."""
    model, start = make(np.random.default_rng(7)), now()
    model.solve(solver=solver, **options)
    seconds = now() - start
    violation = max((float(np.max(constraint.violation())) for constraint in model.constraints), default=0.0)
    return seconds, model.value, violation, model.solver_stats.extra_stats


def _report_clarabel(make, pipe):
    pipe.send(solved(make, "CLARABEL", max_threads=1)[0])


def by_clarabel(make):
    """In a process of its own, since one step may take minutes and more memory than there is."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(False)
    process = context.Process(target=_report_clarabel, args=(make, sender))
    process.start()
    seconds = receiver.recv() if receiver.poll(PATIENCE) else None
    process.kill()
    return f"over {PATIENCE} s" if seconds is None else duration(seconds)


def run(options):
    yield head("Model", "Method", "Ours: time, error", "SCS", "Its tolerance", "Ours over SCS", "Clarabel")
    solved(partial(_sdps.tomography, size=2, count=4), Solver(method="splitting"))
    for name, (make, small) in MODELS.items():
        make = partial(make, **options.pick({}, small))
        best = solved(make, "SCS", eps=1e-9, time_limit_secs=PATIENCE)[1]
        ours, value, violation, result = solved(make, Solver())
        error = abs(value / best - 1)
        for eps in 10.0 ** np.arange(-4, -10, -1):
            theirs, their_value, their_violation, _ = solved(make, "SCS", eps=eps, time_limit_secs=PATIENCE)
            their_error = abs(their_value / best - 1)
            if their_error <= max(error, GOOD) and their_violation <= max(violation, GOOD):
                break
        cells = f"{duration(ours)}, {error:.0e}", f"{duration(theirs)}, {their_error:.0e}", f"{eps:.0e}"
        yield row(name, result.method, *cells, ratio(ours / theirs), by_clarabel(make))

    yield head("File of the seventh DIMACS challenge", "Method", "Ours: time, value", "Clarabel", "Ours over Clarabel")
    for name in ("nql30", "sched_50_50_orig")[: options.pick(2, 1)]:
        file = io.loadmat(options.data / "dimacs" / f"{name}.mat")
        runs = [[solved(lambda _: _sdps.dimacs(file), own) for _ in range(3)] for own in (Solver(), "CLARABEL")]
        ours, theirs = (min(own, key=lambda found: found[0]) for own in runs)
        cells = (f"{duration(seconds)}, {value:.7g}" for seconds, value, *_ in (ours, theirs))
        yield row(name, ours[3].method, *cells, ratio(ours[0] / theirs[0]))

    yield head("Problem", "Method", "Status", "Time")
    random = np.random.default_rng(7)
    problems = {f"{n} blocks of 4 × 4": _sdps.small_blocks(random, n) for n in options.pick((300, 3000, 30000), (3,))}
    problems["Theta, 300 nodes and 4374 edges"] = _sdps.theta(random, *options.pick((), (10, 20)))
    for name, problem in problems.items():
        seconds, result = timed(lambda: tp.problems.sdp(problem, device=options.device), 1, len(problem.b) < 1000)
        yield row(name, result.method, result.status, duration(seconds))
