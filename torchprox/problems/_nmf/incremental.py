"""Nonnegative factorization of columns that arrive in pieces: form (41) of Sra, with A eliminated."""

import math
from typing import Any

import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.iterate import iterate
from torchprox._core.loop import generator
from torchprox._core.points import TINY
from torchprox.linalg._decompositions import eigenvalues
from torchprox.linalg._maps import LinearMap, as_map, total_square
from torchprox.problems._nmf.factors import accelerated_sweeps, coordinate_sweeps
from torchprox.solvers._methods.nips import nips_update

START_NOISE = 0.1  # beside a unit atom, so that no entry starts at zero and no two atoms are alike
PRIOR = 1e-2  # the weight that holds X where it is, which fades as columns are seen


def stored(y: Any, name: str, like: Tensor | None = None) -> LinearMap:
    """Dense or sparse data, with at least one row and column."""
    matrix = as_map(y, name)
    if 0 in matrix.shape or (matrix.dense is None and matrix.sparse is None):
        raise ValueError(f"{name} must be a dense or sparse matrix that is not empty, got {matrix!r}")
    if like is not None and matrix.shape[0] != len(like):
        raise ValueError(f"{name} must have {len(like)} rows as X does, got shape {matrix.shape}")
    return matrix if like is None else matrix.like(like)


def random_atoms(y: LinearMap, rank: int, source: torch.Generator) -> Tensor:
    """A start for Xᵀ: the positive parts of random mixtures of a few columns, each of the size √‖Y‖."""
    m, n = y.shape
    weights = torch.rand(rank, n, generator=source, dtype=y.dtype, device="cpu") ** min(max(n / rank, 1), 50)
    atoms = y.rows(weights.to(y.device)).clamp_(min=0)
    noise = torch.rand(rank, m, generator=source, dtype=y.dtype, device="cpu").to(y.device)
    atoms = torch.nn.functional.normalize(atoms, eps=TINY) + START_NOISE / math.sqrt(m) * noise
    return atoms * (total_square(y) / rank**2) ** 0.25


def encode(x: Tensor, columns: Any, *, l1: float = 0.0, tol: float | None = None) -> Tensor:
    """The A ≥ 0 that minimizes ‖columns − XA‖² / 2 + l1 ΣA."""
    single = getattr(columns, "ndim", 2) == 1
    right = stored(columns[:, None] if single else columns, "columns", x).T.rows(x.T) - l1
    codes = iterate(accelerated_sweeps(x.T @ x, right), "encode", tol, 5000)
    return codes[:, 0] if single else codes


class IncrementalNMF:
    """`nmf` for data that arrives in pieces: call `partial_fit` on each, then read `X` or `encode` columns.

    Args:
        rank: The number of components.
        l1_x: The penalty on X.
        l1_a: The penalty on A.
        columns: How many columns the whole data has, which sets a piece's share of the penalty on X. By default, as
            many as have been seen.
        rule: "paper" takes one NIPS step on each piece, of length 1/‖AAᵀ‖. "surrogate" takes coordinate steps on the
            running means of AAᵀ and AYᵀ, which forget old pieces, and gets much farther in the same time.
        seed: For the method's own random numbers. None draws one.
        device: Where to work; by default where the data is.

    Examples:
        >>> model = tp.problems.IncrementalNMF(2)
        >>> for piece in torch.rand(5, 6, 10):
        ...     model = model.partial_fit(piece)
        >>> model.X.shape, model.encode(piece).shape
        (torch.Size([6, 2]), torch.Size([2, 10]))
    """

    def __init__(
        self,
        rank: int,
        *,
        l1_x: float = 0.0,
        l1_a: float = 0.0,
        columns: int | None = None,
        rule: str = "surrogate",
        seed: int | None = 0,
        device: torch.device | None = None,
    ) -> None:
        self.rank, self.rule = checks.integer(rank, "rank", 1), checks.choice(rule, "rule", ("surrogate", "paper"))
        self.l1_x, self.l1_a = checks.number(l1_x, "l1_x"), checks.number(l1_a, "l1_a")
        self.columns = None if columns is None else checks.integer(columns, "columns", 1)
        self._seed, self._device, self._seen, self._atoms = seed, device, 0, None
        self._means: list[Tensor] = []

    @property
    def X(self) -> Tensor:
        """The factor, rows × rank."""
        if self._atoms is None:
            raise ValueError("there is no factor yet: call partial_fit first")
        return self._atoms.T

    def encode(self, columns: Any, tol: float | None = None) -> Tensor:
        """The A of these columns."""
        return encode(self.X, columns, l1=self.l1_a, tol=tol)

    def partial_fit(self, piece: Any) -> "IncrementalNMF":
        """Learn from some columns."""
        y = stored(as_map(piece, "piece", device=self._device), "piece", None if self._atoms is None else self.X)
        if self._atoms is None and total_square(y) == 0:
            return self
        x, count = random_atoms(y, self.rank, generator(self._seed)) if self._atoms is None else self._atoms, y.shape[1]
        a = coordinate_sweeps(x @ x.T, y.T.rows(x) - self.l1_a, x.new_zeros(self.rank, count), 20)
        self._seen += count
        aa, ay, l1 = a @ a.T / count, y.rows(a) / count, self.l1_x / (self.columns or self._seen)
        if self.rule == "paper":
            step = 1 / (float(eigenvalues(aa)[-1]) or 1.0)
            (x,) = nips_update([x], [aa @ x - ay], [], lambda v, s: [(v[0] - s * l1).clamp(min=0)], step, 1, "prox")
        else:
            share = min(1.0, count / min(self._seen / 4 + 4 * self.rank, 20 * self.rank + self._seen / 50))
            self._means = [old.lerp(new, share) for old, new in zip(self._means or (aa, ay), (aa, ay), strict=True)]
            hold = PRIOR * self._means[0].diagonal().mean() * self.rank / self._seen  # few columns must not decide X
            gram = self._means[0] + hold * torch.ones_like(aa[0]).diag()
            x = coordinate_sweeps(gram, self._means[1] + hold * x - l1, x, 2)
        self._atoms = x  # type: ignore[assignment]
        return self
