"""Projections and proximal maps: tensor in, tensor out.

`prox_*(x, step)` minimizes g(u) + |u − x|² / (2 step). `dim` names the dims of one point, and None means all of them.
"""

from torchprox.functional._affine import (
    project_affine,
    project_box_hyperplane,
    project_capped_simplex,
    project_graph,
    project_halfspace,
    project_hyperplane,
    project_slab,
)
from torchprox.functional._chain import project_monotone, prox_sorted_l1, prox_total_variation
from torchprox.functional._cones import (
    project_complementarity,
    project_group_l1_ball,
    project_nonnegative_ball,
    project_nonnegative_sphere,
    project_second_order_cone,
    project_sphere,
)
from torchprox.functional._discrete import (
    project_binary,
    project_grid,
    project_integer,
    project_sparse_box,
    project_sparse_nonnegative,
    project_sparse_simplex,
)
from torchprox.functional._dual_steps import project_doubly_stochastic
from torchprox.functional._entrywise import (
    project_box,
    project_linf_ball,
    project_nonnegative,
    prox_elastic_net,
    prox_l1,
)
from torchprox.functional._euclidean import project_l2_ball, prox_l2
from torchprox.functional._low_rank_norms import (
    low_rank_dual_norm,
    low_rank_norm,
    project_low_rank_epigraph,
    prox_low_rank_norm,
    prox_norm_with_rank,
)
from torchprox.functional._margins import prox_hinge, prox_logistic
from torchprox.functional._matrix import (
    project_bounded_rank,
    project_fantope,
    project_low_rank_psd,
    project_nuclear_ball,
    project_psd,
    project_rank,
    project_spectral_ball,
    project_spectraplex,
    project_stiefel,
    prox_nuclear,
    prox_spectral,
)
from torchprox.functional._polyhedron import project_polyhedron
from torchprox.functional._shrinkage import (
    prox_huber,
    prox_l0,
    prox_l_half,
    prox_log_barrier,
    prox_log_sum,
    prox_mcp,
    prox_scad,
    prox_sparse_group,
    prox_squared_l2,
)
from torchprox.functional._simplex import project_l1_ball, project_simplex, prox_linf
from torchprox.functional._sparse import project_group_sparse, project_nm, project_sparse
from torchprox.functional._structure import project_fixed_diagonal, project_hankel, project_symmetric, project_toeplitz
from torchprox.functional._sublevel import project_sublevel
from torchprox.functional._variation import prox_total_variation_2d

__all__ = [
    "low_rank_dual_norm",
    "low_rank_norm",
    "project_affine",
    "project_binary",
    "project_bounded_rank",
    "project_box",
    "project_box_hyperplane",
    "project_capped_simplex",
    "project_complementarity",
    "project_doubly_stochastic",
    "project_fantope",
    "project_fixed_diagonal",
    "project_graph",
    "project_grid",
    "project_group_l1_ball",
    "project_group_sparse",
    "project_halfspace",
    "project_hankel",
    "project_hyperplane",
    "project_integer",
    "project_l1_ball",
    "project_l2_ball",
    "project_linf_ball",
    "project_low_rank_epigraph",
    "project_low_rank_psd",
    "project_monotone",
    "project_nm",
    "project_nonnegative",
    "project_nonnegative_ball",
    "project_nonnegative_sphere",
    "project_nuclear_ball",
    "project_polyhedron",
    "project_psd",
    "project_rank",
    "project_second_order_cone",
    "project_simplex",
    "project_slab",
    "project_sparse",
    "project_sparse_box",
    "project_sparse_nonnegative",
    "project_sparse_simplex",
    "project_spectral_ball",
    "project_spectraplex",
    "project_sphere",
    "project_stiefel",
    "project_sublevel",
    "project_symmetric",
    "project_toeplitz",
    "prox_elastic_net",
    "prox_hinge",
    "prox_huber",
    "prox_l0",
    "prox_l1",
    "prox_l2",
    "prox_l_half",
    "prox_linf",
    "prox_log_barrier",
    "prox_log_sum",
    "prox_logistic",
    "prox_low_rank_norm",
    "prox_mcp",
    "prox_norm_with_rank",
    "prox_nuclear",
    "prox_scad",
    "prox_sorted_l1",
    "prox_sparse_group",
    "prox_spectral",
    "prox_squared_l2",
    "prox_total_variation",
    "prox_total_variation_2d",
]
