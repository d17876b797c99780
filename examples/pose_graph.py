"""Certify a robot's pose graph: the orientations that fit its measurements best, with a proof that none fit better.

The robot drives laps up a parking garage. It measures its motion at each step, and its pose relative to the lap below.
"""

import matplotlib.pyplot as plt
import numpy as np
from _common import options, save
from scipy import sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

import torchprox as tp

args = options(__doc__, "pose_graph.png").parse_args()
random, poses, lap = np.random.default_rng(0), 2000, 250
angles = 2 * np.pi * np.arange(poses) / lap
places = np.c_[20 * np.cos(angles), 12 * np.sin(angles), angles / 2]
truth = Rotation.from_rotvec(angles[:, None] * [0, 0, 1])
closures = np.arange(0, poses - lap, 10)
i, j = np.r_[np.arange(poses - 1), closures], np.r_[np.arange(1, poses), closures + lap]
turns = (truth[i].inv() * truth[j] * Rotation.from_rotvec(0.01 * random.normal(size=(len(i), 3)))).as_matrix()
moves = truth[i].inv().apply(places[j] - places[i]) + 0.02 * random.normal(size=(len(i), 3))

# Σ ‖Rⱼ − Rᵢ Rᵢⱼ‖² is linear in the matrix X of all products RᵢᵀRⱼ, which has identities on its diagonal.
rows, three, (p, q), corners = np.arange(3 * poses), np.arange(3), np.triu_indices(3), 3 * np.arange(poses)[:, None]
groups = [
    (0, rows, rows, np.bincount(np.r_[i, j]).repeat(3)),
    (0, 3 * i[:, None, None] + three[:, None], 3 * j[:, None, None] + three, -turns),
    (1 + np.arange(6 * poses).reshape(-1, 6), corners + p, corners + q, 1.0),
]
columns = zip(*(np.broadcast_arrays(*group) for group in groups), strict=True)
matrix, row, column, value = (np.concatenate([part.ravel() for part in parts]) for parts in columns)
problem = tp.problems.SDP.from_entries([3 * poses], matrix, 0 * matrix, row, column, value, np.tile(p == q, poses))
result = tp.problems.sdp(problem, device=args.device)
print(f"{result.status} in {result.seconds:.2f} s: a misfit of {result.objective:.6f}, at least {result.bound:.6f}")

# A solution of rank 3 consists of rotations, so the relaxation has solved the problem itself.
frames = result.x[0].cpu().numpy().reshape(poses, 3, -1)
certified = frames[0] @ frames.swapaxes(1, 2)
assert result.converged and result.rank == 3 and (np.linalg.det(certified) > 0).all()


def positions(orientations, count):
    """The least-squares fit to the first `count` moves, from the first place on."""
    edges = np.tile(np.arange(count), 2), np.r_[i[:count], j[:count]]
    differences = sparse.csc_array((np.repeat([-1.0, 1.0], count), edges))[:, 1:]
    steps = np.einsum("kab,kb->ka", orientations[i[:count]], moves[:count])
    return places[0] + np.r_[np.zeros((1, 3)), spsolve(differences.T @ differences, differences.T @ steps)]


chained = [np.eye(3)]
for turn in turns[: poses - 1]:
    chained.append(chained[-1] @ turn)
paths = {
    "the steps alone": positions(np.array(chained), poses - 1),
    "the certified optimum": positions(certified, len(i)),
}
figure, axes = plt.subplots(1, 2, figsize=(9, 4), subplot_kw={"projection": "3d"}, layout="constrained")
for axis, (title, path) in zip(axes, paths.items(), strict=True):
    axis.plot(*places.T, color="silver", linewidth=0.8)
    axis.plot(*path.T, linewidth=1.2)
    axis.set(title=title, xticks=[], yticks=[], zticks=[], xlim=(-25, 25), ylim=(-20, 20), zlim=(-5, 30))
save(figure, args.out)
