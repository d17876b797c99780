"""Projections in the metric of the loss, for runs whose steps are too short to make up for what is removed."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.iterate import has_values
from torchprox._core.points import promote, work_dtype
from torchprox._core.precision import full_precision
from torchprox._weights.batches import Lazy
from torchprox._weights.budgets import share_ranks, spend
from torchprox._weights.fitting import fit, low_rank_factors, on_mask, on_support, whitened
from torchprox._weights.saliency import Memory
from torchprox._weights.shards import gathered, shard
from torchprox._weights.statistics import LayerStatistics
from torchprox.functional._sparse import top_mask
from torchprox.linalg._decompositions import svd_values
from torchprox.optim._inner import groups_of
from torchprox.optim._rules.base import Rule
from torchprox.optim._rules.hold import Hold
from torchprox.optim._rules.latent import Latent
from torchprox.optim._rules.masks import apply_masks, blank_masks, has_left_masks
from torchprox.optim._rules.pruner import latest_land
from torchprox.optim._sampling.problem import Gathered, WeightProblem
from torchprox.sets._sparse import tightened

MOST_PROJECTIONS = 20  # in a run; each costs about as much as `one_shot`'s fit of the layers
EASE = 2.0  # a set tightens quickly at first, when little is lost, and slowly at the end
# The steps before a projection in which the inputs are sampled, and the landing.
DEFAULT, PATTERN, GRID = (10, 0.8), (60, 0.7), (20, 0.6)
# A small rank falls in large jumps, and needs most of the run to recover from the last. A large one can fall gently.
SMALL_RANK, EARLY_LAND, LAND_PER_DOUBLING = 8, 0.3, 0.125

Solve = Callable[[int, int, LayerStatistics], Tensor]
"""From the number of a weight, that of one of its matrices, and the matrix's statistics, to its new value."""


def _largest(scores: Tensor, count: int) -> Tensor:
    return top_mask(scores.reshape(1, -1), count).view(scores.shape)


class Refit(Rule):
    """At intervals each layer solves `one_shot`'s problem from its present weight, on a set that tightens.

    The kept entries and the bias then make up for what is removed. Between two projections a support's masks are fixed,
    and other weights move freely. After the last one the hooks come off, and `Hold` takes over, or on a grid `Latent`.
    """

    name = "curvature"
    space: Any
    default_anneal = DEFAULT[1]

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.matrices = [w for w, site in self.sites.items() if not site.is_bias]
        self.state["recorded"] = 0  # steps that the recorder has seen since the last projection
        kind, pattern = self.structure.kind, self.structure.pattern
        # A pattern as mild as 2:4 is best fitted whole. Pruning some of it early only narrows the later choice.
        is_mild = pattern is not None and 2 * pattern[0] >= pattern[1] and self.schedule.refresh is None
        self._projects_once = is_mild or kind == "grid"
        self._window, self.default_land = GRID if kind == "grid" else PATTERN if is_mild else DEFAULT
        if kind == "support":
            self.default_land = min(self.default_land, latest_land(self.optimizer))
        elif kind == "rank":
            doublings = math.log2(max(self._typical_rank(), 1) / SMALL_RANK)
            self.default_land = min(EARLY_LAND + LAND_PER_DOUBLING * max(doublings, 0), self.default_land)

    def _typical_rank(self) -> float:
        shells = self.constraint.turned([torch.empty(w.shape, device="meta") for w in self.weights])
        sides = sum(sum(shell.flatten(1).shape) for shell in shells)
        return self.structure.rank or (self.structure.factor_entries or 0) / sides

    def blanks(self) -> Memory:
        return blank_masks(self.weights) if self.structure.kind == "support" else {}

    def _wait(self, steps: int) -> int:
        """How many steps lie between this one and the next projection."""
        if self._projects_once:
            return self.landing - steps
        period = self.schedule.refresh or max(self.schedule.stride, self.landing // MOST_PROJECTIONS)
        return (self.landing - steps) % period

    @property
    def listens(self) -> bool:
        """Whether the next step is one of the last before a projection."""
        return self._wait(self.schedule.steps + 1) < self._window

    def _free_biases(self) -> dict[Tensor, Tensor]:
        """The bias of each weight, if it is trained and has no constraint."""
        free = {p for p in groups_of(self.optimizer) if p.requires_grad} - self.run.constrained
        biases = {w: self.sites[w].bias() for w in self.matrices}
        return {w: bias for w, bias in biases.items() if bias is not None and bias in free}

    def _share_out(
        self, problems: Sequence[WeightProblem], solve: Callable[[int, Gathered], Tensor], shapes: Sequence[Any]
    ) -> Iterator[Tensor]:
        """The result of `solve` for each problem, which has that one of the shapes. The ranks share the work."""

        def solve_job(job: tuple[int, Gathered]) -> Tensor:
            with full_precision(job[1].weight):
                return solve(*job)

        def blank(i: int) -> Tensor:
            return torch.zeros(shapes[i], dtype=work_dtype(problems[i].w.dtype), device=problems[i].w.device)

        team = self.run.recorder.team_of(self.matrices[0])
        return team.share(len(problems), lambda i: (i, problems[i].gather()), solve_job, blank)

    def _refit(self, problems: Sequence[WeightProblem], solve: Solve) -> None:
        """Replace each weight by what `solve` gives for its matrices, and correct its bias."""

        def solve_weight(i: int, full: Gathered) -> Tensor:
            return problems[i].solved(full, lambda j, statistics: solve(i, j, statistics))

        biases, weights = self._free_biases(), self._share_out(problems, solve_weight, [p.w.shape for p in problems])
        for problem, new in zip(problems, weights, strict=True):
            if (bias := biases.get(problem.w)) is not None:
                bias.add_(shard(problem.bias_change(new), bias))
            problem.w.copy_(shard(new, problem.w))

    def _joint_masks(self, problems: Sequence[WeightProblem], tightness: float) -> dict[Tensor, Tensor]:
        """The masks of the entries that would cost most to drop. A bias only follows its row."""
        by_weight = {problem.w: problem for problem in problems}

        def score(i: int) -> Tensor:
            w = self.weights[i]
            return shard(by_weight[w].scores(), w) if w in by_weight else torch.zeros_like(promote(w))

        masks = spend(self.space, self.constraint.turned(list(Lazy(score, self.weights))), tightness)
        return dict(zip(self.weights, self.constraint.turned_back(masks), strict=True))

    def _own_mask(self, scores: Tensor, tightness: float) -> Tensor:
        """That of one matrix, under a set of its own. A pattern first keeps the best of its other entries too."""
        mask = self.space.support_masks([scores], tightness)[0]
        if self.structure.pattern is None or tightness == 1:
            return mask
        kept, group = self.structure.pattern
        count = tightened(scores.numel() * kept // group, scores.numel(), tightness)
        return _largest(scores.masked_fill(mask, torch.inf), count)

    def _on_supports(self, problems: Sequence[WeightProblem], tightness: float) -> None:
        """One threshold across all layers shares a budget among them."""
        is_divisible = self.structure.nonzeros is not None
        is_joint = is_divisible or (
            self.space.joins_parameters and (len(self.weights) > 1 or problems[0].plan.count > 1)
        )
        masks = self._joint_masks(problems, tightness) if is_joint else {}
        shares = [p.plan.site.matrices(gathered(masks[p.w])) for p in problems] if is_joint else []

        def solve(i: int, j: int, statistics: LayerStatistics) -> Tensor:
            if is_divisible:  # the masks say only how many entries a matrix keeps, and its own fit decides which
                count, before = int(shares[i][j].sum()), int(statistics.dense.count_nonzero())
                parts = on_support(statistics, lambda v, done: _largest(v, tightened(count, before, done)))[0]
            elif is_joint:
                mask = statistics.layout.cut(shares[i][j])
                parts = on_mask(statistics, statistics.dense * statistics.scale * mask, mask)
            else:
                parts = on_support(statistics, lambda v, _: self._own_mask(v, tightness))[0]
            return statistics.layout.whole(parts)

        self._refit(problems, solve)
        self._read_masks()
        self.memory |= {
            (w, "mask"): mask.contiguous() for w, mask in masks.items() if self.sites[w].is_bias and not is_divisible
        }
        self.settle()

    def _ranks(self, problems: Sequence[WeightProblem], tightness: float) -> list[int]:
        """They fall geometrically. Under a shared budget, a layer bids with the loss at each rank."""
        shapes = [(p.plan.count, *sorted((p.plan.outputs, p.plan.inputs))) for p in problems]
        if self.structure.factor_entries is None:
            return [tightened(min(self.structure.rank or 0, short), short, tightness) for _, short, _ in shapes]

        def gains(i: int, full: Gathered) -> Tensor:
            matrices = problems[i].matrices(full._replace(weight=full.weight.nan_to_num(0.0, 0.0, 0.0)))
            values = torch.stack([svd_values(whitened(statistics, statistics.outputs)[0]) for statistics in matrices])
            return values[:, : shapes[i][1]].square()

        bids = list(self._share_out(problems, gains, [shape[:2] for shape in shapes]))
        full = sum(count * short * (short + long) for count, short, long in shapes)
        budget = tightened(self.structure.factor_entries, full, tightness)
        return share_ranks(bids, [short + long for _, short, long in shapes], budget)

    def _on_ranks(self, problems: Sequence[WeightProblem], tightness: float) -> None:
        ranks = self.state["ranks"] = self._ranks(problems, tightness)

        def solve(i: int, _: int, statistics: LayerStatistics) -> Tensor:
            if ranks[i] >= min(problems[i].plan.outputs, problems[i].plan.inputs):
                return statistics.layout.whole(statistics.dense)
            return torch.mm(*low_rank_factors(statistics, ranks[i])).view(statistics.layout.seen)

        self._refit(problems, solve)

    def _project(self, tightness: float) -> None:
        """Put the weights on the set as it stands at this tightness."""
        biases = self._free_biases()
        problems = [WeightProblem(w, self.run.recorder, w in biases) for w in self.matrices]
        if self.structure.kind == "support":
            self._on_supports(problems, tightness)
        elif self.structure.kind == "rank":
            self._on_ranks(problems, tightness)
        else:
            self._refit(problems, lambda i, j, statistics: promote(fit(statistics, [self.space]).weight))

    def _can_project(self) -> bool:
        return all(w in self.run.recorder.leaders and has_values(w) for w in self.matrices)

    def _read_masks(self) -> None:
        self.memory = {(w, "mask"): (w != 0).contiguous() for w in self.weights}

    def before_step(self) -> None:
        if self.memory and has_left_masks(self):
            self._read_masks()

    def after_step(self) -> None:
        if self.should_land:
            return self._land(self._can_project())
        if self._wait(self.schedule.steps) == 0 and self._can_project():
            self._project(1 - (1 - self.tightness) ** EASE)
            self.state["recorded"] = 0
        self.settle()

    def settle(self) -> None:
        apply_masks(self, 0.0)

    def _land(self, by_curvature: bool) -> None:
        kind, self.state["landed"] = self.structure.kind, True
        self.successor = successor = (Latent if kind == "grid" else Hold)(self.constraint, self.run, self.overlaps)
        if not by_curvature:
            return successor.land()
        self._project(1.0)
        if kind == "rank":
            successor.state |= {"landed": True, "ranks": self.state["ranks"]}
            return
        successor.keep()
        successor.land()

    def land(self) -> None:
        self._land(self._can_project() and not self.constraint.holds())
