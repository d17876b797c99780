"""The solve (AᵀA + I / t)⁻¹Aᵀ for a linear function, in closed form where AᵀA or AAᵀ is diagonal in a known basis.

Masks, circular blurs, downsampling and undersampled Fourier transforms are all of that kind. The structure is found
by trying it on a random point, so it needs no declaration, and a wrong guess is never used.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchprox._core.checks import Scalar
from torchprox._core.iterate import check_deadline, default_tol
from torchprox.linalg._decompositions import eigh
from torchprox.linalg._functions import LinearFunction, as_real, probe_like
from torchprox.linalg._iterative.cg import cg_steps
from torchprox.linalg._reductions import Map, norm

MATCH = 1e-12, 1e-5  # the relative error, in float64 and float32, within which a structure counts as found
SOLVED = 1e-12, 1e-6  # the relative residual of conjugate gradients


class Spectrum(NamedTuple):
    """A symmetric map as v ↦ back(values × into(v))."""

    name: str
    into: Map
    values: Tensor
    back: Map


def _diagonal(gram: Map, like: Tensor) -> Spectrum:
    return Spectrum("diagonal", lambda v: v, gram(torch.ones_like(like)).real, lambda v: v)


def _circulant(gram: Map, like: Tensor) -> Spectrum:
    impulse = torch.zeros_like(like)
    impulse[..., 0, 0] = 1

    def back(v: Tensor) -> Tensor:
        return torch.fft.ifft2(v) if like.is_complex() else torch.fft.ifft2(v).real

    return Spectrum("Fourier", torch.fft.fft2, torch.fft.fft2(gram(impulse)).real, back)


def _separable(factors: tuple[Tensor, Tensor], like: Tensor) -> Spectrum:
    """Of AᵀA, for A: X ↦ F X Gᵀ with these factors."""
    (rows, left), (columns, right) = (eigh(factor.real.T @ factor.real) for factor in factors)
    left, right = left.to(like), right.to(like)
    return Spectrum("separable", lambda v: left.T @ v @ right, rows[:, None] * columns, lambda v: left @ v @ right.T)


class Tikhonov:
    """`method` names the basis, or is "conjugate gradients". With `batched`, each entry of dim 0 is a system."""

    def __init__(self, A: LinearFunction, batched: bool) -> None:
        self.A, self.batched = A, batched
        with torch.no_grad():
            found = next(self._structures(), None)
        self.spectrum: Spectrum | None = None if found is None else found[0]
        self.in_range = found is not None and found[1]
        self.method = "conjugate gradients" if self.spectrum is None else self.spectrum.name

    def _structures(self) -> Iterator[tuple[Spectrum, bool]]:
        """Those that hold, each with whether it is that of AAᵀ."""
        A = self.A
        grams = {False: (lambda x: A.adjoint(A(x)), A.domain), True: (lambda y: A(A.adjoint(y)), A.range)}
        for in_range, (gram, like) in grams.items():
            guesses = [_diagonal(gram, like)]
            if like.ndim >= 2 + self.batched and like.dtype not in (torch.float16, torch.bfloat16):
                guesses.append(_circulant(gram, like))
            if not in_range and hasattr(A.forward, "separable_factors"):
                guesses.append(_separable(A.forward.separable_factors(like), like))
            probe = probe_like(like)
            image = gram(probe)
            for guess in guesses:
                error = norm(guess.back(guess.values * guess.into(probe)) - image)
                if error <= default_tol(like.dtype, *MATCH) * norm(image):
                    yield guess._replace(values=guess.values.clamp(min=0)), in_range

    def _per_system(self, step: Scalar, like: Tensor) -> Scalar:
        """A step for each system, shaped to multiply `like`."""
        return step.reshape(-1, *[1] * (like.ndim - 1)) if isinstance(step, Tensor) and step.ndim else step

    def _by_conjugate_gradients(self, right: Tensor, step: Scalar, tol: float, most: int) -> Tensor:
        def inner(a: Tensor, b: Tensor) -> Tensor:
            products = (as_real(a) * as_real(b)).reshape(len(a) if self.batched else 1, -1).sum(1)
            return products.reshape(-1, *[1] * (a.ndim - 1))

        goal = tol**2 * inner(right, right)
        steps = cg_steps(lambda v: self.A.adjoint(self.A(v)) + v / step, right, inner)
        for count, (x, remaining, *_) in enumerate(steps, 1):
            if count >= most or not (remaining > goal).any():
                return x
            check_deadline()
        raise AssertionError("conjugate gradients never end by themselves")

    @torch.no_grad()
    def correction(self, residual: Tensor, step: Scalar, tol: float | None = None, most: int | None = None) -> Tensor:
        """The d that minimizes ‖Ad − residual‖² + ‖d‖² / step. `tol` and `most` limit conjugate gradients."""
        right = residual if self.in_range else self.A.adjoint(residual)
        step = self._per_system(step, right)
        if self.spectrum is None:
            tol = default_tol(right.dtype, *SOLVED) if tol is None else tol
            return self._by_conjugate_gradients(right, step, tol, most or 100 + 10 * right.numel())
        _, into, values, back = self.spectrum
        solved = back(into(right) * (step / (1 + step * values)))
        return self.A.adjoint(solved) if self.in_range else solved
