"""The interior-point method for min xᵀPx/2 + cᵀx subject to b − Ax ∈ K, on its cones and its cost as they are.

It takes the homogeneous form of Goulart and Chen, "Clarabel: an interior-point solver for conic programs with quadratic
objectives". P has no place in normal equations, so each step factors the sparse matrix [P Aᵀ; A −GGᵀ] on the host.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._programs.interior.lorentz import LorentzScaling
from torchprox._programs.interior.method import MOST_STEPS
from torchprox._programs.interior.orthant import OrthantScaling
from torchprox._programs.interior.semidefinite import Matrices
from torchprox._programs.splitting.cone_block import room_in
from torchprox._programs.splitting.cones import Cones, packed, unpacked
from torchprox.linalg._equilibration import ruiz
from torchprox.linalg._maps import as_map
from torchprox.linalg._quasidefinite import QuasiDefinite

SHORT_CONE = 5  # entries up to which a cone's part of the matrix is dense; a longer one gets two more rows
SHIFT_RISE, LARGEST_SHIFT = 10, 2e-5  # of the equations' diagonal, after a step that fails
TO_BOUNDARY, SHORTEST = 0.99, 1e-5  # the share of the way that a step goes, and a step that gains nothing any more

Triplets = tuple[Tensor, Tensor, Tensor]


class _PackedScaling:
    """That of a batch of matrices, on packed rows."""

    def __init__(self, s: Tensor, z: Tensor, size: int) -> None:
        self.size, self.whole = size, Matrices(*(torch.linalg.cholesky(unpacked(v, size)) for v in (s, z)))
        self.point = packed(self.whole.point)

    def down(self, v: Tensor) -> Tensor:
        return packed(self.whole.down(unpacked(v, self.size)))

    def up(self, v: Tensor) -> Tensor:
        return packed(self.whole.up(unpacked(v, self.size)))

    def corrected(self, mu: float, dx: Tensor, dz: Tensor) -> Tensor:
        return packed(self.whole.corrected(mu, unpacked(dx, self.size), unpacked(dz, self.size)))

    def steepest(self, dx: Tensor, dz: Tensor) -> float:
        return self.whole.steepest(unpacked(dx, self.size), unpacked(dz, self.size))

    def squared(self) -> Tensor:
        count, length = self.point.shape
        weights = (self.whole.map @ self.whole.map.mT)[:, None]
        units = unpacked(self.point.new_ones(length).diag(), self.size)
        return packed((weights @ units @ weights).flatten(0, 1)).view(count, length, length)


class _AllCones:
    """The scalings of all cones, on whole vectors. The equations' entries are zero."""

    def __init__(self, cones: Cones, s: Tensor, z: Tensor) -> None:
        self.length, linear = len(s), torch.arange(cones.zeros, cones.linear, device="cpu")
        self.parts: list[tuple[Tensor, Any]] = [(linear, OrthantScaling(s[linear], z[linear]))]
        for group in cones.groups:
            pair = s[group.rows], z[group.rows]
            self.parts.append(
                (group.rows, _PackedScaling(*pair, group.size) if group.is_matrix else LorentzScaling(*pair))
            )
        self.point = self.each(lambda part: part.point, [])

    def each(self, function: Callable[..., Tensor], vectors: list[Tensor]) -> Tensor:
        """What the function gives for each scaling and its pieces of the vectors, as one vector."""
        found = torch.zeros(self.length, dtype=torch.float64, device="cpu")
        for rows, part in self.parts:
            found[rows] = function(part, *(v[rows] for v in vectors))
        return found

    def down(self, v: Tensor) -> Tensor:
        return self.each(lambda part, own: part.down(own), [v])

    def up(self, v: Tensor) -> Tensor:
        return self.each(lambda part, own: part.up(own), [v])

    def steepest(self, ds: Tensor, dz: Tensor) -> float:
        return max(part.steepest(ds[rows], dz[rows]) for rows, part in self.parts)  # type: ignore[no-any-return]

    def entries(self) -> tuple[list[Triplets], Tensor]:
        """Those of −GGᵀ, with two more rows for each long cone. Then the signs of those rows' pivots."""
        (linear, orthant), *others = self.parts
        found, signs, end = [(linear, linear, -orthant.weights)], [self.point[:0]], self.length
        for rows, part in others:
            if isinstance(part, _PackedScaling) or rows.shape[1] <= SHORT_CONE:
                found.append((rows[:, :, None], rows[:, None], -part.squared()))
                continue
            diagonal, rising, falling = part.squared_in_parts()
            found.append((rows, rows, -diagonal))
            for vector, sign in (rising, 1.0), (falling, -1.0):
                extra, end = torch.arange(end, end + len(rows), device="cpu")[:, None], end + len(rows)
                signs.append(vector.new_full((len(rows),), sign))
                found += [(rows, extra, vector), (extra, rows, vector), (extra, extra, signs[-1][:, None])]
        return found, torch.cat(signs)


class _KktSystem:
    """Solves with [P Aᵀ; A −GGᵀ]."""

    def __init__(self, P: Any, A: Any) -> None:
        from scipy import sparse

        self.fixed, self.size = sparse.block_array([[P, A.T], [A, None]], format="coo"), A.shape[1]
        self.system: Any = None

    def factor(self, scaling: _AllCones) -> None:
        triplets, extra = scaling.entries()
        pieces = zip(*(torch.broadcast_tensors(*own) for own in triplets), strict=True)
        i, j, values = (torch.cat([part.flatten() for part in parts]).numpy() for parts in pieces)
        if self.system is None:
            signs = np.concatenate([np.ones(self.size), -np.ones(scaling.length), extra.numpy()])
            self.system = QuasiDefinite(
                np.append(self.fixed.row, i + self.size), np.append(self.fixed.col, j + self.size), signs
            )
        self.system.factor(np.append(self.fixed.data, values))

    def solve(self, top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        whole = self.system.solve(torch.cat([top, bottom]))
        return whole[: self.size], whole[self.size :]


class QuadraticInterior:
    """The program in equilibrated units. P and A are SciPy's matrices."""

    def __init__(self, P: Any, c: np.ndarray, A: Any, b: np.ndarray, cones: Cones) -> None:
        from scipy import sparse

        rows, columns = ruiz(as_map(abs(A)), torch.from_numpy(np.ones(len(c))), cones.pooled)
        self.cones, self.b, self.c = cones, rows * torch.from_numpy(b), columns * torch.from_numpy(c)
        length = _typical(self.b)
        self.P = sparse.diags_array(columns.numpy()) @ P @ sparse.diags_array(columns.numpy())
        price = _typical(self.c.abs().maximum(length * torch.from_numpy(self.P.diagonal())))
        self.A = (sparse.diags_array(rows.numpy()) @ A @ sparse.diags_array(columns.numpy())).tocsr()
        self.P, self.b, self.c = self.P * (length / price), self.b / length, self.c / price
        self.units, self.equations = (columns * length, rows * price), _KktSystem(self.P, self.A)
        self.axis = torch.zeros_like(self.b)
        self.axis[cones.zeros : cones.linear] = 1
        for group in cones.groups:
            identity = packed(self.b.new_ones(1, group.size).diag_embed()) if group.is_matrix else None
            self.axis[group.rows if group.is_matrix else group.rows[:, 0]] = 1.0 if identity is None else identity

    def _inside(self, v: Tensor) -> Tensor:
        """v, moved along the cones' axis until it is well within them."""
        rooms = [v[self.cones.zeros : self.cones.linear], *(room_in(own, v[own.rows]) for own in self.cones.groups)]
        least = float(torch.cat([*rooms, v.new_ones(1)]).min())
        return v + (1 - least) * self.axis

    def _start(self) -> tuple[Tensor, Tensor, Tensor]:
        """The points that meet the equations with the shortest slack, and with the shortest multiplier."""
        self.equations.factor(_AllCones(self.cones, self.axis, self.axis))
        x, miss = self.equations.solve(0 * self.c, self.b)
        miss[: self.cones.zeros] = 0
        return x, self._inside(-miss), self._inside(self.equations.solve(-self.c, 0 * self.b)[1])

    def steps(self) -> Iterator[tuple[np.ndarray, np.ndarray, float, float]]:
        """x and the multipliers in the user's units, the largest relative residual, and τ/κ. As that vanishes, one of
        the two tends to a ray. It ends when rounding leaves no step."""
        b, c, degree = self.b, self.c, float(self.axis.sum()) + 1
        (x, s, z), tau, kappa = self._start(), 1.0, 1.0
        for _ in range(MOST_STEPS):
            curved, image, pull = (
                torch.from_numpy(m @ v.numpy()) for m, v in ((self.P, x), (self.A, x), (self.A.T, z))
            )
            dual, primal, bend = -(curved + pull + tau * c), image + s - tau * b, float(x @ curved) / tau
            cost, gain = float(c @ x), float(b @ z)
            misses = (float(own.norm() / (tau + size.norm())) for own, size in ((dual, pull), (primal, image)))
            residual = max(*misses, abs(cost + gain + bend) / (tau + abs(cost) + bend))
            yield (x * self.units[0] / tau).numpy(), (z * self.units[1] / tau).numpy(), residual, tau / kappa
            try:
                scaling = _AllCones(self.cones, s, z)
                if not scaling.point.isfinite().all():
                    return
                self.equations.factor(scaling)
            except RuntimeError:  # a matrix is singular
                return
            mu, slope = (float(s @ z) + tau * kappa) / degree, c + 2 * curved / tau
            along_x, along_z = self.equations.solve(-c, b)
            stiffness = (kappa + bend) / tau - float(slope @ along_x + b @ along_z)
            target, last, share = -scaling.point, -tau * kappa, 1.0
            for is_corrector in (False, True):
                dx, dz = self.equations.solve(share * dual, -share * primal - scaling.up(target))
                turn = (share * (cost + gain + bend + kappa) + last / tau + float(slope @ dx + b @ dz)) / (
                    stiffness or math.nan
                )
                dx, dz, rise = dx + turn * along_x, dz + turn * along_z, (last - kappa * turn) / tau
                scaled = scaling.down(dz)
                steepest = max(scaling.steepest(target - scaled, scaled), -turn / tau, -rise / kappa)
                length = 1 / max(steepest / (TO_BOUNDARY if is_corrector else 1), 1.0)
                if not is_corrector:
                    aim = (1 - length) ** 3 * mu
                    last, share = aim - tau * kappa - turn * rise, 1 - aim / mu
                    target = scaling.each(
                        lambda part, *moves, aim=aim: part.corrected(aim, *moves), [target - scaled, scaled]
                    )
            if not length > SHORTEST or not math.isfinite(turn):
                self.equations.system.shift *= SHIFT_RISE
                if self.equations.system.shift > LARGEST_SHIFT:
                    return
                continue
            x, s, z = x + length * dx, s + length * scaling.up(target - scaled), z + length * dz
            tau, kappa = tau + length * turn, kappa + length * rise


def _typical(values: Tensor) -> float:
    """The geometric mean of the sizes that are not zero, or 1."""
    sizes = values[values != 0].abs()
    return float(sizes.log().mean().exp()) if len(sizes) else 1.0
