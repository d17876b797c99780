"""Low-rank fitting.

Recovery takes m × 2m matrices of rank m/10, from Gaussian measurements that number three times the degrees of freedom,
at an SNR of 20. MovieLens is ml-latest-small, split 80/20; ours runs at its defaults, and cmfrec's ALS at the best of λ
= 5, 10 and 15 on the test set. The large completion has noise of 0.1 and runs in a process of its own. Factor analysis
covers every rank to p/2, and its time is the slowest. The nuclear-norm heuristic is solved by SCS for 30 weights, and
the best loss within the rank counts.
"""

import cvxpy as cp
import numpy as np
import torch
from cmfrec import CMF
from scipy import sparse

import torchprox as tp
from benchmarks._harness import alone, duration, head, row, timed
from benchmarks._synthetic import correlations, table


def recovery(m, device):
    rank = round(m / 10)
    truth = tp.functional.project_rank(torch.randn(m, 2 * m, dtype=torch.float64, device=device), rank)
    a = torch.randn(3 * rank * (3 * m - rank), 2 * m * m, device=device).double()
    clean = a @ truth.flatten()
    noise = torch.randn_like(clean) * clean.std() / 20
    exact, noisy = (tp.problems.low_rank_recovery(a, b, truth.shape, rank) for b in (clean, clean + noise))
    found = f"gap {noisy.stationarity:.0e}; without noise, an error of {(exact.x - truth).abs().max():.0e}"
    share = f"we have {noisy.objective / noise.square().sum():.3f} of its loss"
    return row(f"Recovery, m = {m}", found, duration(noisy.seconds), "The true matrix", share, "")


def movielens(options, rank):
    users, movies, ratings = table(options.data / "movielens" / "ratings.csv")[:, :3].T
    i, j = (np.unique(ids, return_inverse=True)[1] for ids in (users, movies))
    test, shape = np.random.default_rng(0).random(len(i)) < 0.2, (i.max() + 1, j.max() + 1)
    train = sparse.coo_array((ratings[~test], (i[~test], j[~test])), shape=shape)

    def error(guess):
        return np.sqrt(np.mean((np.asarray(guess) - ratings[test]) ** 2))

    triples = train.row, train.col, torch.as_tensor(train.data, device=options.device)
    seconds, ours = timed(lambda: tp.problems.matrix_completion(triples, rank, shape=shape))
    models = [
        CMF(k=rank, lambda_=weight, nthreads=torch.get_num_threads(), verbose=False, precompute_for_predictions=False)
        for weight in (5.0, 10.0, 15.0)
    ]
    runs = [timed(lambda model=model: model.fit(sparse.coo_matrix(train)), 3) for model in models]
    theirs, peer = min((error(model.predict(i[test], j[test])), s) for s, model in runs)
    mine = error(ours.predict(i[test], j[test]).cpu())
    return row(
        f"MovieLens, rank {rank}", f"RMSE {mine:.4f}", duration(seconds), "cmfrec", f"{theirs:.4f}", duration(peer)
    )


def large_completion(count, device):
    source, shape = np.random.default_rng(0), (count // 100, count // 1000)
    left, right = (source.normal(size=(size, 10)).astype(np.float32) / 10**0.25 for size in shape)
    i, j = (source.integers(size, size=count, dtype=np.int32) for size in shape)
    values = sum(left[i, k] * right[j, k] for k in range(10))
    values = torch.as_tensor(values + 0.1 * source.standard_normal(count, np.float32), device=device)
    result = tp.problems.matrix_completion((i, j, values), 10)
    error = np.sqrt(np.mean(((result.x[0][:1000] @ result.x[1].T).cpu().numpy() - left[:1000] @ right.T) ** 2))
    return result.status, f"{error:.3f}", duration(result.seconds)


def nuclear_path(s, count):
    x, d, weight = cp.Variable(s.shape, PSD=True), cp.Variable(len(s), nonneg=True), cp.Parameter(nonneg=True)
    loss = cp.sum_squares(s - x - cp.diag(d))
    problem = cp.Problem(cp.Minimize(loss + weight * cp.trace(x)), [s - cp.diag(d) >> 0])
    for weight.value in np.geomspace(0.02, 2 * np.linalg.norm(s, 2), count):
        problem.solve(cp.SCS, eps=1e-6)
        yield (np.linalg.eigvalsh(x.value) > 1e-4).sum(), loss.value


def factors(name, s, options):
    path, ranks = list(nuclear_path(s, options.pick(30, 2))), range(1, options.pick(len(s) // 2, 1) + 1)
    fits = [tp.problems.factor_analysis(torch.as_tensor(s, device=options.device), rank) for rank in ranks]
    share = max(
        fit.objective / min(loss for r, loss in path if r <= rank) for rank, fit in zip(ranks, fits, strict=True)
    )
    outside = max(0, *(-np.linalg.eigvalsh(s - fit.x[1].diag().cpu().numpy())[0] for fit in fits))
    found = f"{sum(fit.converged for fit in fits)} of {len(fits)} converge, infeasibility {outside:.0e}"
    slowest, peer = duration(max(fit.seconds for fit in fits)), f"we have at most {share:.2f} of its loss"
    return row(f"Factor analysis, {name}", found, slowest, "Nuclear norm", peer, "")


def run(options):
    yield head("Problem", "Ours", "Time", "Peer", "Its result", "Its time")
    yield from (recovery(m, options.device) for m in options.pick((50, 75), (10,)))
    yield from (movielens(options, rank) for rank in options.pick((5, 10, 20), (5,)))
    (status, error, seconds), memory = alone(large_completion, count := options.pick(10**7, 10**6), options.device)
    yield row(f"{count:,} ratings", f"{status}, {error} from the true matrix, in {memory}", seconds, "", "", "")
    yield from (factors(name, s, options) for name, s in correlations(options.data / "factor").items())
