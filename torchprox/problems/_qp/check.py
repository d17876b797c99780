"""The last check of a batch of quadratic programs, on the user's data."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox.linalg._live import times
from torchprox.problems._verdict import TIER, ends_of, finite, relative_misses, smallest, yardstick

FINEST = 1e-9  # the check asks for no more than this, which is what an ill-conditioned Q leaves of each row


class Programs(NamedTuple):
    """Q and A are shared, or have a first dim for the samples. The vectors have a row for each sample."""

    Q: Tensor
    q: Tensor
    A: Tensor
    low: Tensor
    high: Tensor

    def sample(self, at: int) -> "Programs":
        """One of them on the host, as a batch of one."""
        Q, A = (matrix if matrix.ndim == 2 else matrix[at] for matrix in (self.Q, self.A))
        return Programs(*(t.cpu().double() for t in (Q, self.q[at, None], A, self.low[at, None], self.high[at, None])))


def _floor(data: Tensor, found: Tensor) -> Tensor:
    """What stands for the size of a zero. A solve leaves a share of the largest number `found` in every entry, but
    that may raise the smallest datum by one tier at most."""
    largest = found.abs().amax(-1, keepdim=True)
    least = smallest(torch.cat([data, largest], -1))
    return (largest / TIER).clamp(least, TIER * least)


def dual_errors(
    Q: Tensor, q: Tensor, A: Tensor, x: Tensor, y: Tensor, limits: Tensor, length: Tensor, columns: Tensor
) -> Tensor:
    """The larger of each sample's worst dual residual and its gap. `limits` are where y holds the rows of Ax.

    `columns` are the sizes of those of A, and `length` stands for a zero in x times them.
    """
    curved = times(Q, x)
    slope = curved + q + times(A.mT, y)
    pulls = times(Q.abs(), x.abs()) + times(A.abs().mT, y.abs())
    price = _floor(q / columns, (pulls + q.abs()) / columns)
    residuals = relative_misses(slope, pulls, q, price * columns)

    slack = (times(A, x) - limits).where(y != 0, 0.0)
    gap = (y * slack).abs().sum(1) + (slope.abs() * x.abs().maximum(length / columns)).sum(1)
    value, terms = (x * (curved / 2 + q)).sum(1), (x * q).abs().sum(1) + (x * curved).sum(1).abs()
    # Terms that cancel count only as far as the dual's are as large, or a point that runs off would excuse itself.
    dual_terms = (y * finite(limits)).abs().sum(1) + (x * curved).sum(1).abs()
    scale = yardstick(value, terms.minimum(dual_terms), (price * length)[:, 0])
    return residuals.amax(1).maximum(gap / scale)


def errors(programs: Programs, x: Tensor, y: Tensor) -> Tensor:
    """Two columns: the worst row's violation, and the larger of the worst dual residual and the gap."""
    Q, q, A, low, high = programs
    sizes, curvatures = A.abs(), Q.diagonal(0, -2, -1)
    columns = (sizes / smallest(sizes.amax(-1, keepdim=True))).amax(-2)
    columns = columns.where(columns > 0, 1.0)
    rows = (sizes / columns[..., None, :]).amax(-1)
    free = finite(q * columns / curvatures)  # where each variable would go by itself
    length = _floor(torch.cat([finite(low / rows), finite(high / rows), free], 1), x * columns)

    image = times(A, x)
    nearest = image.clamp(low, high)
    violations = relative_misses(image - nearest, times(sizes, x.abs()), nearest, length * rows)
    dual = dual_errors(Q, q, A, x, y, ends_of(-y, low, high), length, columns)
    return torch.stack([violations.amax(1), dual], 1).nan_to_num(math.inf)


def _strict_errors(Q: Tensor, q: Tensor, A: Tensor, low: Tensor, high: Tensor, x: Tensor, y: Tensor) -> Tensor:
    def relative(miss: Tensor, datum: Tensor, terms: Tensor) -> Tensor:
        return (miss / datum.where(datum != 0, terms)).abs().masked_fill(miss == 0, 0.0).amax(1)

    image, curved, sizes, lengths = times(A, x), times(Q, x), A.abs(), x.abs()
    nearest, slope = image.clamp(low, high), curved + q + times(A.mT, y)
    violation = relative(image - nearest, nearest, times(sizes, lengths))
    residual = relative(slope, q, times(Q.abs(), lengths) + times(sizes.mT, y.abs()))
    slack = (image - high.where(y > 0, low)).masked_fill(y == 0, 0.0)
    gap = torch.cat([y * slack, slope * x], 1).abs().sum(1, keepdim=True)
    value = (x * q.add(curved, alpha=0.5)).sum(1, keepdim=True)
    return torch.stack([violation, residual.maximum(relative(gap, value, value))], 1)


def all_pass_easily(programs: Programs, x: Tensor, y: Tensor, tol: float) -> bool:
    """A quick test, stricter than `errors`: each miss is relative to its own datum, even where terms cancel."""
    return bool(_kernels.dispatch("optimality.strict_errors", _strict_errors, *programs, x, y).max() <= tol)
