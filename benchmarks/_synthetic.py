"""The papers' random problems, and the public data as arrays."""

import numpy as np


def regression(m, snr, source):
    """The generator of Das Gupta, Stellato and Van Parys: m × 2m, with m/5 nonzeros in [−1, 1]."""
    a, x = source.normal(size=(m, 2 * m)), np.zeros(2 * m)
    x[source.choice(2 * m, m // 5, replace=False)] = source.uniform(-1, 1, m // 5)
    return a, a @ x + source.normal(size=m) * np.linalg.norm(a @ x) / (snr * m**0.5), m // 5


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
