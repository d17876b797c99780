"""The method "curvature" for each kind of set: supports, ranks and scaled grids."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprox._core.points import promote
from torchprox._parameters.batches import Lazy, entries
from torchprox._parameters.budgets import floors, share_ranks, spend
from torchprox._parameters.fitting import by_output, fitted, low_rank_factors, on_mask, on_support, whitened
from torchprox._parameters.loss_curves import SMALL_NETWORK, best_counts, curve_of_scores, lost_shares
from torchprox._parameters.saliency import Memory
from torchprox._parameters.shards import constant_like, gathered, shard
from torchprox.functional._sparse import top_mask
from torchprox.linalg._decompositions import svd_values
from torchprox.optim._curvature.problem import Gathered, Matrix, Problem
from torchprox.optim._schemes.base import Scheme
from torchprox.optim._schemes.curvature import Curvature
from torchprox.optim._schemes.latent_grid import LatentGrid
from torchprox.optim._schemes.low_rank import LowRank
from torchprox.optim._schemes.masking import Masking, apply_masks, has_left_masks
from torchprox.optim._schemes.scaled_grid import ScaledLatentGrid
from torchprox.optim._schemes.shared_rank import SharedRank
from torchprox.sets._sparse import SupportSet, tightened

# A small rank falls in large jumps, and needs most of the run to recover from the last. A large one can fall gently.
SMALL_RANK, EARLY_LAND, LAND_PER_DOUBLING = 8, 0.3, 0.125
TRIED_BELOW = 0.35  # the density above which little is lost however a budget is divided
PATTERN_WINDOW, PATTERN_LAND = 60, 0.7  # for 2:4: the steps that are sampled before its one projection, and its landing


def _largest(scores: Tensor, count: int) -> Tensor:
    return top_mask(scores.reshape(1, -1), count).view(scores.shape)


class CurvatureSupport(Curvature):
    """One threshold across all layers shares the budget among them. Between two projections the masks are fixed."""

    space: SupportSet
    home = Masking
    latest_land = Masking.latest_land

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        pattern = self.space.only_pattern
        # A pattern as mild as 2:4 is best fitted whole. Pruning some of it early only narrows the later choice.
        if pattern is not None and 2 * pattern[0] >= pattern[1] and self.schedule.refresh is None:
            self.projects_once, self.window, self.default_land = True, PATTERN_WINDOW, PATTERN_LAND

    def blanks(self) -> Memory:
        return {(w, "mask"): constant_like(w, 1, torch.bool) for w in self.weights}

    def _read_masks(self) -> None:
        self.memory = {(w, "mask"): (w != 0).contiguous() for w in self.weights}

    def open(self) -> None:
        if self.memory and has_left_masks(self.weights, self.memory, self.run):
            self._read_masks()

    def settle(self) -> None:
        apply_masks(self.weights, self.memory, 0.0)

    def _joint_masks(self, problems: Sequence[Problem], tightness: float) -> dict[Tensor, Tensor]:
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
        if self.space.only_pattern is None or tightness == 1:
            return mask
        kept, group = self.space.only_pattern
        count = tightened(scores.numel() * kept // group, scores.numel(), tightness)
        return _largest(scores.masked_fill(mask, torch.inf), count)

    def _split(self, matrix: Matrix, choose: Callable[[Tensor, float], Tensor]) -> Tensor:
        parts, _ = on_support(matrix.fit, lambda v, t: choose(by_output(v, matrix.outputs), t), matrix.layout)
        return matrix.layout.whole(parts)

    def _counts_by_trials(self, problems: Sequence[Problem], first: list[list[int]]) -> list[list[int]]:
        """The same budget, divided as `one_shot` does."""
        curves = [
            list(map(curve_of_scores, p.plan.site.matrices(p.scores().nan_to_num(0.0, 0.0, 0.0)))) for p in problems
        ]

        def choose(scores: Tensor, count: int, done: float) -> Tensor:
            return _largest(scores, tightened(count, scores.numel(), done))

        def trials(i: int, full: Gathered) -> Tensor:
            matrices = problems[i].matrices(full._replace(weight=full.weight.nan_to_num(0.0, 0.0, 0.0)))
            jobs = zip(curves[i], first[i], matrices, strict=True)
            found = [
                lost_shares(curve, [count / 2, count], m.fit, m.layout, m.outputs, choose) for curve, count, m in jobs
            ]
            return torch.from_numpy(np.stack(found)).to(full.weight)

        shares = self._share_out(problems, trials, [(len(own), len(own[0].counts)) for own in curves])
        pairs = (pair for own, rows in zip(curves, shares, strict=True) for pair in zip(own, rows, strict=True))
        measured, budget = [curve.times(row.cpu().numpy()) for curve, row in pairs], sum(map(sum, first))
        shells = [torch.empty(p.plan.layout.seen, device="meta") for p in problems for _ in range(p.plan.count)]
        counts = iter(best_counts(measured, floors(shells, budget), budget))
        return [[next(counts) for _ in own] for own in first]

    def _fit_to_counts(self, problems: Sequence[Problem], masks: dict[Tensor, Tensor]) -> None:
        """The masks say only how many entries each matrix keeps. Its own fit decides which."""
        counts = [[int(mask.sum()) for mask in p.plan.site.matrices(gathered(masks[p.w]))] for p in problems]
        # In a large model the trials and the mending would cost more than the refits.
        is_thorough = sum(map(len, counts)) > 1 and entries(self.weights) <= SMALL_NETWORK
        earlier = [problem.weight().clone() for problem in problems] if is_thorough else []
        if is_thorough and sum(map(sum, counts)) <= TRIED_BELOW * entries(self.weights):
            counts = self._counts_by_trials(problems, counts)

        def solve(i: int, j: int, matrix: Matrix) -> Tensor:
            before = int(matrix.fit.dense.count_nonzero())
            return self._split(matrix, lambda v, done: _largest(v, tightened(counts[i][j], before, done)))

        self._refit(problems, solve)
        if is_thorough:
            self._mend(problems, earlier)

    def _fit_to_masks(self, problems: Sequence[Problem], masks: dict[Tensor, Tensor]) -> None:
        """For a set that cannot be divided among the layers."""
        fixed = [p.plan.site.matrices(gathered(masks[p.w])) for p in problems]

        def solve(i: int, j: int, matrix: Matrix) -> Tensor:
            fit, mask = matrix.fit, matrix.layout.cut(fixed[i][j])
            return matrix.layout.whole(on_mask(fit, fit.dense * fit.scale * mask, mask))

        self._refit(problems, solve)

    def _project(self, tightness: float) -> None:
        problems, masks = self._problems(), {}
        has_several = len(self.weights) > 1 or problems[0].plan.count > 1
        if self.space.only_nonzeros(entries(self.weights)) is not None:
            self._fit_to_counts(problems, self._joint_masks(problems, tightness))
        elif self.space.joins_parameters and has_several:
            masks = self._joint_masks(problems, tightness)
            self._fit_to_masks(problems, masks)
        else:
            self._refit(problems, lambda i, j, matrix: self._split(matrix, lambda v, _: self._own_mask(v, tightness)))
        self._read_masks()
        self.memory |= {(w, "mask"): mask.contiguous() for w, mask in masks.items() if self._sites[w].is_bias}
        self.settle()

    def _hand_over(self, home: Scheme) -> None:
        home.keep()
        home.settle()


class CurvatureRank(Curvature):
    """The rank falls geometrically. Between two projections the weights move freely."""

    home: type[Scheme] = LowRank
    mixes_outputs = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        doublings = math.log2(max(self._typical_rank(), 1) / SMALL_RANK)
        self.default_land = min(EARLY_LAND + LAND_PER_DOUBLING * max(doublings, 0), Curvature.default_land)

    def _typical_rank(self) -> float:
        return self.space.only_rank or 0

    def _ranks(self, problems: Sequence[Problem], tightness: float) -> list[int]:
        sides = (min(p.plan.outputs, p.plan.inputs) for p in problems)
        return [tightened(min(self.space.only_rank or 0, side), side, tightness) for side in sides]

    def _project(self, tightness: float) -> None:
        problems = self._problems()
        self.ranks = self._ranks(problems, tightness)

        def solve(i: int, _: int, matrix: Matrix) -> Tensor:
            if self.ranks[i] >= min(problems[i].plan.outputs, problems[i].plan.inputs):
                return matrix.layout.whole(matrix.fit.dense)
            left, right = low_rank_factors(matrix.fit, self.ranks[i], matrix.layout, matrix.outputs)
            return (left @ right).view(matrix.layout.seen)

        self._refit(problems, solve)

    def _hand_over(self, home: Any) -> None:
        home.ranks, home.landed = dict(zip(self.weights, self.ranks, strict=True)), True


class CurvatureSharedRank(CurvatureRank):
    """Each layer bids for rank with the loss that dropping each of its singular values would cost."""

    home = SharedRank

    def _typical_rank(self) -> float:
        shells = self.constraint.turned([torch.empty(w.shape, device="meta") for w in self.weights])
        return (self.space.factor_budget(entries(shells)) or 0) / sum(sum(shell.flatten(1).shape) for shell in shells)

    def _ranks(self, problems: Sequence[Problem], tightness: float) -> list[int]:
        shapes = [(p.plan.count, *sorted((p.plan.outputs, p.plan.inputs))) for p in problems]

        def gains(i: int, full: Gathered) -> Tensor:
            matrices = problems[i].matrices(full._replace(weight=full.weight.nan_to_num(0.0, 0.0, 0.0)))
            values = torch.stack([svd_values(whitened(matrix.fit, matrix.outputs)[0]) for matrix in matrices])
            return values[:, : shapes[i][1]].square()

        bids = list(self._share_out(problems, gains, [shape[:2] for shape in shapes]))
        full = sum(count * short * (short + long) for count, short, long in shapes)
        budget = tightened(self.space.factor_budget(entries(self.weights)) or 0, full, tightness)
        return share_ranks(bids, [short + long for _, short, long in shapes], budget)


class CurvatureGrid(Curvature):
    """The weights train freely, and are then fitted to their grids once. Zeros that a support has made stay."""

    home: type[Scheme] = LatentGrid
    projects_once, window, default_land = True, 20, 0.6

    def _project(self, tightness: float) -> None:
        is_sparse = self.run.supported.issuperset(self.matrices)

        def solve(i: int, j: int, matrix: Matrix) -> Tensor:
            return fitted(matrix.fit, [self.space], matrix.layout, matrix.fit.dense != 0 if is_sparse else None)

        self._refit(self._problems(), lambda *job: promote(solve(*job)))

    def _hand_over(self, home: Scheme) -> None:
        home.keep()
        home.land()


class CurvatureScaledGrid(CurvatureGrid):
    home = ScaledLatentGrid
