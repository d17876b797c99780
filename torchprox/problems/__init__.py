"""Ready applications. Each returns a `Result`."""

from torchprox.problems._basis_pursuit import basis_pursuit
from torchprox.problems._cluster.solve import cluster
from torchprox.problems._complementarity.solve import linear_complementarity
from torchprox.problems._completion.solve import matrix_completion
from torchprox.problems._cone_projection import cone_projection
from torchprox.problems._convex.solve import convex_program
from torchprox.problems._copositivity import copositivity_index
from torchprox.problems._factor_analysis.solve import factor_analysis
from torchprox.problems._generalized_eigen.solve import generalized_eigen
from torchprox.problems._hankel import hankel_approximation
from torchprox.problems._imaging.generative.solve import generative_inverse
from torchprox.problems._imaging.restore import restore
from torchprox.problems._kinship import nearest_kinship
from torchprox.problems._least_squares import constrained_least_squares
from torchprox.problems._low_rank_recovery import low_rank_recovery
from torchprox.problems._lp.data import LP
from torchprox.problems._lp.solve import linear_program
from torchprox.problems._maxcut.solve import maxcut
from torchprox.problems._nmf.incremental import IncrementalNMF
from torchprox.problems._nmf.solve import nmf
from torchprox.problems._qap.solve import qap
from torchprox.problems._quadratic_program import quadratic_program
from torchprox.problems._regression.solve import sparse_regression, sparse_regression_path
from torchprox.problems._sdp.data import SDP
from torchprox.problems._sdp.solve import sdp
from torchprox.problems._sparse_pca import sparse_pca

__all__ = [
    "IncrementalNMF",
    "LP",
    "SDP",
    "basis_pursuit",
    "cluster",
    "cone_projection",
    "constrained_least_squares",
    "convex_program",
    "copositivity_index",
    "factor_analysis",
    "generalized_eigen",
    "generative_inverse",
    "hankel_approximation",
    "linear_complementarity",
    "linear_program",
    "low_rank_recovery",
    "matrix_completion",
    "maxcut",
    "nearest_kinship",
    "nmf",
    "qap",
    "quadratic_program",
    "restore",
    "sdp",
    "sparse_pca",
    "sparse_regression",
    "sparse_regression_path",
]
