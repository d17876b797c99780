"""Sets whose projection keeps some entries and zeroes the rest."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox import functional as P
from torchprox._core import checks
from torchprox._core.branchless import at_least, rounded, select
from torchprox._core.checks import Scalar
from torchprox._core.operator import PureTorch, flatten, unflatten
from torchprox._core.points import Dim, Points, check_dim, spread_nan
from torchprox._core.set import Set
from torchprox._core.structure import structure_of
from torchprox.functional._sparse import Groups, check_block, keep_marked, nm_mask, top_mask


class SupportSet(Set):
    """A union of coordinate subspaces: the base class for a sparsity pattern of your own.

    A subclass defines `support_masks`. It then has its projection, and `optim.ProximalDistance` trains it as it does
    the library's patterns. With the trait `only_nonzeros` or `only_pattern` it gets the methods of `Sparse` or `NM`.

    Examples:
        >>> class OnePerRow(tp.sets.SupportSet):
        ...     def support_masks(self, scores, tightness=1.0):
        ...         return [torch.arange(s.shape[-1]) == s.abs().argmax(-1, keepdim=True) for s in scores]
        >>> OnePerRow().project(torch.tensor([[1.0, -3.0], [2.0, 1.0]]))
        tensor([[ 0., -3.],
                [ 2.,  0.]])
    """

    convex = False
    keeps_members = ignores_signs = True

    @abstractmethod
    def support_masks(self, scores: Sequence[Tensor], tightness: float = 1.0) -> list[Tensor]:
        """A mask of the largest magnitudes for each tensor. Below `tightness` 1 it may keep more, and at 0 all."""

    def only_nonzeros(self, entries: int) -> int | None:
        """If the set only limits the nonzeros in all of its tensors together: that limit, for so many entries."""
        return None

    @property
    def only_pattern(self) -> tuple[int, int] | None:
        """(n, m), if the set keeps n of every m consecutive entries along its `dim`."""
        return None

    def on_kernels(self) -> Set:
        return self if structure_of(self).pattern is None else self._along_channels()

    def _along_channels(self) -> Set:
        """A pattern along the last dim of a matrix runs along the input channels of a kernel."""
        if self.dim != -1:
            return self
        twin = copy.copy(self)
        twin.dim = 1
        return twin

    def project(self, x: Tensor) -> Tensor:
        x = checks.tensor(x, complex_ok=True)
        return self._masked([x])[0]

    def _masked(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        kept = [keep_marked(t, mask) for t, mask in zip(tensors, self.support_masks(tensors), strict=True)]
        return unflatten(spread_nan(flatten(tensors), flatten(kept)), tensors)

    def prox_parameters(self, parameters: Sequence[Tensor], step: Scalar) -> list[Tensor]:
        return self._masked(parameters)

    def contains_parameters(self, parameters: Sequence[Tensor]) -> bool:
        return all(map(torch.equal, parameters, self._masked(parameters)))


def tightened(k: int, items: int, tightness: Any) -> Any:
    """A budget on its way from all items to k, which falls geometrically as `tightness` goes from 0 to 1."""
    on_the_way = rounded(items ** (1 - tightness) * max(k, 1) ** tightness)
    return select(tightness >= 1, k, at_least(on_the_way, k))


class Budget(PureTorch, SupportSet):
    """A set that keeps `k` items, or the share `density` of them."""

    def __init__(self, k: int | None, density: float | None) -> None:
        if (k is None) == (density is None):
            raise ValueError(f"give exactly one of k and density, got k={k} and density={density}")
        if isinstance(k, float) and 0 < k < 1:
            raise TypeError(f"k must be an integer, got {k}; for a share write density={k}")
        self.k = None if k is None else checks.integer(k, "k")
        self.density = None if density is None else checks.number(density, "density", 0.0, 1.0)

    def _count(self, items: int, tightness: float = 1.0) -> int:
        k = min(self.k, items) if self.k is not None else round((self.density or 0.0) * items)
        return tightened(k, items, tightness)


class Sparse(Budget):
    """{x : at most k nonzeros}, with k = round(density × entries) if `density` is given.

    Args:
        k: The most nonzeros.
        density: In place of k, its share of the items.
        dim: The dims of one point; the rest are a batch. None is the whole tensor.

    Examples:
        >>> tp.sets.Sparse(2).project(torch.tensor([3.0, -1.0, 0.5]))
        tensor([ 3., -1.,  0.])
    """

    def __init__(self, k: int | None = None, *, density: float | None = None, dim: Dim = None) -> None:
        super().__init__(k, density)
        self.dim = check_dim(dim)

    prox_parameters = Set.prox_parameters  # a NaN spoils only its own point

    def only_nonzeros(self, entries: int) -> int | None:
        is_plain = self._projects_as(Sparse)
        return self._count(entries) if self.dim is None and is_plain else None

    def project(self, x: Tensor) -> Tensor:
        points = Points(x, self.dim, complex_ok=True, for_kernel=True)
        return P.project_sparse(points.x, self._count(points.size), self.dim)

    def support_masks(self, scores: Sequence[Tensor], tightness: float = 1.0) -> list[Tensor]:
        masks = []
        for points in map(self._points, self._arrange(scores)):
            masks.append(points.from_rows(top_mask(points.rows, self._count(points.size, tightness))))
        return unflatten(masks[0], scores) if len(masks) < len(scores) else masks


def _row_owners(shapes: Sequence[torch.Size]) -> list[int]:
    """For each tensor, the index of the one whose rows it belongs to: its own, unless it is a weight's bias.

    A vector joins the nearest earlier weight with as many rows, or else the nearest later one. In a list of all the
    weights and then all their biases, they pair off in order.
    """
    weights = [i for i, shape in enumerate(shapes) if len(shape) > 1]
    count = len(weights)
    if weights == list(range(count)) and [shape[:1] for shape in shapes[:count]] == list(shapes[count:]):
        return weights * 2
    owners = []
    for i, shape in enumerate(shapes):
        fitting = [j for j in weights if shapes[j][:1] == shape]
        owners.append(min(fitting, key=lambda j: (j > i, abs(j - i)), default=i))
    return owners


class GroupSparse(Budget):
    """{x : at most k groups are nonzero}, or the share `density` of them.

    A group spans the dims `dim`: by default a row, or a conv kernel's output channel. With `block` it is a tile of the
    last dims. Several parameters under one such set share the budget of groups. Where the groups are rows, a bias that
    is listed beside its weight joins them.

    Args:
        k: The most nonzero groups.
        dim: The dims that one group spans.
        density: In place of k, its share of the items.
        block: The shape of a tile, in place of `dim`.

    Examples:
        >>> tp.sets.GroupSparse(1).project(torch.tensor([[1.0, 2.0], [4.0, 3.0]]))
        tensor([[0., 0.],
                [4., 3.]])
    """

    def __init__(
        self,
        k: int | None = None,
        dim: Dim = None,
        *,
        density: float | None = None,
        block: tuple[int, ...] | None = None,
    ) -> None:
        super().__init__(k, density)
        self.group_dim, self.block = check_dim(dim), check_block(dim, block)

    def _groups(self, x: Tensor) -> Groups:
        return Groups(checks.tensor(x, complex_ok=True), self.group_dim, self.block)

    def project(self, x: Tensor) -> Tensor:
        k = self.k if self.k is not None else self._count(len(self._groups(x).norms))
        return P.project_group_sparse(x, k, self.group_dim, block=self.block)

    def support_masks(self, scores: Sequence[Tensor], tightness: float = 1.0) -> list[Tensor]:
        groups = [self._groups(score) for score in scores]
        masks = self._kept([g.norms for g in groups], [score.shape for score in scores], tightness)
        return [g.spread(mask) for g, mask in zip(groups, masks, strict=True)]

    @property
    def only_groups(self) -> "GroupSparse":
        return self

    @property
    def takes_biases(self) -> bool:
        return self.group_dim is None and self.block is None

    def _kept(
        self, norms: Sequence[Tensor], shapes: Sequence[torch.Size], tightness: float, spare: bool = False
    ) -> list[Tensor]:
        """Which groups of each tensor stay. With `spare`, each layer's largest does, if the budget allows it."""
        owners = _row_owners(shapes) if self.takes_biases else list(range(len(norms)))
        sizes = {owner: norms[owner] for owner in sorted(set(owners))}
        for i, owner in enumerate(owners):
            if i != owner:
                sizes[owner] = torch.hypot(sizes[owner], norms[i].to(sizes[owner]))
        layers = [i for i in sizes if len(shapes[i]) > 1 and len(sizes[i])]
        count = self._count(sum(map(len, sizes.values())), tightness)
        for i in layers if spare and count >= len(layers) else ():
            sizes[i] = sizes[i].masked_fill(top_mask(sizes[i][None], 1)[0] & (sizes[i] > 0), torch.inf)
        listed = list(sizes.values())
        kept = dict(zip(sizes, unflatten(top_mask(flatten(listed)[None], count)[0], listed), strict=True))
        return [kept[owner] for owner in owners]


class NM(PureTorch, SupportSet):
    """N:M sparsity: at most n nonzeros in every m consecutive entries along `dim`.

    On a conv kernel `dim=-1` runs along the rows of its (out_channels, -1) matrix, and `dim=1` along input channels.

    Args:
        n: The nonzeros in each group.
        m: The length of a group, which must divide the size of `dim`.
        dim: The dim to act along.

    Examples:
        >>> tp.sets.NM(2, 4).project(torch.tensor([3.0, -1.0, 0.5, 2.0]))
        tensor([3., 0., 0., 2.])
    """

    dim: int
    survives_row_scaling = True
    on_kernels = SupportSet._along_channels  # also for a subclass that chooses its own masks
    prox_parameters = Set.prox_parameters  # a NaN spoils only its own point

    def __init__(self, n: int = 2, m: int = 4, dim: int = -1) -> None:
        m = checks.integer(m, "m", 1)
        self.n, self.m, self.dim = checks.integer(n, "n", 0, m), m, checks.integer(dim, "dim", -64)

    @property
    def only_pattern(self) -> tuple[int, int] | None:
        return (self.n, self.m) if type(self).support_masks is NM.support_masks else None

    def project(self, x: Tensor) -> Tensor:
        return P.project_nm(x, self.n, self.m, self.dim)

    def _points(self, x: Tensor) -> Points:
        return Points(x, None, complex_ok=True)

    def parameter_view(self, parameter: Tensor) -> Tensor:
        return parameter.flatten(1) if self.dim == -1 and parameter.ndim > 2 else parameter

    def support_masks(self, scores: Sequence[Tensor], tightness: float = 1.0) -> list[Tensor]:
        return [nm_mask(self.parameter_view(s), self.n, self.m, self.dim).reshape(s.shape) for s in scores]
