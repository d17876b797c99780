"""A start for data whose features are in very different units, where steps from a random one would crawl."""

from itertools import islice

import torch
from torch import Tensor

from torchprox._core.points import TINY_DOUBLE
from torchprox.problems._nmf.factors import accelerated_sweeps

DOMINANT = 1e-3  # the share of ‖Y‖² that the chosen features may leave unexplained
UNEVEN = 100  # the least ratio of the longest feature's norm to the median
ROUNDS = 40  # of the sweeps that fit the other features


def pivoted_start(y: Tensor, rank: int) -> tuple[Tensor, Tensor] | None:
    """Xᵀ and A in float64, of which one holds the features that pivoted Gram-Schmidt picks, or None for ordinary data.

    The features are the rows or the columns of a dense Y, whichever differ more in length.
    """
    lengths = [torch.linalg.vector_norm(y, dim=dim) for dim in (1, 0)]
    spreads = [float(v.max() / v[v > 0].median()) if v.any() else 0.0 for v in lengths]
    if max(spreads) < UNEVEN or rank > min(y.shape):
        return None
    features = (y if spreads[0] >= spreads[1] else y.T).double()
    rest, picks = features.clone(), []
    for _ in range(rank):
        picks.append(int(torch.linalg.vector_norm(rest, dim=1).argmax()))
        direction = rest[picks[-1]] / rest[picks[-1]].norm().clamp(min=TINY_DOUBLE)
        rest.addr_(rest @ direction, direction, alpha=-1)
    chosen = features[picks].clamp(min=0)
    if rest.square().sum() > DOMINANT * features.square().sum() or len(set(picks)) < rank or not chosen.any(1).all():
        return None
    weights = next(islice(accelerated_sweeps(chosen @ chosen.T, chosen @ features.T), ROUNDS, None))[0]
    weights[:, picks] = torch.eye(rank, dtype=weights.dtype, device=y.device)
    return (weights, chosen) if spreads[0] >= spreads[1] else (chosen, weights)
