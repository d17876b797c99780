"""Local searches that polish a rounded solution. They always run on the host."""

import numpy as np
from numpy import ndarray as Array

from torchprox._kernels.cpu._runtime import REORDER, kernel

GAIN = 1e-12  # a relative gain that is not rounding, so that a descent cannot cycle


@kernel()
def _draw(state: Array) -> float:
    """A uniform number in (0, 1) from a linear congruential generator of the caller's own."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return (np.int64(state[0] >> np.uint64(11)) + 0.5) / 2.0**53


@kernel()
def anneal_cut(indptr: Array, indices: Array, data: Array, start: Array, temperatures: Array, seed: int) -> Array:
    """Metropolis sweeps over single flips, one per temperature, then flips until none helps. Returns the best signs."""
    x, state = start.copy(), np.full(1, seed, np.uint64)
    field = np.zeros(x.size)
    for i in range(x.size):
        for p in range(indptr[i], indptr[i + 1]):
            field[i] += data[p] * x[indices[p]]
    best, value, best_value, k, moved = x.copy(), 0.0, 0.0, 0, True
    least = GAIN * np.abs(data).max() if data.size else 0.0
    while k < temperatures.size or moved:
        heat, moved = temperatures[k] if k < temperatures.size else 0.0, False
        for i in range(x.size):
            gain = x[i] * field[i]
            if gain > least or (gain > -8 * heat and gain > heat * np.log(_draw(state))):
                x[i], value, moved = -x[i], value + gain, True
                for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                    field[np.uint32(indices[p])] += 2 * data[p] * x[i]
        if value > best_value:
            best[:], best_value = x, value
        k += 1
    return best


@kernel(REORDER)
def _swap_cost(f: Array, ft: Array, d: Array, dt: Array, r: int, s: int) -> float:
    """The change in Σ f ∘ d when rows and columns r and s of d trade places. `ft` and `dt` are the transposes."""
    total = 0.0
    for k in range(len(f)):
        total += (f[r, k] - f[s, k]) * (d[s, k] - d[r, k]) + (ft[r, k] - ft[s, k]) * (dt[s, k] - dt[r, k])
    return total + (f[r, r] + f[s, s] - f[r, s] - f[s, r]) * (d[r, r] + d[s, s] - d[r, s] - d[s, r])


@kernel()
def _trade(d: Array, r: int, s: int) -> None:
    for k in range(len(d)):
        d[r, k], d[s, k] = d[s, k], d[r, k]
    for k in range(len(d)):
        d[k, r], d[k, s] = d[k, s], d[k, r]


@kernel()
def _interchangeable(f: Array, r: int, s: int) -> bool:
    for k in range(len(f)):
        twin = r + s - k if k in (r, s) else k
        if f[r, k] != f[s, twin] or f[k, r] != f[twin, s]:
            return False
    return True


@kernel(REORDER)
def tabu_assignment(f: Array, distances: Array, start: Array, moves: int, seed: int) -> Array:
    """Taillard's robust tabu search over swaps, for min Σ f[i, j] distances[p[i], p[j]]. Returns the best p."""
    n, state, p = len(f), np.full(1, seed, np.uint64), start.copy()
    d = np.ascontiguousarray(distances[p][:, p])
    ft, dt = f.T.copy(), d.T.copy()
    change, until = np.zeros((n, n)), -np.arange(n * n).reshape(n, n)  # until[i, place]: when i may go back there
    alike = np.zeros((n, n), np.bool_)  # trading two interchangeable items would waste a move
    for r in range(n):
        for s in range(r + 1, n):
            change[r, s] = _swap_cost(f, ft, d, dt, r, s)
            alike[r, s] = _interchangeable(f, r, s)
    best, value, best_value = p.copy(), 0.0, 0.0
    for move in range(1, moves + 1):
        u, v, least, overdue = -1, -1, np.inf, move - 5 * n * n
        for r in range(n):
            for s in range(r + 1, n):
                if alike[r, s]:
                    continue
                a, b = until[r, p[s]], until[s, p[r]]
                score = -np.inf if min(a, b) < overdue and least > -np.inf else change[r, s]
                if score < least and (min(a, b) < move or value + change[r, s] < best_value):
                    u, v, least = r, s, score
        if u < 0:
            continue
        value += change[u, v]
        until[u, p[u]], until[v, p[v]] = move + int(_draw(state) ** 3 * 8 * n), move + int(_draw(state) ** 3 * 8 * n)
        p[u], p[v] = p[v], p[u]
        _trade(d, u, v)
        _trade(dt, u, v)
        if value < best_value:
            best[:], best_value = p, value
        fr, fc, dr, dc = f[u] - f[v], ft[u] - ft[v], d[u] - d[v], dt[u] - dt[v]
        for r in range(n):
            for s in range(np.uint64(r + 1), np.uint64(n)):
                change[r, s] -= (fr[r] - fr[s]) * (dr[r] - dr[s]) + (fc[r] - fc[s]) * (dc[r] - dc[s])
        for k in range(n):
            for w in (u, v):
                if k != w:
                    change[min(k, w), max(k, w)] = _swap_cost(f, ft, d, dt, k, w)
    return best
