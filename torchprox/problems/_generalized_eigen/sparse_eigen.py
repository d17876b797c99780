"""The least eigenpairs of a sparse pencil, by ARPACK's Lanczos method on the host.

Lanczos on B⁻¹C needs many steps where the least eigenvalues are close beside the largest, as on a mesh. There the
pencil has a narrow band, so C − σB is cheap to factor, and Lanczos on its inverse needs few.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from torchprox._core.iterate import check_deadline
from torchprox.linalg._ridge import definite_solver

NARROW = 3  # a band within this many times √n is that of a mesh in two dimensions
PLAIN_RESTARTS, SHIFTED_RESTARTS = (
    300,
    12,
)  # of ARPACK, after which a factorization, or a nearer shift, is the cheaper way
ROUGH, NEARER = 1e-2, 0.03  # the accuracy of an estimate, and the share of its distance that a new shift keeps
CLEARANCE = 1e-12  # of the matrix's size, which keeps a shift off an eigenvalue that its bound attains
FINE, LOOK = 1e-12, 1e-4  # ARPACK's tolerance for the pairs, and for the search for one that it has missed
MOST_SHIFTS = 8  # each is thirty times nearer, so these span float64's digits

Pairs = tuple[np.ndarray, np.ndarray]


class Pencil:
    """Cx = λBx for SciPy matrices, of which B is positive definite with a unit diagonal."""

    def __init__(self, c: Any, b: Any, seed: int) -> None:
        self.c, self.size, self.source = c, c.shape[0], np.random.default_rng(seed)
        self.b, self.plain = b, b.count_nonzero() == self.size
        self.spread = float(abs(c).sum(1).max()) or 1.0
        self.shift, self.inverse = math.nan, None if self.plain else definite_solver(b)
        if not self.plain and self.inverse is None:
            raise ValueError("B must be positive definite, but it has a direction with xᵀBx ≤ 0")

    def _is_narrow(self) -> bool:
        from scipy.sparse.csgraph import reverse_cuthill_mckee

        both = (abs(self.c) + abs(self.b)).tocsr()
        place = np.argsort(reverse_cuthill_mckee(both, symmetric_mode=True))
        rows, columns = both.nonzero()
        return bool(abs(place[rows] - place[columns]).max() <= NARROW * math.sqrt(self.size))

    def _shift_to(self, shift: float) -> bool:
        """Factor C − σB, if σ is below every eigenvalue."""
        if (inverse := definite_solver(self.c - shift * self.b)) is not None:
            self.shift, self.inverse = shift, inverse
        return inverse is not None

    def _first_shift(self) -> None:
        """Gershgorin's bound, or zero if that is higher and will do, or else ever lower ones."""
        diagonal = self.c.diagonal()
        bound = float(((diagonal + abs(diagonal) - abs(self.c).sum(1)) / abs(self.b).sum(1)).min())
        if bound < -CLEARANCE * self.spread and diagonal.min() > 0 and self._shift_to(-CLEARANCE * self.spread):
            return
        drop = CLEARANCE * self.spread
        while not self._shift_to(bound - drop):
            drop = max(4 * drop, self.spread / 2)

    def _operator(self, apply: Callable[[np.ndarray], np.ndarray]) -> Any:
        from scipy.sparse.linalg import LinearOperator

        def product(v: np.ndarray) -> np.ndarray:
            check_deadline()
            return apply(v)

        return LinearOperator(self.c.shape, product, dtype=np.float64)

    def _lanczos(self, k: int, tol: float, known: np.ndarray | None = None) -> Pairs | None:
        """The k least pairs that are B-orthogonal to the columns `known`, or None if they take too long."""
        from scipy.sparse.linalg import ArpackError, eigsh

        known = np.zeros((self.size, 0)) if known is None else known
        images, inverse = self.b @ known, self.inverse
        options = {"M": None if self.plain else self.b, "tol": tol, "v0": self.source.normal(size=self.size)}
        try:
            if math.isnan(self.shift):  # ARPACK's tolerance is relative to the eigenvalue, so lift it off zero
                lift = 2 * self.spread
                lifted = self._operator(lambda v: self.c @ v + lift * (self.b @ v + images @ (v @ images)))
                solve = None if inverse is None else self._operator(inverse)
                values, vectors = eigsh(lifted, k, which="SA", Minv=solve, maxiter=PLAIN_RESTARTS, **options)
                return values - lift, vectors
            assert inverse is not None

            def deflate(v: Any) -> Any:
                w = inverse(v - images @ (v @ known))
                return w - known @ (w @ images)

            deflated = self._operator(deflate)
            return eigsh(self.c, k, sigma=self.shift, OPinv=deflated, maxiter=SHIFTED_RESTARTS, **options)
        except ArpackError:
            return None

    def _least(self, k: int, tol: float, known: np.ndarray | None = None) -> Pairs | None:
        """`_lanczos`, with a better shift each time that it takes too long."""
        for _ in range(MOST_SHIFTS):
            if (found := self._lanczos(k, tol, known)) is not None:
                return found
            if math.isnan(self.shift):
                self._first_shift()
            elif (rough := self._lanczos(1, ROUGH)) is not None:
                (least, *_), _ = rough
                distance = least - self.shift
                any(self._shift_to(least - share * distance) for share in (NEARER, 0.25, 0.5))
        return None

    def least(self, k: int) -> Iterator[tuple[np.ndarray, bool]]:
        """The vectors, and whether they are final. One Lanczos run may miss a copy of a repeated eigenvalue, so further
        ones look for a lower eigenvalue beside those that are known."""
        if self._is_narrow():
            self._first_shift()
        found = self._least(k, FINE)
        while found is not None:
            values, vectors = found
            highest = np.sort(values)[k - 1] - FINE * self.spread
            best = vectors[:, np.argsort(values)[:k]]
            yield best, k == 1
            rough = self._least(1, LOOK, vectors)
            if rough is not None and rough[0][0] >= highest:
                yield best, True
            if (more := self._least(1, FINE, vectors)) is None:
                return
            found = np.append(values, more[0]), np.hstack([vectors, more[1]])
