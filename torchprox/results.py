"""The results that have fields of their own. Each field reads its entry of `Result.extras`."""

from collections.abc import Callable

from torch import Tensor

from torchprox._core.result import Result

__all__ = [
    "AssignmentResult",
    "CertifiedResult",
    "ClusterResult",
    "ComplementarityResult",
    "CompletionResult",
    "ConvexResult",
    "CutResult",
    "DistanceResult",
    "EigenResult",
    "FactorAnalysisResult",
    "IalmResult",
    "InverseResult",
    "LpResult",
    "NipsResult",
    "NmfResult",
    "QpResult",
    "RegressionResult",
    "RestoreResult",
    "SdpResult",
    "SplittingResult",
]


class CertifiedResult(Result):
    """The result of `forward_backward`, whose `bound` can prove a point under a rank optimal."""

    certified: bool
    """Whether `bound` meets the objective. It is there only for a problem that has such a bound."""


class SplittingResult(CertifiedResult):
    """The result of `douglas_rachford`, `nexos` and `hankel_approximation`."""

    gamma: float
    """The last step γ."""


class DistanceResult(Result):
    """The result of `proximal_distance`, and of the problems that may end in it."""

    rho: float
    """The last penalty ρ. It is there only if that method gave the point."""


class QpResult(Result):
    """The result of `quadratic_program`."""

    multipliers: Tensor
    """The y with Qx + q + Aᵀy = 0: positive at an upper limit, and negative at a lower one."""
    solved: Tensor
    """Whether each sample met the tolerance."""


class ConvexResult(Result):
    """The result of `convex_program`."""

    multipliers: list[Tensor]
    """The yᵢ with Qx + q + Σ Dᵢᵀyᵢ = 0. A set of linear limits has one for each limit, and an intersection is split."""
    solved: Tensor
    """Whether each sample met the tolerance."""
    penalties: Tensor
    """Those of the last splitting steps, which a warm start takes over."""


class NipsResult(Result):
    """The result of `nips`."""

    residual: float
    """‖x − prox(x − ∇f, 1)‖, equation (12) of the paper."""
    step: float
    """The last step size."""


class IalmResult(Result):
    """The result of `ialm`."""

    multipliers: Tensor
    """Those of `eq`, then those of `ineq`."""
    eq_multipliers: Tensor
    """Those of `eq`."""
    ineq_multipliers: Tensor
    """Those of `ineq`, which are nonnegative."""
    penalty: float
    """The last β, for a warm start."""
    least_eigenvalue: float
    """That of the augmented Lagrangian's Hessian. It is there only with `inner="trust-region"`."""


class CutResult(Result):
    """The result of `maxcut`."""

    factor: Tensor
    """V of the relaxation, with rows of unit length."""
    relaxation: float
    """The value of V in the relaxation."""


class AssignmentResult(Result):
    """The result of `qap`."""

    unpolished: float
    """The cost of the best rounding, before the tabu search."""
    relaxation: float
    """The value of the semidefinite relaxation. It is there only with `relax`."""


class ClusterResult(Result):
    """The result of `cluster`."""

    centers: Tensor
    """The clusters' means, a row each."""
    factor: Tensor
    """V of the relaxation. It and `relaxation` are there only with `relax`."""
    relaxation: float
    """The value of V in the relaxation."""


class SdpResult(Result):
    """The result of `sdp`."""

    multipliers: Tensor
    """The y that makes C − Σ yᵢAᵢ semidefinite."""
    rank: int
    """The number of columns of the factor."""
    method: str
    """The method that gave the point: "interior", "splitting", "ialm", or "sweeps" for a fixed diagonal."""
    solved: Tensor
    """Whether each sample met the tolerance. It is there only for a batch, and with gradients."""
    ray: Tensor | list[Tensor]
    """The proof of "infeasible", which is a y with Σ yᵢAᵢ ⪯ 0 < bᵀy, or that of "unbounded", a direction like x."""
    dimacs: tuple[float, ...]
    """The six DIMACS errors of X, y and Z = C − Σ yᵢAᵢ. For a large Z, the fourth is a bound from above."""


class LpResult(Result):
    """The result of `linear_program`."""

    multipliers: Tensor
    """One for each row."""


class EigenResult(Result):
    """The result of `generalized_eigen`."""

    eigenvalues: Tensor
    """From the extreme one on."""


class ComplementarityResult(Result):
    """The result of `linear_complementarity`."""

    y: Tensor
    """Ax + b, made nonnegative and complementary to x exactly."""


class RegressionResult(Result):
    """The result of `sparse_regression`."""

    support: Tensor
    """The indices of the nonzeros."""
    intercept: float
    """The fitted constant, or 0."""


class CompletionResult(Result):
    """The result of `matrix_completion`."""

    predict: Callable[..., Tensor]
    """`predict(rows, cols)` gives entries of the model."""
    offsets: tuple[float, Tensor, Tensor] | None
    """With `offsets=True`: the mean, and the offsets of the rows and of the columns."""
    standardized: bool
    """Whether the columns were fitted in standard scores."""
    ridge: float
    """The last ridge."""


class NmfResult(Result):
    """The result of `nmf`."""

    encode: Callable[..., Tensor]
    """`encode(columns)` gives the A of new columns."""


class FactorAnalysisResult(Result):
    """The result of `factor_analysis`."""

    loadings: Tensor
    """L with X = LLᵀ."""
    explained_variance: float
    """tr X / tr(S − diag d)."""


class InverseResult(Result):
    """The result of `generative_inverse`."""

    latent: Tensor
    """Each image's best z."""
    deviation: Tensor
    """Each image's further term. It is there only if one was asked for."""
    noise: Tensor
    """Each image's standard deviation of the noise, as given or estimated. It is there only with `layers`."""
    trust: Tensor
    """How far each image follows the generator, from 0 to 1. It is there only where total variation has had a part."""


class RestoreResult(Result):
    """The result of `restore`."""

    noise: Tensor
    """As given or estimated: one for each image, unless the given one differs within an image."""
    method: str
    """ "total variation", "primal-dual", "forward-backward", "generator" or "plug-and-play"."""
    weight: Tensor
    """That of total variation, for each image. It is there only with the default prior."""
    latent: Tensor
    """Each image's z. It and `trust` are there only with a generator."""
    trust: Tensor
    """How far each image follows the generator, from 0 to 1."""
    evaluations: int
    """How often each image was denoised to give x. It and `data_step` are there only with a denoiser or diffusion."""
    data_step: str
    """How the least-squares step was solved: "diagonal", "Fourier", "conjugate gradients" or "gradient steps"."""
    samples: Tensor
    """The draws, as (samples, images, …). It is there only if some were asked for."""
