"""The low-rank inducing norms N of Grussler and Giselsson: the convex envelopes of a norm on the matrices of rank ≤ r.

Each map acts on singular values, or with `matrix=False` on the magnitudes of vectors. y = z − x at the answer x has
N°(y) = φ(N(x)), where φ is constant for the prox, linear for the squared prox and t − v for the epigraph.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.checks import Scalar
from torchprox._core.points import Dim, Points, as_tensor, descending, needs_grad, row_norms, spread_nan, widen
from torchprox.functional._euclidean import prox_l2
from torchprox.functional._matrix import leading, on_values
from torchprox.functional._simplex import prox_linf
from torchprox.linalg._roots import clipped_line, positive_root
from torchprox.linalg._spectral import singular_values, spectral_map

RANGE = 1e18  # the root lies within this factor of its scale, or float64 cannot tell it from the end
LEAST_WEIGHT, LEAST_NORM = 1e-32, 1e-200  # the bracket's low end for the Frobenius norm, and its top for a zero point
NORMS = ("frobenius", "spectral")


class Magnitudes:
    """The descending singular values or magnitudes of each point, and the way back from new ones."""

    def __init__(self, x: Tensor, rank: int, norm: str, matrix: bool, dim: Dim) -> None:
        if matrix and dim is not None:
            raise ValueError(f"dim goes with matrix=False, since matrices take the last two dims; got dim={dim}")
        self.points = Points(checks.matrix(x) if matrix else x, (-2, -1) if matrix else dim, complex_ok=True)
        self.size = min(self.points.x.shape[-2:]) if matrix else self.points.size
        self.rank, self.matrix = min(checks.integer(rank, "rank", 1), max(self.size, 1)), matrix
        self.frobenius = checks.choice(norm, "norm", NORMS) == "frobenius"

    def measure(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """A function of the values, for each point."""
        rows = self.points.rows
        if rows.numel() == 0:
            return self.points.values(rows.real.sum(-1))
        z = singular_values(self.points.x).reshape(-1, self.size) if self.matrix else rows.abs().sort(-1, True).values
        return self.points.values(spread_nan(rows, function(widen(z))))

    def map(self, function: Callable[[Tensor, Tensor], Tensor], column: Tensor) -> Tensor:
        """Each point with the values function(values, column)."""

        def wide(z: Tensor, column: Tensor) -> Tensor:
            return function(widen(z), widen(column)).to(z.dtype)

        if self.points.rows.numel() == 0:
            return self.points.unchanged()
        if self.matrix:
            return spectral_map(self.points.x, on_values(wide, column))
        z, order = descending(self.points.rows.abs())
        new = wide(z, column)
        return self.points.finish(self.points.rows.sgn() * torch.zeros_like(new).scatter(-1, order, new))

    def base(self, z: Tensor) -> Tensor:
        """The Frobenius or spectral norm."""
        return row_norms(z) if self.frobenius else z[:, :1]

    def dual(self, z: Tensor) -> Tensor:
        """N°."""
        return row_norms(z[:, : self.rank]) if self.frobenius else z[:, : self.rank].sum(-1, keepdim=True)

    def norm(self, z: Tensor) -> Tensor:
        """N. For the Frobenius norm, the tail is spread evenly over the places from the first that this would raise."""
        if not self.frobenius:
            return torch.maximum(z[:, :1], z.sum(-1, keepdim=True) / self.rank)
        places = torch.arange(self.rank, 0, -1, device=z.device)
        level = (z.flip(-1).cumsum(-1).flip(-1)[:, : self.rank] / places).amin(-1, keepdim=True)
        return row_norms(torch.maximum(z[:, : self.rank], level))

    def _shares(self, z: Tensor, weight: Tensor) -> Tensor:
        """θ / (θ + λ), which times z is the prox of λN²/2 in the Frobenius case."""
        few = (z > 0).sum(-1, keepdim=True) <= self.rank
        slope = torch.where(few, 1.0, z / torch.where(few, 1.0, z[:, :1].detach()))
        theta = torch.where(few, 1.0, clipped_line(0 * slope - weight, slope, 1.0, 0.0, 1.0, self.rank))
        return torch.where(weight == 0, 1.0, theta / torch.where(weight == 0, 1.0, theta + weight))

    def _clipped(self, z: Tensor, t: Tensor) -> Tensor:
        """The projection on N ≤ t in the spectral case."""
        capped = torch.minimum(z, t)
        inside = capped.sum(-1, keepdim=True) <= self.rank * t
        return torch.where(inside, capped, clipped_line(z, 1.0, 1.0, 0.0, t, self.rank * t))

    def shrink(self, z: Tensor, constant: Scalar, slope: Scalar) -> Tensor:
        """The x with N°(z − x) = constant + slope N(x)."""
        if self.frobenius and not isinstance(constant, Tensor):
            return z * self._shares(z, as_tensor(slope, z))

        def path(p: Tensor) -> Tensor:
            return z * self._shares(z, 1 / p) if self.frobenius else self._clipped(z, p)

        def excess(p: Tensor) -> Tensor:
            pull = self.dual(z - path(p))
            return constant + slope * (p * pull if self.frobenius else p) - pull

        top = torch.ones_like(z[:, :1]) * RANGE if self.frobenius else self.norm(z).clamp(min=LEAST_NORM)
        bottom = top * (LEAST_WEIGHT if self.frobenius else 1 / RANGE)
        p = positive_root(excess, bottom, top, needs_grad(z, constant, slope))
        x = torch.where(self.dual(z) <= constant, 0.0, path(p))
        return torch.where(constant + slope * self.norm(z) <= 0, z, x)

    def truncate(self, z: Tensor, step: Tensor, squared: bool) -> Tensor:
        """The prox of the base norm, or of half its square, at the leading values."""
        z = leading(z, self.rank)
        if not squared:
            return (prox_l2 if self.frobenius else prox_linf)(z, step, -1)
        counts = torch.arange(1, z.shape[-1] + 1, device=z.device)
        return z / (1 + step) if self.frobenius else z.minimum((z.cumsum(-1) / (counts + step)).amax(-1, True))


def low_rank_norm(x: Tensor, rank: int, norm: str = "frobenius", *, matrix: bool = True, dim: Dim = None) -> Tensor:
    """N(x). For "spectral" it is max(σ₁, Σσᵢ / rank), and for "frobenius" the k-support norm of σ.

    Args:
        x: The points.
        rank: The largest rank.
        norm: The base norm, "frobenius" or "spectral".
        matrix: Act on singular values. If False, on the magnitudes of vectors.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        One value for each point.

    Examples:
        >>> tp.functional.low_rank_norm(torch.tensor([3.0, 2.0, -1.0]).diag(), 1)
        tensor(6.)
    """
    spectrum = Magnitudes(x, rank, norm, matrix, dim)
    return spectrum.measure(spectrum.norm)


def low_rank_dual_norm(
    x: Tensor, rank: int, norm: str = "frobenius", *, matrix: bool = True, dim: Dim = None
) -> Tensor:
    """N°(x): the ℓ2 norm of the `rank` largest singular values for "frobenius", and their sum for "spectral".

    Args:
        x: The points.
        rank: The largest rank.
        norm: The base norm, "frobenius" or "spectral".
        matrix: Act on singular values. If False, on the magnitudes of vectors.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        One value for each point.

    Examples:
        >>> tp.functional.low_rank_dual_norm(torch.tensor([3.0, 2.0, -1.0]).diag(), 2, "spectral")
        tensor(5.)
    """
    spectrum = Magnitudes(x, rank, norm, matrix, dim)
    return spectrum.measure(spectrum.dual)


def prox_low_rank_norm(
    x: Tensor,
    step: Scalar,
    rank: int,
    norm: str = "frobenius",
    squared: bool = False,
    *,
    matrix: bool = True,
    dim: Dim = None,
) -> Tensor:
    """The prox of N, or if `squared` of N² / 2.

    Args:
        x: Matrices in the last two dims.
        step: A nonnegative number, or a tensor that broadcasts.
        rank: The largest rank.
        norm: The base norm, "frobenius" or "spectral".
        squared: Take half of the square.
        matrix: Act on singular values. If False, on the magnitudes of vectors.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_low_rank_norm(torch.tensor([3.0, 2.0, -1.0]).diag(), 1.0, 1).diagonal()
        tensor([2., 1., 0.])
    """
    spectrum = Magnitudes(x, rank, norm, matrix, dim)
    step = spectrum.points.column(step, "step")
    return spectrum.map(lambda z, s: spectrum.shrink(z, 0.0, s) if squared else spectrum.shrink(z, s, 0.0), step)


def prox_norm_with_rank(
    x: Tensor,
    step: Scalar,
    rank: int,
    norm: str = "frobenius",
    squared: bool = False,
    *,
    matrix: bool = True,
    dim: Dim = None,
) -> Tensor:
    """The prox of the norm, or of half its square, on the matrices of rank ≤ `rank`. N is its convex envelope.

    Args:
        x: The points.
        step: A nonnegative number, or a tensor that broadcasts.
        rank: The largest rank.
        norm: The base norm, "frobenius" or "spectral".
        squared: Take half of the square.
        matrix: Act on singular values. If False, on the magnitudes of vectors.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The minimizers, in the shape and dtype of x.

    Examples:
        >>> tp.functional.prox_norm_with_rank(torch.tensor([3.0, 0.0]), 1.0, 1, matrix=False)
        tensor([2., 0.])
    """
    spectrum = Magnitudes(x, rank, norm, matrix, dim)
    return spectrum.map(lambda z, s: spectrum.truncate(z, s, squared), spectrum.points.column(step, "step"))


def project_low_rank_epigraph(
    x: Tensor, height: Scalar, rank: int, norm: str = "frobenius", *, matrix: bool = True, dim: Dim = None
) -> tuple[Tensor, Tensor]:
    """Project (x, height) on {(u, t) : N(u) ≤ t}.

    Args:
        x: The points.
        height: A number, or one for each point.
        rank: The largest rank.
        norm: The base norm, "frobenius" or "spectral".
        matrix: Act on singular values. If False, on the magnitudes of vectors.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest u and t.

    Examples:
        >>> u, t = tp.functional.project_low_rank_epigraph(torch.tensor([3.0, 4.0]), 0.0, 2, matrix=False)
        >>> u, t
        (tensor([1.5000, 2.0000]), tensor(2.5000))
    """
    spectrum = Magnitudes(x, rank, norm, matrix, dim)
    points, height = spectrum.points, checks.scalar(height, "height", signed=True)
    if isinstance(height, Tensor) and height.shape == points.batch_shape:
        height = height.reshape(points.kept_shape)
    v = points.column(height, "height", signed=True)
    u = spectrum.map(lambda z, v: spectrum.shrink(z, -v, 1.0), v)
    return u, torch.maximum(low_rank_norm(u, rank, norm, matrix=matrix, dim=dim), points.values(v))
