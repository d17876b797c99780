"""Solves with sparse symmetric matrices of one pattern, each of which a small shift makes quasi-definite."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchprox import _kernels

# Added to the diagonal, so that any order of pivots will do. Refinement takes it out again.
SHIFT = 1e-7
REFINEMENTS, REFINED, SLOW = 10, 1e-11, 0.9  # the most; a residual that needs none; and a fall not worth another
UNPIVOTED = {"diag_pivot_thresh": 0.0, "relax": 1, "panel_size": 1, "options": {"SymmetricMode": True}}


class QuasiDefinite:
    """For the entries at (i, j), in both triangles, and the `signs` of the pivots. The order of those is found once."""

    def __init__(self, i: np.ndarray, j: np.ndarray, signs: np.ndarray) -> None:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        size, self.shift = len(signs), SHIFT
        i, j = (np.append(own, np.arange(size)) for own in (i, j))
        dominant = sparse.csc_array((np.where(i == j, float(size), 1.0), (i, j)))
        self.order = splu(dominant, "MMD_AT_PLUS_A", **UNPIVOTED).perm_c.astype(np.int64)
        keys, self.places = np.unique(self.order[j] * size + self.order[i], return_inverse=True)
        starts = np.searchsorted(keys, size * np.arange(size + 1))
        self.matrix, self.signs = sparse.csc_array((np.zeros(len(keys)), keys % size, starts), (size, size)), signs
        self.pattern = torch.from_numpy(self.matrix.indptr), torch.from_numpy(self.matrix.indices)
        self.tree = _kernels.run("ldl.tree", *self.pattern) if _kernels.accepts(torch.from_numpy(signs)) else None

    def factor(self, values: np.ndarray) -> None:
        """Raises a `RuntimeError` if the matrix is singular."""
        from scipy.sparse.linalg import splu

        self.matrix.data = np.bincount(self.places, np.append(values, self.shift * self.signs))
        self.shifts = np.bincount(self.order, self.shift * self.signs)
        if self.tree is None:
            self._solve = splu(self.matrix, "NATURAL", **UNPIVOTED).solve
            return
        factors = _kernels.run(
            "ldl.factor", *self.pattern, torch.from_numpy(self.matrix.data), *self.tree, torch.from_numpy(self.shifts)
        )
        by_kernel = partial(_kernels.run, "ldl.solve", self.tree[1], *factors)
        self._solve = lambda right: by_kernel(torch.from_numpy(right)).numpy()

    def solve(self, given: Tensor) -> Tensor:
        """For a right side that is zero beyond these entries, of which it returns as many."""
        right, places = np.zeros(len(self.signs)), self.order[: len(given)]
        right[places] = given.numpy()
        # Conjugate residuals, since the shift may be large in a few directions, which plain refinement hardly mends.
        found, left, taken = np.zeros_like(right), right, list[tuple[np.ndarray, np.ndarray]]()
        for _ in range(REFINEMENTS):
            move = self._solve(left)
            image = self.matrix @ move - self.shifts * move
            for earlier, its_image in taken:
                share = image @ its_image
                move, image = move - share * earlier, image - share * its_image
            length, before = np.linalg.norm(image), np.linalg.norm(left)
            if not 0 < length < math.inf:
                break
            taken.append((move / length, image / length))
            share = left @ image / length**2
            found, left = found + share * move, left - share * image
            if not REFINED * np.linalg.norm(right) < np.linalg.norm(left) < SLOW * before:
                break
        return torch.from_numpy(found[places])
