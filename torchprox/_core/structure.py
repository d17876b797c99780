"""What kind of set an operator is. Training and compression choose their methods by that alone."""

from typing import Any, Literal, NamedTuple

from torchprox._core.operator import GridShape, Operator


class Structure(NamedTuple):
    """The kind of a set, and what else is known of it.

    Attributes:
        kind: A "support", a low "rank", a "grid", the "sum" of a sparse part and a low rank, or None.
        nonzeros: Of a support that only limits the nonzeros of all of its tensors together.
        pattern: (n, m), of a support that keeps n of every m consecutive entries.
        groups: The `GroupSparse` whose groups a support keeps.
        rank: Of each matrix, or of the low-rank part of a sum.
        factor_entries: In place of a rank, the entries that the thin factors of all matrices may have together.
        grid: The shape of a grid that has scales. One of fixed levels has none.
        sparse: The support set of a sum's sparse part.
    """

    kind: Literal["support", "rank", "grid", "sum", None] = None
    nonzeros: int | None = None
    pattern: tuple[int, int] | None = None
    groups: Any = None
    rank: int | None = None
    factor_entries: int | None = None
    grid: GridShape | None = None
    sparse: Any = None


def structure_of(op: Operator, entries: int = 0) -> Structure:
    """The structure of an operator on tensors with so many entries in all. Nothing else reads these traits."""
    space: Any = op
    if not hasattr(space, "only_rank"):  # a penalty
        return Structure()
    if hasattr(space, "support_masks"):
        return Structure("support", space.only_nonzeros(entries), space.only_pattern, space.only_groups)
    if space.only_rank is not None:
        return Structure("rank", rank=space.only_rank)
    if (budget := space.factor_budget(entries)) is not None:
        return Structure("rank", factor_entries=budget)
    if space.sparse_and_rank is not None:
        sparse, rank = space.sparse_and_rank
        return Structure("sum", rank=rank, sparse=sparse)
    if space.scaled_grid is not None or (space.separable and not space.convex):
        return Structure("grid", grid=space.scaled_grid)
    return Structure(groups=space.only_groups)
