"""Projections and proximal maps: tensor in, tensor out.

`prox_*(x, step)` minimizes g(u) + |u − x|² / (2 step). `dim` names the dims of one point, and None means all of them.
"""

from torchprox.functional._entrywise import (
    project_box,
    project_linf_ball,
    project_nonnegative,
    prox_elastic_net,
    prox_l1,
)
from torchprox.functional._euclidean import project_l2_ball, prox_l2
from torchprox.functional._matrix import project_psd, project_rank, project_stiefel, prox_nuclear
from torchprox.functional._simplex import project_l1_ball, project_simplex, prox_linf
from torchprox.functional._sparse import project_group_sparse, project_nm, project_sparse

__all__ = [
    "project_box",
    "project_group_sparse",
    "project_l1_ball",
    "project_l2_ball",
    "project_linf_ball",
    "project_nm",
    "project_nonnegative",
    "project_psd",
    "project_rank",
    "project_simplex",
    "project_sparse",
    "project_stiefel",
    "prox_elastic_net",
    "prox_l1",
    "prox_l2",
    "prox_linf",
    "prox_nuclear",
]
