"""Best subsets.

The random problems are those of the NExOS paper. Each peer's support is refitted by least squares. "Excess" is the mean
objective over the best that any method found, and at m = 25 over that of exhaustive search. Without swaps, NExOS
starts are joined only by forward selection. The real data has an intercept, and its times are for all ten k.
"""

import itertools

import numpy as np
from abess import LinearRegression
from sklearn.linear_model import orthogonal_mp

import torchprox as tp
from benchmarks._harness import duration, head, row, timed
from benchmarks._synthetic import correlated, regression, table

import torch  # isort: skip


def exhaustive(a, b, k):
    """Every subset of k − 2 columns is projected out, and all pairs of later columns are then solved at once."""
    best = np.inf
    for first in itertools.combinations(range(a.shape[1] - 2), k - 2):
        basis, rest = np.linalg.qr(a[:, first])[0], np.c_[a[:, first[-1] + 1 :], b]
        rest -= basis @ (basis.T @ rest)
        rest[:, :-1] /= np.linalg.norm(rest[:, :-1], axis=0)
        full = rest.T @ rest
        g, c = full[:-1, :-1] - np.eye(len(full) - 1), full[-1, :-1]
        gains = (c**2 + c[:, None] ** 2 - 2 * g * c * c[:, None]) / (1 - g**2)
        np.fill_diagonal(gains, 0)
        best = min(best, full[-1, -1] - gains.max())
    return best


def refit(a, b, x):
    return np.square(a[:, x != 0] @ np.linalg.lstsq(a[:, x != 0], b)[0] - b).sum()


def methods(device):
    def ours(**options):
        return lambda a, b, k: (
            tp.problems.sparse_regression(torch.as_tensor(a, device=device), b, k, **options).x.cpu().numpy()
        )

    return {
        "torchprox": ours(),
        "without swaps": ours(swaps=False),
        "`starts=0`": ours(starts=0),
        "abess": lambda a, b, k: LinearRegression(support_size=k, fit_intercept=False).fit(a, b).coef_,
        "OMP": lambda a, b, k: orthogonal_mp(a / np.linalg.norm(a, axis=0), b, n_nonzero_coefs=k),
    }


def compare(label, problems, device, exact=False, total=False):
    found, times = {}, {}
    for name, method in methods(device).items():
        method(*regression(10, 1, np.random.default_rng(0)))
        runs = [timed(lambda p=p, m=method: m(*p), 1, False) for p in problems]
        found[name] = np.array([refit(a, b, x) for (a, b, _), (_, x) in zip(problems, runs, strict=True)])
        times[name] = sum(seconds for seconds, _ in runs) / (1 if total else len(runs))
    best = np.array([exhaustive(*p) for p in problems]) if exact else np.min(list(found.values()), 0)
    for name, values in found.items():
        at_best, ahead = (values <= best * (1 + 1e-9)).sum(), (values < found["torchprox"] * (1 - 1e-9)).sum()
        yield row(
            label, name, f"{(values / best).mean():.4f}", f"{at_best} of {len(best)}", ahead, duration(times[name])
        )


def run(options):
    source, count = np.random.default_rng(0), options.pick(50, 1)
    yield head("Problem", "Method", "Excess", "At the best", "Below our default", "Time")
    for m, snr in itertools.product((25, 50), (6, 1)):
        problems = [regression(m, snr, source) for _ in range(count)]
        yield from compare(f"m = {m}, SNR {snr}", problems, options.device, m == 25)
    n, d = options.pick((1000, 10_000), (100, 1000))
    yield from compare(
        f"{n} × {d:,}, k = 20", [correlated(n, d, 20, source) for _ in range(options.pick(3, 1))], options.device
    )
    for name in ("diabetes64", "leukemia"):
        values = (values := table(options.data / "regression" / f"{name}.csv")) - values.mean(0)
        yield from compare(name, [(values[:, 1:], values[:, 0], k) for k in range(1, 11)], options.device, total=True)
