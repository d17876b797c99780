"""Keeping the largest entries, groups or N of every M. Ties go to the lowest row-major index."""

import torch
from torch import Tensor

from torchprox import _kernels
from torchprox._core import checks
from torchprox._core.points import Dim, Points, needs_grad, row_norms, spread_nan

SHORT_ROW = 16  # rows up to this length go by comparisons; `topk` would give each a whole block of a GPU's threads
LONGEST_GROUP, LONGEST_PATTERN = 1 << 10, 1 << 20  # M, and a row of such groups, that one program of Triton's takes


def _top_mask_by_comparisons(size: Tensor, k: int) -> Tensor:
    """An entry stays if fewer than k others are larger, or as large and earlier."""
    places = torch.arange(size.shape[-1], device=size.device)
    ahead = torch.zeros_like(size, dtype=torch.uint8)
    for j in range(size.shape[-1]):
        other = size[..., j : j + 1]
        ahead = ahead + torch.where(places > j, other >= size, other > size)
    return ahead < k


@_kernels.twin("select.top_mask", lambda rows, k: rows.new_empty(rows.shape, dtype=torch.bool))
def _top_mask(rows: Tensor, k: int) -> Tensor:
    size = rows.abs().nan_to_num(torch.inf, torch.inf)
    if rows.shape[-1] <= SHORT_ROW:
        return _top_mask_by_comparisons(size, k)
    cut = size.topk(k, sorted=False).values.amin(-1, keepdim=True)
    above, tied = size > cut, size == cut
    return above | (tied & (tied.cumsum(-1) <= k - above.sum(-1, keepdim=True)))


def top_mask(rows: Tensor, k: int) -> Tensor:
    """True at exactly min(k, row length) entries of each row: those of the largest magnitude."""
    rows = rows.detach()
    if k == 0 or k >= rows.shape[-1]:
        return torch.full_like(rows, k > 0, dtype=torch.bool)
    rows = rows.abs() if rows.is_complex() else rows
    return _top_mask(rows, k) if rows.ndim == 2 else _top_mask(rows.reshape(-1, rows.shape[-1]), k).reshape_as(rows)


def _scale_unmarked(x: Tensor, mask: Tensor, factor: float, in_place: bool) -> Tensor:
    result = torch.where(mask, x, x * factor if factor else 0.0)
    return x.copy_(result) if in_place else result


def keep_marked(x: Tensor, mask: Tensor, factor: float = 0.0) -> Tensor:
    """`x` where `mask` holds, and `factor` times it elsewhere."""
    return _kernels.dispatch("select.scale_unmarked", _scale_unmarked, x, mask, factor, False, usable=not needs_grad(x))


def scale_unmarked_(x: Tensor, mask: Tensor, factor: float) -> None:
    """Multiply `x` by `factor` where `mask` does not hold, in place."""
    _kernels.dispatch("select.scale_unmarked", _scale_unmarked, x, mask, factor, True, usable=x.is_contiguous())
    torch.autograd.graph.increment_version(x)


def _kept_in_torch(rows: Tensor, k: int, length: int) -> tuple[Tensor, Tensor]:
    mask = top_mask(rows if length == rows.shape[1] else rows.unflatten(1, (-1, length)), k).reshape(rows.shape)
    return spread_nan(rows, keep_marked(rows, mask)), mask


def _shapes(rows: Tensor, k: int, length: int, marked: bool) -> tuple[Tensor, Tensor]:
    return rows.new_empty(rows.shape), rows.new_empty(rows.shape if marked else 0, dtype=torch.bool)


@_kernels.twin("select.keep_top", _shapes, numba=False)
def _keep_top(rows: Tensor, k: int, length: int, marked: bool) -> tuple[Tensor, Tensor]:
    """The result, and if `marked` the mask of the entries that it takes from the rows."""
    kept, mask = _kept_in_torch(rows, k, length)
    return kept, mask & ~kept.isnan() if marked else mask.new_empty(0)


def _largest(points: Points, k: int, length: int) -> Tensor:
    """Each point with only the k largest magnitudes of every `length` entries."""
    rows = points.rows
    if rows.numel() == 0:
        return points.unchanged()
    suits = length == points.size or (length <= LONGEST_GROUP and points.size <= LONGEST_PATTERN)
    if not (_kernels.by_triton(rows) and 0 < k < length and suits):
        return points.restore(_kept_in_torch(rows, k, length)[0])
    kept, mask = _keep_top(rows.detach(), k, length, needs_grad(rows))
    return points.restore(rows.where(mask, kept) if needs_grad(rows) else kept)


def project_sparse(x: Tensor, k: int, dim: Dim = None) -> Tensor:
    """Project on {u : at most k nonzeros}: keep the k largest magnitudes. Ties go to the lowest index.

    Args:
        x: The points.
        k: The most nonzeros.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_sparse(torch.tensor([3.0, -1.0, 0.5]), 2)
        tensor([ 3., -1.,  0.])
    """
    k = checks.integer(k, "k")
    points = Points(x, dim, complex_ok=True, for_kernel=True)
    return _largest(points, k, points.size)


class Groups:
    """A tensor cut into groups: slices that span the dims `dim`, or tiles of shape `block` in its last dims."""

    def __init__(self, x: Tensor, dim: Dim, block: tuple[int, ...] | None) -> None:
        self.shape = x.shape
        if block is not None:
            lead = x.ndim - len(block)
            if lead < 0 or any(n % b for n, b in zip(x.shape[lead:], block, strict=True)):
                raise ValueError(f"block must divide the last dims of the shape {tuple(x.shape)}, got {block}")
            tiles = [size for n, b in zip(x.shape[lead:], block, strict=True) for size in (n // b, b)]
            x = x.reshape(*x.shape[:lead], *tiles)
            dim = tuple(range(lead + 1, x.ndim, 2))
        elif dim is None:
            dim = tuple(range(1, x.ndim))
        self.points = Points(x, dim, complex_ok=True)
        self.norms = row_norms(self.points.rows.detach()).reshape(-1)

    def spread(self, per_group: Tensor) -> Tensor:
        """One value per group, repeated over the group's entries."""
        return per_group.reshape(self.points.kept_shape).expand(self.points.x.shape).reshape(self.shape)


def check_block(dim: Dim, block: tuple[int, ...] | None) -> tuple[int, ...] | None:
    """`block` as a tuple of positive ints, or None."""
    if block is None:
        return None
    if dim is not None:
        raise ValueError(f"give either dim or block, got dim={dim} and block={block}")
    return checks.shape(block, "block")


def project_group_sparse(x: Tensor, k: int, dim: Dim = None, *, block: tuple[int, ...] | None = None) -> Tensor:
    """Keep the k groups of the largest Euclidean norm. The whole tensor is one point.

    A group spans the dims `dim`, as in `prox_l2`. The default is all dims but the first: rows, or a conv kernel's
    output channels. `dim=(0, 2, 3)` gives its input channels. With `block`, groups are tiles of the last dims.

    Args:
        x: One point.
        k: The most nonzero groups.
        dim: The dims that one group spans.
        block: The shape of a tile, in place of `dim`.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_group_sparse(torch.tensor([[1.0, 2.0], [4.0, 3.0]]), 1)
        tensor([[0., 0.],
                [4., 3.]])
    """
    k = checks.integer(k, "k")
    x = checks.tensor(x, complex_ok=True)
    groups = Groups(x, dim, check_block(dim, block))
    kept = keep_marked(x, groups.spread(top_mask(groups.norms[None], k)))
    return spread_nan(groups.norms, kept.reshape(-1)).reshape(x.shape)


def _in_patterns(x: Tensor, m: int, dim: int) -> Points:
    points = Points(x, checks.integer(dim, "dim", -64), complex_ok=True, for_kernel=True)
    if points.size % m:
        raise ValueError(f"m={m} must divide the size of dim {dim}, got shape {tuple(points.x.shape)}")
    return points


def nm_mask(x: Tensor, n: int, m: int, dim: int) -> Tensor:
    """True at the n largest magnitudes of every m consecutive entries along `dim`."""
    points = _in_patterns(x, m, dim)
    return points.from_rows(top_mask(points.rows.reshape(points.rows.numel() // m, m), n))


def project_nm(x: Tensor, n: int = 2, m: int = 4, dim: int = -1) -> Tensor:
    """N:M sparsity: keep the n largest magnitudes of every m consecutive entries along `dim`.

    Args:
        x: The points.
        n: The nonzeros in each group.
        m: The length of a group, which must divide the size of `dim`.
        dim: The dim to act along.

    Returns:
        The nearest points, in the shape and dtype of x.

    Examples:
        >>> tp.functional.project_nm(torch.tensor([3.0, -1.0, 0.5, 2.0]), 2, 4)
        tensor([3., 0., 0., 2.])
    """
    m = checks.integer(m, "m", 1)
    n = checks.integer(n, "n", 0, m)
    return _largest(_in_patterns(x, m, dim), n, m)
