"""The augmented Lagrangian at one point: its value, its gradient, and the three parts of its Hessian W + JᵀMJ.

W is the Hessian of f + ⟨s, c⟩, J the Jacobian of c, and M = ρ (I − the Jacobian of the prox). Each comes from autograd,
or from differences where that cannot differentiate twice.
"""

import math
from functools import cached_property, partial

import torch
from torch import Tensor

from torchprox._core.iterate import check_deadline
from torchprox._core.loop import generator, normal
from torchprox.linalg._autograd import gradient_of, traced
from torchprox.linalg._probing import ProductMatrix, Rows
from torchprox.linalg._reductions import Map, dot, largest
from torchprox.solvers._newton.widened import Widened

DIFFERENCE = 1e-6  # the relative length of a central difference, near eps^⅓
AUDIBLE = 1e-12  # a relative change under this may be rounding


def _pullback(output: Tensor, leaf: Tensor) -> Rows:
    """Vector-Jacobian products, in one batch where the operations allow it."""

    def product(rows: Tensor) -> Tensor:
        check_deadline()
        if output.requires_grad and len(rows) > 1:
            try:
                found = gradient_of(output, leaf, rows, retain_graph=True, is_grads_batched=True)
                return found.expand(len(rows), -1).nan_to_num(0.0, 0.0, 0.0)
            except RuntimeError:
                pass
        found = torch.stack([gradient_of(output, leaf, rows[i], retain_graph=True) for i in range(len(rows))])
        return found.nan_to_num(0.0, 0.0, 0.0)

    return product


def _differences(function: Map, x: Tensor) -> Rows:
    """Jacobian-vector products, from moves that are short beside each entry that they change."""
    sizes = torch.where(x == 0, largest(x) or 1.0, x.abs())

    def one(row: Tensor) -> Tensor:
        t = DIFFERENCE / (largest(row / sizes) or 1.0)
        return (function(x + t * row) - function(x - t * row)).detach().nan_to_num(0.0, 0.0, 0.0) / (2 * t)

    return lambda rows: torch.stack([one(rows[i]) for i in range(len(rows))])


class Derivatives:
    """Remembers, for each part of one problem, whether autograd gives its derivative."""

    def __init__(self) -> None:
        self.by_autograd: dict[str, bool] = {}

    def product(self, name: str, automatic: Map, plain: Map, x: Tensor, at: Tensor | None = None) -> Rows:
        """The pullback of `automatic` at `at`, by default x, or else the differences of `plain` at x."""
        try:
            if self.by_autograd.get(name, True):
                leaf, output = traced(automatic, x if at is None else at)
                found = _pullback(output, leaf)
                if name not in self.by_autograd and not self._is_whole(found, plain, x):
                    return _differences(plain, x)  # for this point alone, which may only lie beside a kink
                self.by_autograd[name] = True
        except (RuntimeError, NotImplementedError):
            self.by_autograd[name] = False
        return found if self.by_autograd[name] else _differences(plain, x)

    @staticmethod
    def _is_whole(product: Rows, plain: Map, x: Tensor) -> bool:
        """False if autograd gives zeros where the values change, as it does for a `once_differentiable` function."""
        probe = normal(x, generator(0)) * torch.where(x == 0, largest(x) or 1.0, x.abs())
        if largest(product(probe[None])):
            return True
        return not DIFFERENCE * largest(_differences(plain, x)(probe[None])) > AUDIBLE * largest(plain(x).detach())


class Local:
    """L(x) = f + g(u) + ⟨y, c − u⟩ + ρ‖c − u‖²/2, where u is the prox of g at c + y/ρ.

    `s` = y + ρ(c − u) is a subgradient of g at u, and the gradient of L is ∇f + Jᵀs. Under a large penalty, the least
    departure from curved constraints swamps s. So W takes `dual`, which a step may set to the s that it predicted.
    """

    def __init__(self, problem: Widened, derivatives: Derivatives, x: Tensor, y: Tensor, rho: Tensor) -> None:
        check_deadline()
        self.problem, self.derivatives, self.x, self.y, self.rho = problem, derivatives, x, y, rho
        self._leaf, (self._f, self._c) = traced(lambda x: (problem.f(x), problem.c(x)), x)
        self.f, self.c = float(self._f.detach()), self._c.detach()
        self.u, self.s = self.multipliers(self.c)
        self.miss, self.dual = self.c - self.u, self.s
        self.value = self.f + problem.g(self.u) + dot(y + rho * self.miss / 2, self.miss)

    def multipliers(self, c: Tensor) -> tuple[Tensor, Tensor]:
        """u and s for other values of c."""
        v = c + self.y / self.rho
        u = self.problem.prox(v, self.rho).detach()
        return u, self.rho * (v - u)

    def moved(self, x: Tensor) -> "Local":
        """The same function at another point."""
        return Local(self.problem, self.derivatives, x, self.y, self.rho)

    @cached_property
    def slope(self) -> Tensor:
        """∇f."""
        return gradient_of(self._f, self._leaf, retain_graph=True)

    @cached_property
    def grad(self) -> Tensor:
        """∇L."""
        return self.slope + gradient_of(self._c, self._leaf, self.s, retain_graph=True) if len(self.c) else self.slope

    @cached_property
    def held(self) -> Tensor:
        """The entries that the gradient presses against a bound."""
        return ((self.x <= self.problem.lower) & (self.grad >= 0)) | ((self.x >= self.problem.upper) & (self.grad <= 0))

    @property
    def is_finite(self) -> bool:
        """Whether the value is, and the gradient of every entry that may move."""
        return math.isfinite(self.value) and bool((self.grad.isfinite() | self.held).all())

    def _second(self, name: str, function: Map) -> Rows:
        def grad(x: Tensor, **options: bool) -> Tensor:
            return gradient_of(function(x), x, None, **options)

        automatic, plain = partial(grad, create_graph=True), lambda x: traced(grad, x)[1]
        return self.derivatives.product(name, automatic, plain, self.x)

    @cached_property
    def F(self) -> Rows:
        """The Hessian of f."""
        return self._second("F", self.problem.f)

    @cached_property
    def W(self) -> ProductMatrix:
        """The Hessian of the Lagrangian at the multipliers `dual`."""
        problem, n = self.problem, len(self.x)
        product = self._second("W", lambda x: problem.f(x) + self.dual @ problem.c(x)) if problem.curved else self.F
        return ProductMatrix(product, product, (n, n), self.x)

    @cached_property
    def J(self) -> ProductMatrix:
        """The Jacobian of c. Jv is the derivative of the linear map w ↦ Jᵀw, pulled back along v."""
        forward = adjoint = None
        if len(self.c):
            transposed: Map = lambda w: gradient_of(self._c, self._leaf, w, create_graph=True)  # noqa: E731
            forward = self.derivatives.product("J", transposed, self.problem.c, self.x, torch.ones_like(self.c))
            adjoint = _pullback(self._c, self._leaf)
        return ProductMatrix(
            forward or (lambda rows: rows[:, :0]),
            adjoint or (lambda rows: rows.new_zeros(len(rows), len(self.x))),
            (len(self.c), len(self.x)),
            self.x,
        )

    @cached_property
    def M(self) -> Rows:
        """The Hessian of the envelopes."""
        if not len(self.c):
            return lambda rows: rows
        prox: Map = lambda v: self.problem.prox(v, self.rho)  # noqa: E731
        follows = self.derivatives.product("M", prox, prox, self.c + self.y / self.rho)
        if not self.problem.entrywise:
            return lambda rows: self.rho * (rows - follows(rows))
        diagonal = self.rho * (1 - follows(torch.ones_like(self.c)[None])[0])
        return lambda rows: rows * diagonal

    def hessian(self, rows: Tensor) -> Tensor:
        """Products with W + JᵀMJ."""
        return self.W.forward(rows) + self.J.adjoint(self.M(self.J.forward(rows)))
