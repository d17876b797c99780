"""Functions of a matrix's singular values or eigenvalues, with derivatives that stay finite where values repeat.

For F(X) = U diag(f(s)) Vᴴ the derivative needs only the quotients (fᵢ − fⱼ)/(sᵢ − sⱼ), (fᵢ + fⱼ)/(sᵢ + sⱼ) and fᵢ/sᵢ.
Where a denominator vanishes, the limit is the same quotient of h = Jᵀc and c, for any c with distinct positive
entries, J being the Jacobian of f. So any differentiable torch function that commutes with permutations can be f.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchprox._core.points import needs_grad, promote, spectral_roundoff
from torchprox._core.precision import full_precision
from torchprox._kernels import on_host
from torchprox.linalg._decompositions import eigh, svd_values, thin_svd


def finite_part(x: Tensor) -> tuple[Tensor, Tensor]:
    """The batch with zeros in place of each matrix that is not finite, and a mask of those matrices."""
    if on_host(x) and x.detach().sum().isfinite():
        return x, x.new_zeros((*x.shape[:-2], 1, 1), dtype=torch.bool)
    bad = (x.detach() * 0).sum((-2, -1), keepdim=True).isnan()
    return torch.where(bad, 0.0, x), bad


def singular_values(x: Tensor) -> Tensor:
    """Descending singular values, in at least float32; NaN for a matrix that is not finite."""
    clean, bad = finite_part(promote(x))
    return torch.where(bad[..., 0], math.nan, svd_values(clean))


def _rank_slack(x: Tensor) -> float:
    """The share of its norm by which rounding may have moved a matrix away from its rank."""
    return torch.finfo(x.dtype).eps / 2 + spectral_roundoff(x.dtype, x.numel())


def numerical_rank(x: Tensor) -> int:
    """The least rank that a matrix has up to rounding in its dtype, or -1 if it is not finite."""
    energy = singular_values(x).cpu().double().square().flip(0).cumsum(0)
    return -1 if energy.isnan().any() else int((energy > _rank_slack(x) ** 2 * energy[-1:]).sum())


def rank_up_to(x: Tensor, most: int) -> int:
    """The `numerical_rank` if it is at most so large, and else 0. A dense matrix takes no SVD, as a rule.

    If k of its rows have no singular value under σ, the best matrix of rank `most` misses it by (k − most) σ² or more.
    One Cholesky factorization shows that.
    """
    wide = promote(x if len(x) <= x.shape[1] else x.mT)
    count = min(most + most // 4 + 1, len(wide))
    rows = wide[torch.linalg.vector_norm(wide, dim=1).topk(count)[1]]  # pruned ones would show nothing
    if len(rows) > most:
        with full_precision(x):
            gram = rows @ rows.mH
        allowed = (_rank_slack(x) * torch.linalg.vector_norm(wide)) ** 2 / (len(rows) - most)
        gram.diagonal().sub_(allowed + torch.finfo(gram.dtype).eps * gram.diagonal().real.sum())
        if not torch.linalg.cholesky_ex(gram).info:
            return 0
    rank = numerical_rank(x)
    return rank if 0 < rank <= most else 0


def _quotient(rise: Tensor, run: Tensor, limit: Tensor, noise: Tensor) -> Tensor:
    """rise / run, or `limit` where that agrees to rounding. A jump of f has no derivative, and gets 0."""
    flat = run.abs() <= noise
    quotient = torch.where(flat, 0.0, rise / torch.where(flat, 1.0, run))
    return torch.where((rise - limit * run).abs() <= 2 * noise * (1 + limit.abs()), limit, quotient)


class _Values(torch.autograd.Function):
    """The computed spectrum, as a differentiable function of the matrix."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, left: Tensor, values: Tensor, right: Tensor) -> Tensor:
        return values.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(inputs[1], inputs[3])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Any:
        left, right = ctx.saved_tensors
        with full_precision(grad):
            return (left * grad[..., None, :]) @ right.mH, None, None, None


class _Compose(torch.autograd.Function):
    """U diag(f) Vᴴ. The gradient in the matrix is the part that turns U and V."""

    generate_vmap_rule = True

    @staticmethod
    def forward(
        x: Tensor, mapped: Tensor, left: Tensor, values: Tensor, right: Tensor, c: Tensor, h: Tensor, hermitian: bool
    ) -> Tensor:
        return (left * mapped[..., None, :]) @ right.mH

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1:-1])
        ctx.hermitian = inputs[-1]

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Any:
        f, left, s, right, c, h = ctx.saved_tensors
        noise = 4 * torch.finfo(s.dtype).eps * s.abs().amax(-1, keepdim=True)

        def pairwise(sign: int) -> Tensor:
            rise, run, h_pair, c_pair = (v[..., :, None] + sign * v[..., None, :] for v in (f, s, h, c))
            return _quotient(rise, run, h_pair / torch.where(c_pair == 0, 1.0, c_pair), noise[..., None])

        with full_precision(grad):
            core = left.mH @ grad @ right
            turn = pairwise(-1) * (core + core.mH) / 2
            if not ctx.hermitian:
                turn = turn + pairwise(1) * (core - core.mH) / 2
            grad_x = left @ turn @ right.mH
            if grad.shape[-2] != grad.shape[-1]:
                ratio = _quotient(f, s, h / c, noise)[..., None, :]
                if grad.shape[-2] > grad.shape[-1]:
                    grad_x = grad_x + ((grad @ right - left @ core) * ratio) @ right.mH
                else:
                    # torch 2.7 miscompiles `.mH` here.
                    grad_x = grad_x + (left * ratio) @ (left.adjoint() @ grad - core @ right.adjoint())
        return grad_x, core.diagonal(dim1=-2, dim2=-1).real, None, None, None, None, None, None


def spectral_map(x: Tensor, f: Callable[[Tensor], Tensor], *, hermitian: bool = False) -> Tensor:
    """U diag(f(s)) Vᴴ, for the descending singular values s of x, or the eigenvalues of its Hermitian part.

    `f` acts on the last dim. The result is differentiable once, in `x` and in whatever `f` closes over.

    Args:
        x: Matrices in the last two dims.
        f: A function of the descending values.
        hermitian: Map eigenvalues in place of singular values.

    Returns:
        The mapped matrices, in the shape and dtype of x.

    Examples:
        >>> tp.linalg.spectral_map(torch.tensor([3.0, 2.0, -1.0]).diag(), torch.square).diagonal()
        tensor([ 9.,  4., -1.])
    """
    if x.numel() == 0:
        return x.clone()
    with full_precision(x):
        work, bad = finite_part(promote(x))
        if hermitian:
            work = (work + work.mH) / 2
            values, left = eigh(work.detach())
            values, left = values.flip(-1), left.flip(-1)
            right = left.clone()
        else:
            left, values, right = thin_svd(work.detach())
        if needs_grad(work):
            c = torch.ones_like(values).cumsum(-1)
            h = torch.func.vjp(f, values)[1](c)[0].detach()
            mapped = f(_Values.apply(work, left, values, right))
            result = _Compose.apply(work, mapped, left, values, right, c, h, hermitian)
        else:
            result = (left * f(values)[..., None, :]) @ right.mH
        if hermitian:
            result = (result + result.mH) / 2
        return torch.where(bad, math.nan, result).to(x.dtype)
