"""The papers' random problems, and the public data as arrays."""

import numba
import numpy as np
import torch
from _common import fashion, training_steps
from torch import nn


def regression(m, snr, source):
    """The generator of Das Gupta, Stellato and Van Parys: m × 2m, with m/5 nonzeros in [−1, 1]."""
    a, x = source.normal(size=(m, 2 * m)), np.zeros(2 * m)
    x[source.choice(2 * m, m // 5, replace=False)] = source.uniform(-1, 1, m // 5)
    return a, a @ x + source.normal(size=m) * np.linalg.norm(a @ x) / (snr * m**0.5), m // 5


@numba.njit
def least(gram, k):
    """The least residual over all subsets of k columns, from the Gram matrix of the columns and then b."""
    best = np.inf
    for i in range(len(gram) - k):
        if k == 1:
            best = min(best, gram[-1, -1] - gram[i, -1] ** 2 / gram[i, i])
        else:
            rest = gram[i + 1 :, i + 1 :] - np.outer(gram[i, i + 1 :], gram[i, i + 1 :]) / gram[i, i]
            best = min(best, least(rest, k - 1))
    return best


def exhaustive(a, b, k):
    return least(np.c_[a, b].T @ np.c_[a, b], k)


def posteriors(options):
    train, test = fashion(options.fashion)
    model = nn.Sequential(nn.Flatten(), nn.Linear(784, 64), nn.Sigmoid(), nn.Linear(64, 10))
    list(training_steps(model, torch.optim.Adam(model.parameters(), 5e-3), train, 500))
    return model(test[0][: options.pick(1000, 100)]).detach().softmax(1).double()


def correlated(n, d, k, source):
    """Neighbouring columns have the correlation 0.7."""
    a = source.normal(size=(d, n))
    for j in range(1, d):
        a[j] = 0.7 * a[j - 1] + 0.51**0.5 * a[j]
    signal = source.normal(size=k) @ a[source.choice(d, k, replace=False)]
    return np.ascontiguousarray(a.T), signal + source.normal(size=n) * signal.std() / 2, k


def table(path):
    return np.genfromtxt(path, delimiter=",", skip_header=1)


def correlations(folder):
    bfi = table(folder / "bfi.csv")[:, 1:]
    complete = np.corrcoef(bfi[~np.isnan(bfi).any(1)].T)
    return {"Harman74": table(folder / "Harman74.cor.csv")[:, 1:-2], "bfi": complete, "neo": table(folder / "neo.csv")}
