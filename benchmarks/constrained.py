"""Other constrained problems.

The clustered points are
the posteriors of a sigmoid network with one hidden layer, on 1000 Fashion-MNIST test images. Basis pursuit has 20
nonzeros and noise of 1e-3. The eigenproblem has a random C, and B = GGᵀ/n + I/100.
"""

import numpy as np
import scipy.linalg
import torch
from _common import fashion, training_steps
from scipy import optimize
from sklearn.cluster import KMeans
from torch import nn

import torchprox as tp
from benchmarks._harness import duration, head, row, timed


def posteriors(options):
    train, test = fashion(options.fashion)
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.Sigmoid(), nn.Linear(64, 10))
    list(training_steps(model, torch.optim.Adam(model.parameters(), 5e-3), train, 500))
    return model(test[0][: options.pick(1000, 100)]).detach().softmax(1).double()


def run(options):
    yield head("Problem", "Ours", "Time", "Peer", "Its result", "Its time")
    points = posteriors(options)
    tp.problems.cluster(points[:20], 2)
    ours = tp.problems.cluster(points.to(options.device), 10)
    seconds, theirs = timed(lambda: KMeans(10, n_init=10, random_state=0).fit(points.numpy()).inertia_, 1)
    figures = f"cost {ours.objective:.6f}, infeasibility {ours.infeasibility:.0e}"
    yield row("Clustering", figures, duration(ours.seconds), "scikit-learn", f"cost {theirs:.6f}", duration(seconds))

    source = np.random.default_rng(0)
    b = (matrix := source.normal(size=(100, 400)))[:, :20] @ source.normal(size=20) + 1e-3 * source.normal(size=100)
    ours = tp.problems.basis_pursuit(torch.tensor(matrix, device=options.device), b)
    seconds, theirs = timed(lambda: optimize.linprog(np.ones(800), A_eq=np.c_[matrix, -matrix], b_eq=b).fun, 1)
    yield row(
        "Basis pursuit, 100 × 400",
        f"{ours.objective:.9f}",
        duration(ours.seconds),
        "HiGHS",
        f"{theirs:.9f}",
        duration(seconds),
    )

    c, g = source.normal(size=(2, 500, 500))
    c, b = c + c.T, g @ g.T / 500 + np.eye(500) / 100
    seconds, theirs = timed(lambda: scipy.linalg.eigh(c, b, subset_by_index=(0, 2))[0], 1)
    for method in ("auto", "ialm"):
        ours = tp.problems.generalized_eigen(torch.tensor(c, device=options.device), b, 3, method=method)
        error = f"within {np.abs(ours.eigenvalues.cpu().numpy() / theirs - 1).max():.0e}"
        yield row(f'3 eigenvalues of 500, `"{method}"`', error, duration(ours.seconds), "SciPy", "", duration(seconds))
