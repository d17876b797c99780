"""Families of large SDPs with solutions of low rank, at any size and seed. Each is a minimization with equalities."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree
from scipy.spatial.transform import Rotation

from torchprox.problems import SDP


@dataclass
class Case:
    """`groups` of (matrix, row, column, value) broadcast. `optimum` is set where the construction gives it."""

    size: int
    groups: list
    b: np.ndarray
    outer: tuple | None = None
    optimum: float | None = None

    def entries(self, written_out=False):
        groups = list(self.groups)
        if written_out and self.outer:
            i, j = np.triu_indices(self.size)
            groups += [(k, i, j, weight * a[i] * a[j]) for k, weight, a in zip(*self.outer, strict=True)]
        columns = zip(*(np.broadcast_arrays(*group) for group in groups), strict=True)
        return [np.concatenate([part.ravel() for part in parts]) for parts in columns]

    def sdp(self, written_out=False, **options):
        k, i, j, value = self.entries(written_out)
        outer = None if written_out else self.outer
        return SDP.from_entries([self.size], k, np.zeros(len(k), np.int32), i, j, value, self.b, outer=outer, **options)

    def write_sdpa(self, path):
        """That format maximizes, so its optimum is minus ours."""
        k, i, j, value = self.entries(written_out=True)
        places = np.minimum(i, j) * self.size + np.maximum(i, j)
        merged = sparse.csr_array((np.where(k, value, -value), (k, places)), (len(self.b) + 1, self.size**2)).tocoo()
        table = np.c_[merged.row, np.ones(merged.nnz), *(v + 1 for v in np.divmod(merged.col, self.size)), merged.data]
        header = f"{len(self.b)}\n1\n{self.size}\n{' '.join(map(repr, self.b.tolist()))}"
        np.savetxt(path, table, "%d %d %d %d %.17g", header=header, comments="")


def _edges(n, i, j):
    """Each once, and no loop."""
    keys = np.unique((np.minimum(i, j) * n + np.maximum(i, j))[i != j])
    return np.divmod(keys, n)


def _random_edges(n, seed):
    return _edges(n, *np.random.default_rng(seed).integers(n, size=(2, 5 * n // 2)))


def _cut(n, seed, scale):
    (i, j), nodes = _random_edges(n, seed), np.arange(n)
    degrees = np.bincount(np.append(i, j), minlength=n)
    return [(0, i, j, -scale), (0, nodes, nodes, scale * degrees), (1 + nodes, nodes, nodes, 1.0)]


def maxcut(n, seed=0):
    return Case(n, _cut(n, seed, -0.25), np.ones(n))


def bisection(n, seed=0):
    return Case(n, _cut(n, seed, 0.25), np.append(np.ones(n), 0), ([n + 1], [1.0], np.ones((1, n))))


def theta(n, seed=0, edges=None):
    (i, j), nodes = edges or _random_edges(n, seed), np.arange(n)
    groups = [(1, nodes, nodes, 1.0), (2 + np.arange(len(i)), i, j, 1.0)]
    return Case(n, groups, np.eye(1, 1 + len(i))[0], ([0], [-1.0], np.ones((1, n))))


def hamming(n, seed=0):
    """Theta of the cube with n corners."""
    corners, bits = np.nonzero(~np.arange(n)[:, None] & 1 << np.arange(n.bit_length() - 1))
    case = theta(n, edges=(corners, corners + (1 << bits)))
    case.optimum = -n / 2
    return case


def completion(n, seed=0):
    """The least nuclear norm of a matrix of n/2 rows and rank 3, from about 24 n of its entries."""
    random, half, nodes = np.random.default_rng(seed), n // 2, np.arange(n)
    left, right = random.standard_normal((2, half, 3))
    i, j = np.divmod(np.unique(random.integers(half**2, size=24 * n)), half)
    planted = np.sqrt(np.linalg.eigvals(left.T @ left @ right.T @ right).real).sum()
    groups = [(0, nodes, nodes, 0.5), (1 + np.arange(len(i)), i, half + j, 0.5)]
    return Case(n, groups, np.einsum("ij,ij->i", left[i], right[j]), optimum=planted)


def phase_retrieval(n, seed=0):
    random, nodes = np.random.default_rng(seed), np.arange(n)
    signal, vectors = random.standard_normal(n), random.standard_normal((6 * n, n)) / n**0.5
    outer = 1 + np.arange(6 * n), np.ones(6 * n), vectors
    return Case(n, [(0, nodes, nodes, 1.0)], (vectors @ signal) ** 2, outer, signal @ signal)


def pose_graph(i, j, measured):
    """min Σ ‖Rⱼ − Rᵢ Rᵢⱼ‖² over rotations, relaxed."""
    poses, (p, q), three = max(i.max(), j.max()) + 1, np.triu_indices(3), np.arange(3)
    rows, corners = np.arange(3 * poses), 3 * np.arange(poses)[:, None]
    groups = [
        (0, rows, rows, np.bincount(np.append(i, j)).repeat(3)),
        (0, 3 * i[:, None, None] + three[:, None], 3 * j[:, None, None] + three, -measured),
        (1 + np.arange(6 * poses).reshape(-1, 6), corners + p, corners + q, 1.0),
    ]
    return Case(3 * poses, groups, np.tile(1.0 * (p == q), poses))


def rotations(n, seed=0, noise=0.05):
    """A path of n/3 poses, three in ten of which also see a pose up to 50 steps ahead."""
    random, poses = np.random.default_rng(seed), n // 3
    first = random.integers(poses, size=3 * poses // 10)
    second = (first + random.integers(2, 50, len(first))).clip(max=poses - 1)
    i, j = _edges(poses, np.append(np.arange(1, poses), first), np.append(np.arange(poses - 1), second))
    truth = Rotation.from_quat(random.standard_normal((poses, 4)))
    errors = Rotation.from_rotvec(noise * random.standard_normal((len(i), 3)))
    return pose_graph(i, j, (truth[i].inv() * truth[j] * errors).as_matrix())


def sensors(n, seed=0):
    """Biswas and Ye's localization in the plane, from exact distances to ten neighbours, with n/10 anchors."""
    random, nodes = np.random.default_rng(seed), np.arange(2, n)
    places, anchors = random.random((n, 2)) - 0.5, random.random((max(n // 10, 4), 2)) - 0.5
    tree = cKDTree(places[2:])
    i, j = _edges(n, nodes.repeat(11), 2 + tree.query(places[2:], 11)[1].ravel())
    near, anchors = 2 + tree.query(anchors, 10)[1].ravel(), anchors.repeat(10, 0)
    pairs, fixed = 4 + np.arange(len(i)), 4 + len(i) + np.arange(len(near))
    groups = [(0, nodes, nodes, 1.0), ([1, 2, 3], [0, 1, 0], [0, 1, 1], 1.0)]
    groups += [(pairs, np.array([i, j, i]), np.array([i, j, j]), np.array([[1.0], [1], [-1]]))]
    groups += [(fixed, near, near, 1.0), (fixed, np.array([[0], [1]]), near, -anchors.T)]
    to_anchors = np.square(places[near] - anchors).sum(1) - np.square(anchors).sum(1)
    return Case(n, groups, np.r_[1, 1, 0, np.square(places[i] - places[j]).sum(1), to_anchors])


def g2o(path):
    table = np.array(
        [line.split()[1:10] for line in path.read_text().splitlines() if line.startswith("EDGE_SE3")], float
    )
    return pose_graph(*table[:, :2].astype(int).T, Rotation.from_quat(table[:, 5:]).as_matrix())
