"""The scaling of a batch of second-order cones, each a row with its height first.

It follows Domahidi, Chu and Boyd, "ECOS: an SOCP solver for embedded systems".
"""

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm


def depth(v: Tensor) -> Tensor:
    """√(v₀² − ‖v₁‖²) as a column, which is NaN or zero outside the cone."""
    height, radius = v[:, :1], vector_norm(v[:, 1:], dim=1, keepdim=True)
    return (height - radius).sqrt() * (height + radius).sqrt()


def _mirrored(v: Tensor) -> Tensor:
    return torch.cat([v[:, :1], -v[:, 1:]], 1)


def _boosted(w: Tensor, v: Tensor) -> Tensor:
    """v under the hyperbolic rotation that takes the cone's axis to w, whose depth is 1."""
    height = vecdot(w, v)[:, None]
    return torch.cat([height, torch.addcmul(v[:, 1:], (height + v[:, :1]) / (1 + w[:, :1]), w[:, 1:])], 1)


class LorentzScaling:
    """G is `size` times the rotation to `w`. It is symmetric, and Gz = G⁻¹s = `point`."""

    def __init__(self, s: Tensor, z: Tensor) -> None:
        of_s, of_z = depth(s), depth(z)
        own, other = s / of_s, z / of_z
        radial = (own[:, 1:] - other[:, 1:]) / (2 + 2 * vecdot(own, other)[:, None]).sqrt()
        self.w = torch.cat([(1 + radial.square().sum(1, keepdim=True)).sqrt(), radial], 1)
        self.size, self.depth = (of_s / of_z).sqrt(), (of_s * of_z).sqrt()
        self.point = self.down(z)

    def down(self, v: Tensor) -> Tensor:
        return self.size * _boosted(self.w, v)

    up = down

    def corrected(self, mu: float, dx: Tensor, dz: Tensor) -> Tensor:
        height, radial = mu - vecdot(dx, dz)[:, None], -(dx[:, :1] * dz[:, 1:] + dz[:, :1] * dx[:, 1:])
        own_height, own_radial = self.point[:, :1], self.point[:, 1:]
        first = (own_height * height - vecdot(own_radial, radial)[:, None]) / self.depth.square()
        return torch.cat([first, (radial - first * own_radial) / own_height], 1) - self.point

    def steepest(self, dx: Tensor, dz: Tensor) -> float:
        """Rotated so that the point lies on the axis, a move shows its fall in its least eigenvalue."""
        back = _mirrored(self.point / self.depth)
        moves = torch.cat([_boosted(back, move) / self.depth for move in (dx, dz)])
        return float((vector_norm(moves[:, 1:], dim=1) - moves[:, 0]).max())

    def squared(self) -> Tensor:
        """G², as dense matrices."""
        signs = _mirrored(torch.ones_like(self.w[:1]))[0]
        return self.size[..., None].square() * (2 * self.w[:, :, None] * self.w[:, None] - signs.diag())

    def squared_in_parts(self) -> tuple[Tensor, Tensor, Tensor]:
        """d, u and v with G² = diag(d) + uuᵀ − vvᵀ, where diag(d) − vvᵀ is definite."""
        length, radial = self.w.square().sum(1, keepdim=True), self.w[:, 1:]
        corner = 1 / (2 * length)
        height = (length - corner).sqrt()
        u = torch.cat([height, 2 * self.w[:, :1] / height * radial], 1)
        v = torch.cat([0 * height, (2 * (1 + corner) / (length - corner)).sqrt() * radial], 1)
        return self.size.square() * torch.cat([corner, torch.ones_like(radial)], 1), self.size * u, self.size * v
