"""An SDP that is known by its products alone. Random probes stand in for a look at its entries."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprox._core.loop import generator, normal
from torchprox._programs.factored import spectrum
from torchprox._programs.factored.model import QuadraticModel
from torchprox._programs.sizes import relative_misses, smallest, yardstick
from torchprox.linalg._autograd import gradient_of, traced
from torchprox.linalg._iterative.cg import cg_steps
from torchprox.linalg._reductions import dot, norm
from torchprox.problems._sdp.check import Figures
from torchprox.problems._sdp.data import SDP, Products
from torchprox.problems._sdp.models import DEPENDENT, ScaledModel
from torchprox.problems._sdp.patterns import FACE_VECTORS
from torchprox.problems._sdp.structure import Answer
from torchprox.solvers._methods.lagrangian import violation

NEAR = 0.99  # of its estimate, from which a bound on the least eigenvalue is good enough
ASYMMETRY = 1e-6  # a relative difference that the user's float32 code explains
PROBES, TERM_PROBES = 16, 4  # for the norms of the matrices, and for the terms at a point
WIDEST = 32  # columns of the probe on which the identity is fitted
LOOK, FITTED, NEAR = (
    5,
    1e-13,
    1e-4,
)  # steps in which that fit has to halve its squared miss; when it ends; when it counts


def probed_trace(model: QuadraticModel, source: torch.Generator) -> float | None:
    """A bound on tr X. If Σ wᵢAᵢ ⪰ λI over the equalities, it is bᵀw / λ. The w make that sum act like I on a probe."""
    is_equal = torch.arange(len(model.b), device=model.b.device) < model.equalities
    for chosen in (is_equal & (model.b != 0), *[is_equal] * bool((model.b[is_equal] == 0).any())):
        width = min(2 + 3 * int(chosen.sum()) // model.size, WIDEST)
        weights = _fit_of_identity(model, normal(model.b.new_empty(model.size, width), source), pad(chosen, (1, 0)))
        if weights is not None:
            like = model.b.new_empty(model.size)
            least = spectrum.least(model.operator(weights), like, source, lambda low, at: low > NEAR * at, 100).lower
            if least > 0.5:
                return max(dot(model.b, weights[1:]), 0.0) / least
    return None


def _fit_of_identity(model: QuadraticModel, probe: Tensor, chosen: Tensor) -> Tensor | None:
    image, whole = model.image(probe), dot(probe, probe)
    target, misses = chosen * model.measure(probe, image, probe), [1.0]
    steps = cg_steps(lambda w: chosen * model.measure(probe, image, model.combine(w, probe, image)), target, dot)
    for weights, *_ in steps:
        misses.append(1 - dot(weights, target) / whole)
        if not misses[-1] > FITTED or (len(misses) > LOOK and misses[-1] > misses[-1 - LOOK] / 2):
            break
    return weights if misses[-1] < NEAR else None


class MatrixFreeModel(ScaledModel):
    """The user's products. The norms for scaling come from random probes: E⟨Au, v⟩² = ‖A‖²."""

    def __init__(
        self, problem: SDP, products: Products, device: torch.device, source: torch.Generator, with_face: bool
    ) -> None:
        self.products, self.count, self.traced = products, len(problem.b), problem.trace_bound is not None
        like = torch.empty(problem.size, 2, dtype=torch.float64, device=device)
        self._check(normal(like, source), normal(like, source))
        b, side = problem._limits()
        squares, votes = like.new_zeros(len(b) + 1), like.new_zeros(len(b) + 1)
        for _ in range(PROBES):
            u, v = normal(like, source), normal(like, source)
            squares += self._values(u, self.image(u), v).square()
            if with_face and not b.all():
                votes += self._values(u, self.image(u), u).sign()
        norms = (squares / (2 * PROBES)).sqrt().cpu().numpy()
        norms[self.count : -1], norms[-1] = math.sqrt(problem.size), norms[-1] * (-1 if problem.maximize else 1)
        signs = votes[:-1].cpu().numpy() / PROBES
        vectors = self._null_vectors(
            np.where((np.abs(signs) == 1) & (b == 0) & (signs * side >= 0), signs, 0.0), normal(like, source)
        )
        self._scale(problem, b, side, norms, self.nulls.nonzero()[0], device)
        self.index = torch.from_numpy(self.order % len(self.order)).to(device)
        self.floors = smallest(self.b)
        bounds = [probed_trace(self, source), problem.trace_bound and problem.trace_bound / self.unit]
        self.trace = min((bound for bound in bounds if bound is not None), default=None)
        self._set_face(vectors)

    def _check(self, u: Tensor, v: Tensor) -> None:
        cost, values = self.products.cost(u), self.products.constraints(u, v)
        if cost.shape != u.shape or values.shape != (self.count,):
            shapes = f"{tuple(u.shape)} and {(self.count,)}, got {tuple(cost.shape)} and {tuple(values.shape)}"
            raise ValueError(f"cost(U) and constraints(U, V) must have the shapes {shapes}")
        forward, backward = self._values(u, cost, v), self._values(v, self.image(v), u)
        if not norm(forward - backward) <= ASYMMETRY * norm(forward):
            raise ValueError("cost and constraints must be finite and symmetric: ⟨AU, V⟩ must equal ⟨AV, U⟩")

    def _null_vectors(self, signs: np.ndarray, probe: Tensor) -> Tensor:
        """The a of each constraint with one of these `signs` whose matrix proves to be ±aaᵀ."""
        self.nulls, vectors = np.zeros(len(signs)), [probe.T[:0]]
        for k in np.flatnonzero(signs)[:FACE_VECTORS]:
            image = self._adjoint(probe.new_tensor(np.eye(1, self.count, k)[0]), probe)
            values = torch.linalg.svdvals(image)
            if values[-1] <= DEPENDENT * values[0]:
                self.nulls[k] = signs[k]
                vectors.append(image.T[:1] / abs(dot(image[:, 0], probe[:, 0])) ** 0.5)
        return torch.cat(vectors)

    def _values(self, u: Tensor, image: Tensor, v: Tensor) -> Tensor:
        trace = [(u * v).sum()[None]] if self.traced else []
        return torch.cat([self.products.constraints(u, v), *trace, (image * v).sum()[None]]).detach()

    def _adjoint(self, y: Tensor, u: Tensor) -> Tensor:
        if self.products.adjoint is not None:
            return self.products.adjoint(y, u).detach()
        v, values = traced(lambda v: self.products.constraints(u, v), torch.zeros_like(u))
        return gradient_of(values, v, y)

    def image(self, u: Tensor) -> Tensor:
        return self.products.cost(u).detach()

    def measure(self, u: Tensor, image: Tensor, v: Tensor) -> Tensor:
        return self._values(u, image, v)[self.index] * self.factors

    def combine(self, weights: Tensor, u: Tensor, image: Tensor) -> Tensor:
        weights = torch.empty_like(weights).index_copy_(0, self.index, weights * self.factors)
        product = self._adjoint(weights[: self.count], u) + weights[-1] * image
        return product + weights[-2] * u if self.traced else product

    def terms(self, u: Tensor) -> Tensor:
        """The root of the sum of their squares, from factors with U's row lengths and random directions."""
        source, lengths, squares = generator(0), u.norm(dim=1, keepdim=True), torch.zeros_like(self.factors)
        for _ in range(TERM_PROBES):
            left, right = (lengths * normal(lengths, source) for _ in range(2))
            squares += self.measure(left, self.image(left), right).square()
        return (squares / TERM_PROBES).sqrt()


class WholeProblem:
    """The one stage of a matrix-free problem, whose last check goes through its model."""

    is_relaxed = False

    def __init__(self, model: MatrixFreeModel) -> None:
        self.model = model

    def checked(self, found: Answer) -> tuple[Answer, Figures, float, float]:
        """As `stages.SdpStage.checked`."""
        model, u = self.model, found.u / math.sqrt(self.model.unit)
        values, terms, worth = model.measure(u, model.image(u), u), model.terms(u), model.unit / model.factors[0].abs()
        misses = violation(values[1:] - model.b, model.equalities)
        relative, zero = (
            relative_misses(misses, terms[1:], model.b, model.floors),
            yardstick(0 * terms[0], terms[0], model.floors / model.size),
        )
        sizes = (float(worth * size) for size in (values[0], terms[0], zero))
        return found, Figures(*sizes, found.violations, relative), 0.0, 0.0  # type: ignore[call-arg, arg-type]

    def ray(self, found: Answer, is_direction: bool) -> np.ndarray | None:
        """The method's own, which it has checked by products."""
        return (found.u if is_direction or found.ray is None else found.ray).cpu().numpy()

    def advance(self, met_a_limit: bool) -> bool:
        """There is no other."""
        return False
