"""Training to exact constraints with any inner optimizer."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox._core import checks
from torchprox._core.operator import Set
from torchprox._core.points import promote
from torchprox._parameters.batches import beside
from torchprox._parameters.constraint import Constraint, Target, checked_pairs, constraints_on
from torchprox._parameters.frameworks import refuse_flattened, successors
from torchprox._parameters.saliency import Memory
from torchprox._parameters.shards import gathered
from torchprox.optim import _format_1
from torchprox.optim._base import Closure, Wrapper, eager, is_probe, parameters_of
from torchprox.optim._envelope import Envelope
from torchprox.optim._handover import Handover
from torchprox.optim._inner import flush_momenta, groups_of, innermost, rate, searches_lines
from torchprox.optim._report import rows
from torchprox.optim._schemes.base import Schedule, Scheme
from torchprox.optim._schemes.choice import scheme_for
from torchprox.optim._schemes.overlaps import intersect
from torchprox.sets._sparse import SupportSet
from torchprox.solvers._methods.distance_rule import penalized_step

FLUSH_PERIOD = 100  # steps in which a momentum of 0.9 decays by five of float32's 38 orders of magnitude
KEYWORDS = ("pull", "anneal", "land", "refresh")


class ProximalDistance(Wrapper):
    """Wraps an optimizer to minimize the loss with the weights in sets, where they lie exactly by `total_steps`.

    The run rests only at stationary points of that problem, whatever the inner optimizer's metric. Convex sets, spheres
    and `Stiefel` hold from the first step. Budgets and grids come in gradually, and the rest of the run trains within
    them. A checkpoint resumes under the `total_steps` and the keywords given here, and brings those that are not.

    Args:
        optimizer: Any `torch.optim` optimizer, with all of the parameters.
        constraints: Pairs of tensors or modules, and a set or a list of sets. The members of a pair share one budget.
            For modules the axes follow the layer, and a container stands for the layers in it.
        total_steps: The length of the run. It may go on beyond that, within the sets.
        pull: Before landing, the weights move a share of the way to their set at each step, which is the prox of a
            penalty on the squared distance. The share rises geometrically from `pull` to 1. By default it starts at
            0.03, or 0.003 for a rank. A long run under `Sparse` shrinks a dense copy instead, unless `pull` is given.
        anneal: The fraction of the run by which a budget has reached its final size. By default 0.7, or 0.5 with a
            dense copy. Raise it if the loss jumps while the budget falls.
        land: The fraction of the run from which the weights lie in their set, and a support is fixed. By default 0.8,
            0.85 with a dense copy and 0.15 for a rank. A support lands at 0.6 if the optimizer mixes the entries of its
            gradient, as Muon does.
        refresh: Steps between choices of a support, and between pulls to a rank. By default 10, or fewer in a run
            under 150 steps. If given, other sets are also projected on only that often before landing.
        metric: Choose a support or a subspace by its effect on the loss. If False, by magnitude.
        rho: A function of the step number. It replaces all of the above with update (3) of Keys, Zhou and Lange,
            "Proximal distance algorithms: theory and practice", with L = 1/lr, until the landing at `total_steps`.

    Examples:
        >>> layer = torch.nn.Linear(20, 10)
        >>> opt = tp.optim.ProximalDistance(torch.optim.Adam(layer.parameters()), [(layer, tp.sets.Sparse(15))], 30)
        >>> for _ in range(30):
        ...     opt.zero_grad()
        ...     layer(torch.randn(8, 20)).square().mean().backward()
        ...     opt.step()
        >>> int(layer.weight.count_nonzero())
        15
    """

    _saved_as = "ProximalDistance"

    def __init__(
        self,
        optimizer: Optimizer,
        constraints: Iterable[tuple[Target, Set | Iterable[Set]]],
        total_steps: int,
        *,
        pull: float | None = None,
        anneal: float | None = None,
        land: float | None = None,
        refresh: int | None = None,
        metric: bool = True,
        rho: Callable[[int], float] | None = None,
    ) -> None:
        super().__init__(optimizer)
        if rho is not None and not callable(rho):
            raise TypeError(f"rho must be a function of the step number, or None, got {rho!r}")
        self._schedule = schedule = Schedule(
            checks.integer(total_steps, "total_steps", 1),
            None if pull is None else checks.number(pull, "pull", 0, 1, strict=True),
            None if anneal is None else checks.number(anneal, "anneal", 0, 1),
            1.0 if rho is not None else None if land is None else checks.number(land, "land", 0, 1),
            None if refresh is None else checks.integer(refresh, "refresh", 1),
            metric,
            paper=rho is not None,
        )
        self._given = [name for name in KEYWORDS if getattr(schedule, name) is not None]
        self._rho, self._eta = rho, 1.0
        self._schemes: list[Scheme] = []
        self._places: dict[Tensor, int] = {}  # of the constrained weights, among all parameters
        for pair in checked_pairs(constraints):
            self.add_constraint(*pair)
        self._follow_modes()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_pulls" in state:
            arguments, progress, tensors = _format_1.upgraded_pickle(state)
            ProximalDistance.__init__(self, state["optimizer"], **arguments)
            self._add([Constraint(pull.weights, pull.space, [0] * len(pull.weights)) for pull in state["_pulls"]])
            return self._load(progress, tensors)
        super().__setstate__(state)
        if "_schemes" in state:
            self._follow_modes()

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._schedule.steps

    @steps.setter
    def steps(self, steps: int) -> None:
        self._schedule.steps = steps

    @property
    def total_steps(self) -> int:
        """The length of the run."""
        return self._schedule.total_steps

    @total_steps.setter
    def total_steps(self, total_steps: int) -> None:
        self._schedule.total_steps = checks.integer(total_steps, "total_steps", 1)

    @property
    def _constraints(self) -> list[Constraint]:
        return [scheme.constraint for scheme in self._schemes]

    def _names(self) -> dict[Tensor, str]:
        named = (group for group in self.param_groups if "param_names" in group)
        return {p: name for group in named for p, name in zip(group["params"], group["param_names"], strict=True)}

    def add_constraint(self, weights: Target, space: Set | Iterable[Set]) -> None:
        """Constrain more of the inner optimizer's parameters. They join the schedule where it stands."""
        self._follow_parameters()
        names = {p: f"parameter {i} of shape {tuple(p.shape)}" for i, p in enumerate(parameters_of(self))}
        self._add(constraints_on(weights, space, names | self._names()))

    def _add(self, new: list[Constraint]) -> None:
        # Supports go last, so that their zeros are exact.
        constraints = sorted(self._constraints + new, key=lambda c: isinstance(c.space, SupportSet))
        uses = Counter(w for constraint in constraints for w in constraint.weights)
        known, self._schemes = {scheme.constraint: scheme for scheme in self._schemes}, []
        for constraint in constraints:
            arguments = constraint, self._schedule, self.optimizer, any(uses[w] > 1 for w in constraint.weights)
            kind, scheme = scheme_for(*arguments), known.get(constraint)
            if scheme is None or type(scheme) is not kind:
                scheme = kind(*arguments)
            scheme.overlaps = arguments[-1]
            self._schemes.append(scheme)
        self._places = {p: i for i, p in enumerate(parameters_of(self)) if p in uses}

    def _follow_parameters(self) -> None:
        """Move the constraints to the tensors that have taken their weights' places, as under Accelerate's FSDP2."""
        now = list(parameters_of(self))
        if lost := self._places.keys() - set(now):
            new = successors(self._places, lost, now)
            progress, tensors = self._save()
            constraints, self._schemes = self._constraints, []
            self._add([replace(c, weights=[new[w] for w in c.weights]) for c in constraints])
            self._load(progress, {(new[p], name): gathered(v).to(new[p].device) for (p, name), v in tensors.items()})
        for constraint in self._constraints:
            refuse_flattened(constraint.space, constraint.weights)

    def _follow_modes(self) -> None:
        """Schedule-free optimizers swap in averaged weights at `eval()`, and users call that on the inner one."""
        inner = innermost(self.optimizer)
        for name in ("train", "eval"):
            if callable(switch := getattr(type(inner), name, None)):
                setattr(inner, name, partial(self._switch_mode, partial(switch, inner)))

    @torch.no_grad()
    def _switch_mode(self, switch: Callable[[], None]) -> None:
        for scheme in self._schemes:
            scheme.open()
            scheme.hide()
        try:
            switch()
        finally:
            for scheme in self._schemes:
                scheme.settle()
        self._intersect()

    def _projections(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Each constrained weight with its exact projection, once for each of its sets."""
        for scheme in self._schemes:
            yield from zip(scheme.weights, scheme.constraint.project(scheme.points()), strict=True)

    def _intersect(self) -> None:
        """From the end of the run on, a tensor with several sets must lie in all of them."""
        ended = self._schedule.landed or self.steps >= self.total_steps
        intersect([scheme for scheme in self._schemes if scheme.overlaps and ended])

    def _paper_step(self, closure: Closure, rho: float) -> Any:
        targets: dict[Tensor, list[Tensor]] = {}
        for weight, target in self._projections():
            targets.setdefault(weight, []).append(target)
        anchors = {weight: sum(found[1:], found[0]) / len(found) for weight, found in targets.items()}
        with torch.enable_grad():
            loss = self._inner_step(closure)
        self.steps += 1
        groups = groups_of(self)
        for weight, anchor in anchors.items():
            weight.copy_(penalized_step(promote(weight), anchor, beside(rate(groups[weight]), weight), rho))
        return loss

    def _envelope_step(self, closure: Callable[[], Any]) -> Any:
        envelope = Envelope(self.optimizer, self._schemes, closure, self._eta)
        self.steps += 1
        loss, self._eta = envelope.step(), envelope.eta
        for scheme in self._schemes:
            scheme.landed = scheme.should_land
            scheme.memory.clear()
            scheme.open()  # a mask is read off the weights
        return loss

    def _scheme_step(self, closure: Closure) -> Any:
        for scheme in self._schemes:
            scheme.open()
        loss = Handover(self.optimizer, self._schemes).step(closure)
        self.steps += 1
        for scheme in self._schemes:
            scheme.advance()
        return loss

    @eager
    @torch.no_grad()
    def step(self, closure: Closure = None) -> Any:
        """Step the inner optimizer, and move the weights toward their sets. Returns the closure's loss."""
        self._follow_parameters()
        if closure is None and is_probe(self):
            return self._inner_step(None)
        if self._rho is not None and self.steps + 1 < self.total_steps and not self._schedule.landed:
            loss = self._paper_step(closure, checks.number(self._rho(self.steps), "rho"))
        elif closure is not None and searches_lines(self.optimizer):
            loss = self._envelope_step(closure)
        else:
            loss = self._scheme_step(closure)
        if self.steps % FLUSH_PERIOD == 0:
            flush_momenta(self, [w for constraint in self._constraints for w in constraint.weights])
        self._intersect()
        return loss

    @torch.no_grad()
    def land(self) -> None:
        """Put the weights in their final sets now, as after an early stop. Further steps keep them there."""
        self._follow_parameters()
        self._schedule.landed = True
        for scheme in self._schemes:
            scheme.land()
        self._intersect()

    @torch.no_grad()
    def report(self) -> list[dict[str, Any]]:
        """For each constrained tensor: its `name`, `shape`, `nonzeros`, `density`, `rank` and `distance`.

        The name is its index unless the optimizer was given named parameters. The distance is to the farthest of its
        sets. This takes an SVD of every matrix, so it is not for every step.
        """
        self._follow_parameters()
        return rows(parameters_of(self), self._names(), self._constraints, self._projections())

    def _setup(self) -> Any:
        self._follow_parameters()
        index = {p: i for i, p in enumerate(parameters_of(self))}
        return [[repr(c.space), [index[w] for w in c.weights]] for c in self._constraints]

    def _save(self) -> tuple[Any, Memory]:
        saved = [scheme.save() for scheme in self._schemes]
        progress = {
            "steps": self.steps,
            "landed": self._schedule.landed,
            "keywords": {name: getattr(self._schedule, name) for name in KEYWORDS},
            "schemes": [figures for figures, _ in saved],
            "eta": self._eta,
        }
        return progress, {(w, f"{i}_{name}"): v for i, (_, held) in enumerate(saved) for (w, name), v in held.items()}

    def _load(self, progress: Any, tensors: Memory) -> None:
        if isinstance(progress, list):
            progress = _format_1.upgraded(progress, self._schemes)
        self.steps, self._schedule.landed, self._eta = progress["steps"], progress["landed"], progress["eta"]
        for name in set(KEYWORDS) - set(self._given):
            setattr(self._schedule, name, progress["keywords"][name])
        for i, (scheme, figures) in enumerate(zip(self._schemes, progress["schemes"], strict=True)):
            own = {(w, name.removeprefix(f"{i}_")): v for (w, name), v in tensors.items() if name.startswith(f"{i}_")}
            scheme.load(figures, own)
