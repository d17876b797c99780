"""Training to exact constraints by a rising penalty on the distance to their sets."""

import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox import _checks
from torchprox._iterate import ConvergenceWarning
from torchprox._kernels import on_host
from torchprox._operator import Set, as_matrix, check_operator
from torchprox._parameters.operators import contains
from torchprox._parameters.shards import local, shard, whole
from torchprox._points import promote
from torchprox.calculus import Intersection
from torchprox.linalg._spectral import numerical_rank
from torchprox.optim._base import Closure, Wrapper, eager, is_probe, parameters_of
from torchprox.optim._pulls import Pull, make_pull
from torchprox.solvers._distance_rule import toward

Weights = Tensor | Iterable[Tensor]
MAX_ROUNDS = 2000


class ProximalDistance(Wrapper):
    """Wraps an optimizer so that the weights lie in their sets exactly from step `total_steps` on.

        opt = ProximalDistance(torch.optim.AdamW(model.parameters()), [(weights, Sparse(density=0.02))], total_steps)

    After each inner step the weights move a share of the way to their projection, which is the prox of a penalty on
    the squared distance. The share rises geometrically from `pull` to 1. A sparsity budget tightens geometrically
    meanwhile, and dropped weights that the loss wants back can return. The rest of the run trains within the sets.

    Args:
        constraints: Pairs of a tensor or tensors, and a set or a list of sets. Tensors in one pair share one budget.
        pull: The first step's share. By default 0.03, and 0.003 for a rank.
        anneal: The fraction of the run by which a sparsity budget has reached its final size.
        land: The fraction of the run by which the share has reached 1 and the support is fixed. By default 0.8, and
            0.5 for a rank.
        refresh: Steps between choices of the support, and between projections on other sets before landing. By
            default 10, or fewer in a run under 150 steps.
        metric: Rank weights by their effect on the loss. If False, by magnitude.
        rho: A function of the step number. It replaces all of the above with update (3) of Keys, Zhou and Lange,
            "Proximal distance algorithms: theory and practice", with L = 1/lr, until the landing at `total_steps`.
    """

    def __init__(
        self,
        optimizer: Optimizer,
        constraints: Iterable[tuple[Weights, Set | Iterable[Set]]],
        total_steps: int,
        *,
        pull: float | None = None,
        anneal: float = 0.7,
        land: float | None = None,
        refresh: int | None = None,
        metric: bool = True,
        rho: Callable[[int], float] | None = None,
    ) -> None:
        super().__init__(optimizer)
        self.total_steps, self.steps = _checks.integer(total_steps, "total_steps", 1), 0
        if rho is not None and not callable(rho):
            raise TypeError(f"rho must be a function of the step number, or None, got {rho!r}")
        self._share = None if pull is None else _checks.number(pull, "pull", 0, 1, strict=True)
        self._land = 1.0 if rho is not None else None if land is None else _checks.number(land, "land", 0, 1)
        self._anneal, self._metric, self._rho = _checks.number(anneal, "anneal", 0, 1), metric, rho
        self._refresh = (
            min(10, max(1, total_steps // 15)) if refresh is None else _checks.integer(refresh, "refresh", 1)
        )
        self._pulls: list[Pull] = []
        self._overlapping: list[Pull] = []
        for pair in constraints if isinstance(constraints, Iterable) else [constraints]:
            if not isinstance(pair, (tuple, list)) or len(pair) != 2:
                raise TypeError(
                    f"constraints must be a list of (tensors, set) pairs, got a {type(pair).__name__} in it"
                )
            self.add_constraint(*pair)

    def add_constraint(self, weights: Weights, space: Set | Iterable[Set]) -> None:
        """Constrain more of the inner optimizer's parameters. They join the schedule where it stands."""
        tensors = [weights] if isinstance(weights, Tensor) or not isinstance(weights, Iterable) else list(weights)
        known = set(parameters_of(self))
        if not tensors or not all(isinstance(t, Tensor) and t in known for t in tensors):
            raise ValueError("a constraint must be on one or more of the inner optimizer's own parameters")
        tensors = list(dict.fromkeys(tensors))  # a tied weight counts once
        spaces = Intersection(*(space if isinstance(space, (list, tuple)) else [check_operator(space, "a set", Set)]))
        spaces._check_parameters(tensors)
        self._pulls += [make_pull(tensors, check_operator(term, "a set", Set)) for term in spaces.terms]
        self._pulls.sort(key=lambda pull: pull.every_step)  # supports go last, so that their zeros are exact
        uses = Counter(w for pull in self._pulls for w in pull.weights)
        self._overlapping = [pull for pull in self._pulls if any(uses[w] > 1 for w in pull.weights)]

    def _anchors(self) -> dict[Tensor, Tensor]:
        """For each constrained weight, the mean of its projections on its sets."""
        found: dict[Tensor, list[Tensor]] = {}
        for pull in self._pulls:
            for weight, target in zip(pull.weights, pull.projection(), strict=True):
                found.setdefault(weight, []).append(target)
        return {weight: sum(targets[1:], targets[0]) / len(targets) for weight, targets in found.items()}

    def _approach(self) -> None:
        for pull in self._pulls:
            t, landing = self.steps, max(1, round((pull.land if self._land is None else self._land) * self.total_steps))
            landed, due = t >= landing, t % self._refresh == 0 or t == landing
            share = 1.0 if landed else (self._share or pull.first_share) ** (1 - t / landing)
            if (due and t <= landing) or (landed and not pull.memory):
                metric = self.optimizer if self._metric and self._rho is None else None
                pull.refresh(
                    1.0 if landed else t / max(min(round(self._anneal * self.total_steps), landing), 1), metric
                )
            if pull.every_step or landed:
                pull.pull(share)
            elif due:
                pull.pull(1 - (1 - share) ** self._refresh)

    def _flush_momenta(self) -> None:
        """Pruning leaves units without a gradient. Their momenta decay to subnormal numbers, which are slow on CPUs."""
        for state in (self.state.get(w, {}) for pull in self._pulls for w in pull.weights):
            for momentum in (local(state.get(key)) for key in ("exp_avg", "momentum_buffer")):
                if momentum is None or momentum.is_sparse:
                    continue
                if on_host(momentum) and momentum.dtype == torch.float32:
                    momentum.masked_fill_(momentum.abs() < 1e-30, 0)

    def _intersect(self) -> None:
        """Alternate between the sets that share a tensor until it lies in all of them."""
        for _ in range(MAX_ROUNDS):
            missed = [p.space for p in self._overlapping if not contains(p.space, p.weights)]
            if not missed or any(whole(w.isnan().sum()) for pull in self._overlapping for w in pull.weights):
                return
            for pull in self._overlapping:
                pull.pull(1.0)
        message = f"the weights are still outside {missed} after {MAX_ROUNDS} rounds of projections; do the sets meet?"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)

    @eager
    @torch.no_grad()
    def step(self, closure: Closure = None) -> Any:
        """Step the inner optimizer, then move the weights toward their sets."""
        if closure is None and is_probe(self):
            return self._inner_step(None)
        rho = self._rho(self.steps) if self._rho is not None and self.steps + 1 < self.total_steps else None
        anchors = {} if rho is None else self._anchors()
        with torch.enable_grad():
            loss = self._inner_step(closure)
        self.steps += 1
        if rho is None:
            self._approach()
        for group in self.param_groups if anchors else []:
            for weight in (p for p in group["params"] if p in anchors):
                weight.copy_(toward(promote(weight), anchors[weight], float(group["lr"]), _checks.number(rho, "rho")))
        if self.steps % 100 == 0:
            self._flush_momenta()
        if self.steps >= self.total_steps and self._overlapping:
            self._intersect()
        return loss

    @torch.no_grad()
    def report(self) -> list[dict[str, Any]]:
        """For each constrained tensor: its `name`, `shape`, `nonzeros`, `density`, `rank` and `distance`.

        The name is its index unless the optimizer was given named parameters. The distance is to the farthest of its
        sets. This takes an SVD of every matrix, so it is not for every step.
        """
        distances: dict[Tensor, float] = {}
        for pull in self._pulls:
            for weight, target in zip(pull.weights, pull.projection(), strict=True):
                distances[weight] = max(float(whole(promote(weight) - target).norm()), distances.get(weight, 0.0))
        names = [name for group in self.param_groups for name in group.get("param_names", ())]
        return [
            {
                "name": names[i] if names else str(i),
                "shape": tuple(w.shape),
                "nonzeros": int(w.count_nonzero()),
                "density": int(w.count_nonzero()) / max(w.numel(), 1),
                "rank": numerical_rank(as_matrix(w)) if w.ndim > 1 else None,
                "distance": distances[p],
            }
            for i, p, w in ((i, p, whole(p)) for i, p in enumerate(parameters_of(self)) if p in distances)
        ]

    def _setup(self) -> Any:
        index = {p: i for i, p in enumerate(parameters_of(self))}
        return [[repr(pull.space), [index[w] for w in pull.weights]] for pull in self._pulls]

    def _save(self) -> tuple[Any, dict[tuple[Tensor, str], Tensor]]:
        # Blanks stand for what is not there yet, so that every checkpoint of a run has the same tensors.
        filled = [{**pull.blanks(), **pull.memory} for pull in self._pulls]
        memory = {(w, f"{i}_{name}"): v for i, entries in enumerate(filled) for (w, name), v in entries.items()}
        held = [[key in pull.memory for key in entries] for pull, entries in zip(self._pulls, filled, strict=True)]
        return [self.steps, self.total_steps, self._anneal, self._land, self._refresh, self._share, held], memory

    def _load(self, progress: Any, tensors: dict[tuple[Tensor, str], Tensor]) -> None:
        self.steps, self.total_steps, self._anneal, self._land, self._refresh, self._share, held = progress
        for i, pull in enumerate(self._pulls):
            pairs = zip(pull.blanks().items(), held[i], strict=True)
            pull.memory = {
                (w, name): shard(tensors[w, f"{i}_{name}"], blank) for ((w, name), blank), has in pairs if has
            }
