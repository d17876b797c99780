"""Projections in the metric of the loss, for runs whose steps are too short to make up for what is removed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.iterate import has_values
from torchprox._core.points import work_dtype
from torchprox._core.precision import full_precision
from torchprox._parameters.saliency import Memory
from torchprox._parameters.shards import shard
from torchprox.optim._curvature.mending import momentum_of, newton_step, scaled_steps
from torchprox.optim._curvature.problem import Gathered, Matrix, Problem
from torchprox.optim._inner import groups_of
from torchprox.optim._schemes.base import Scheme

MOST_PROJECTIONS = 20  # in a run; each costs about as much as `one_shot`'s fit of the layers
EASE = 2.0  # a set tightens quickly at first, when little is lost, and slowly at the end


class Curvature(Scheme, ABC):
    """At intervals each layer solves `one_shot`'s problem from its present weight, on a set that tightens.

    The kept entries and the bias then make up for what is removed. The last projection is the landing, after which the
    hooks come off and the `home` scheme of the set takes over.
    """

    name = "curvature"
    default_anneal = default_land = 0.8
    home: type[Scheme]
    mixes_outputs = False
    projects_once = False  # only at the landing
    window = 10  # steps before a projection in which the inputs are sampled

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._sites = dict(zip(self.weights, self.constraint.sites, strict=True))
        self.matrices = [w for w, site in self._sites.items() if not site.is_bias]
        self.recorded = 0  # steps that the recorder has seen since the last projection

    def start(self) -> None:
        self.run.recorder.watch(self.matrices)

    def stop(self) -> None:
        self.run.recorder.release(self.matrices)

    def _wait(self, steps: int) -> int:
        """How many steps lie between this one and the next projection."""
        if self.projects_once:
            return self.landing - steps
        period = self.schedule.refresh or max(self.schedule.stride, self.landing // MOST_PROJECTIONS)
        return (self.landing - steps) % period

    @property
    def listens(self) -> bool:
        """Whether the next step is one of the last before a projection."""
        return self._wait(self.schedule.steps + 1) < self.window

    def _free_biases(self) -> dict[Tensor, Tensor]:
        """The bias of each weight, if it is trained and has no constraint."""
        free = {p for p in groups_of(self.optimizer) if p.requires_grad} - self.run.constrained
        biases = {w: self._sites[w].bias() for w in self.matrices}
        return {w: bias for w, bias in biases.items() if bias is not None and bias in free}

    def _problems(self) -> list[Problem]:
        biases = self._free_biases()
        return [Problem(w, self.run.recorder, w in biases) for w in self.matrices]

    def _share_out(
        self, problems: Sequence[Problem], solve: Callable[[int, Gathered], Tensor], shapes: Sequence[Any]
    ) -> Iterator[Tensor]:
        """The result of `solve` for each problem, which has that one of the shapes. The ranks share the work."""

        def solve_job(job: tuple[int, Gathered]) -> Tensor:
            with full_precision(job[1].weight):
                return solve(*job)

        def blank(i: int) -> Tensor:
            return torch.zeros(shapes[i], dtype=work_dtype(problems[i].w.dtype), device=problems[i].w.device)

        team = self.run.recorder.teams[self.matrices[0]]
        return team.share(len(problems), lambda i: (i, problems[i].gather()), solve_job, blank)

    def _refit(self, problems: Sequence[Problem], solve: Callable[[int, int, Matrix], Tensor]) -> None:
        """Replace weight i by solve(i, j, matrix) for each of its matrices j, and correct its bias."""

        def solve_weight(i: int, full: Gathered) -> Tensor:
            return problems[i].solved(full, lambda j, matrix: solve(i, j, matrix))

        self._replace(problems, self._share_out(problems, solve_weight, [problem.w.shape for problem in problems]))

    def _mend(self, problems: Sequence[Problem], before: list[Tensor]) -> None:
        """Follow a projection from the weights `before` with a Newton step, if the inner optimizer has momentum."""
        biases = self._free_biases()
        gradients = [momentum_of(problem.w, self.optimizer) for problem in problems]
        of_biases = [momentum_of(biases.get(problem.w), self.optimizer) for problem in problems]
        if any(gradient is None for gradient in gradients):
            return

        def solve(i: int, full: Gathered) -> Tensor:
            full = full._replace(weight=full.weight.nan_to_num(0.0, 0.0, 0.0))
            return newton_step(problems[i], full, before[i], gradients[i], of_biases[i])  # type: ignore[arg-type]

        steps = scaled_steps(list(self._share_out(problems, solve, [(p.w.numel() + 2,) for p in problems])))
        self._replace(problems, [p.weight() + step.view(p.w.shape) for p, step in zip(problems, steps, strict=True)])

    def _replace(self, problems: Sequence[Problem], weights: Iterable[Tensor]) -> None:
        biases = self._free_biases()
        for problem, new in zip(problems, weights, strict=True):
            if (bias := biases.get(problem.w)) is not None:
                bias.add_(shard(problem.bias_change(new), bias))
            problem.w.copy_(shard(new, problem.w))

    @abstractmethod
    def _project(self, tightness: float) -> None:
        """Put the weights on the set as it stands at this tightness."""

    def _hand_over(self, home: Scheme) -> None:
        """Land the `home` scheme on the weights as the last projection has left them."""
        home.land()

    def _can_project(self) -> bool:
        return all(w in self.run.recorder.leaders and has_values(w) for w in self.matrices)

    def advance(self) -> None:
        if self.should_land:
            return self._land(self._can_project())
        if self._wait(self.schedule.steps) == 0 and self._can_project():
            self._project(1 - (1 - self.tightness) ** EASE)
            self.recorded = 0
        self.settle()

    def _land(self, by_curvature: bool) -> None:
        self.landed, self.successor = True, self.home(self.constraint, self.run, self.overlaps)
        if by_curvature:
            self._project(1.0)
            self._hand_over(self.successor)
        else:
            self.successor.land()

    def land(self) -> None:
        self._land(self._can_project() and not self.constraint.holds())

    def save(self) -> tuple[dict[str, Any], Memory]:
        figures, tensors = super().save()
        return figures | {"recorded": self.recorded}, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        super().load(figures, tensors)
        self.recorded = figures["recorded"]
