"""Run the device tests, then time maps, training steps and solvers on the device and on the CPU, as one table to share.

It needs no public data and no other library.
"""

import argparse
import subprocess
import sys
import warnings
from functools import partial

import torch

import torchprox as tp
from benchmarks.__main__ import FOLDER, hardware
from benchmarks._harness import duration, head, ratio, row, timed
from torchprox import functional as P

SPARSE = tp.sets.Sparse(density=0.1)
STEPS = 1000  # of a run, of which only the first few are taken


def distance(space, **options):
    return lambda w: tp.optim.ProximalDistance(adam(w), [(w, space)], STEPS, method="latent", **options)


def adam(weights):
    return torch.optim.Adam(weights, fused=True)


# Off the CPU these compile their passes, unless they say otherwise.
OPTIMIZERS = {
    "Adam alone": adam,
    "`ProximalDistance`, 10% kept": distance(SPARSE),
    "`ProximalDistance`, 10% kept, `fused=False`": distance(SPARSE, fused=False),
    "`ProximalDistance`, 2:4": distance(tp.sets.NM()),
    "`ProximalDistance`, 4 bits": distance(tp.sets.Quantized(4, 32)),
    "`ProxAdam`, 10% kept": lambda w: tp.optim.ProxAdam(w, prox=SPARSE),
    "`ProxAdam`, ℓ1": lambda w: tp.optim.ProxAdam(w, prox=tp.penalties.L1(0.1)),
}


def steps(make, weights, grads):
    weights = [w.clone().requires_grad_() for w in weights]
    optimizer = make(weights)
    for w, grad in zip(weights, grads, strict=True):
        w.grad = grad
    for _ in range(20):
        optimizer.step()
    return sum(w.detach().norm() for w in weights)


def jobs(n, device):
    """Names, and calls that give one number, on the same data for every device."""
    source = torch.Generator().manual_seed(0)

    def normal(*shape):
        return torch.randn(shape, generator=source).to(device)

    x, square, b, layers = normal(4 * n, n), normal(n, n), normal(4 * n), normal(2, 6, n, n)
    yield f"Simplex, {4 * n} × {n}", lambda: P.project_simplex(x, dim=-1).norm()
    yield f"Keep 10% of {4 * n * n:,}", lambda: P.project_sparse(x, x.numel() // 10).norm()
    yield f"Rank 8 of {n}²", lambda: P.project_rank(square, 8).norm()
    points, bounds = normal(256, 24).double(), normal(40, 24).double()
    yield "256 polyhedra", lambda: P.project_polyhedron(points, bounds, bounds.new_ones(40)).norm()
    for name, make in OPTIMIZERS.items():
        yield f"20 steps on {layers[0].numel():,} weights: {name}", partial(steps, make, 0.1 * layers[0], layers[1])
    fit, zero, graph = tp.losses.LeastSquares(x, b), 0 * x[0], (normal(n, n) > 2.3).triu(1).float()
    yield f"Lasso, {4 * n} × {n}", lambda: tp.solvers.forward_backward(fit, tp.penalties.L1(5.0), zero).objective
    yield "`ialm` on a sphere", lambda: tp.solvers.ialm(fit, zero + 1, lambda v: v @ v - 1, inner="lbfgs").objective
    yield f"Max-cut bound, {n} nodes", lambda: tp.problems.maxcut(graph + graph.T, 0).bound


def main():
    parser = argparse.ArgumentParser(prog="make gpu", description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that everything runs")
    args = parser.parse_args()
    if args.device.startswith("cuda") and not torch.cuda.is_available():
        parser.error(f"torch {torch.__version__} sees no CUDA device")
    # The other files import packages that only the whole suite needs.
    files = [path for path in (FOLDER.parent / "tests").rglob("test_*.py") if "mark.gpu" in path.read_text()]
    command = [sys.executable, "-m", "pytest", "-q", "-m", "gpu", *sorted(files)]
    tests = subprocess.run(command, cwd=FOLDER.parent, capture_output=True, text=True)
    if tests.returncode:
        print(tests.stdout, tests.stderr, file=sys.stderr)
    print(f"{hardware(args.device)}, beside {hardware('cpu')}.")
    print(head("Job", args.device, "CPU", "Speed-up", "Relative difference"))
    print(row("Device tests", "".join(tests.stdout.splitlines()[-1:]), "", "", ""), flush=True)
    warnings.simplefilter("ignore", tp.ConvergenceWarning)  # the last column shows a wrong answer
    n = 64 if args.quick else 1024
    for (name, there), (_, here) in zip(jobs(n, args.device), jobs(n, "cpu"), strict=True):
        (seconds, found), (host, expected) = timed(there), timed(here, budget=1.0)
        difference = abs(float(found) / float(expected) - 1)
        print(row(name, duration(seconds), duration(host), ratio(host / seconds), f"{difference:.0e}"), flush=True)
    return tests.returncode


if __name__ == "__main__":
    sys.exit(main())
