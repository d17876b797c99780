"""Training to exact constraints with any inner optimizer."""

import itertools
import warnings
import weakref
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchprox._core import checks
from torchprox._core.fusion import check_fused, fusing
from torchprox._core.iterate import user_level
from torchprox._core.private import edit_count
from torchprox._core.set import Set
from torchprox._kernels import is_capturing
from torchprox._migrations import optimizers as migrations
from torchprox._weights.constraint import Site, WeightConstraint
from torchprox._weights.frameworks import refuse_flattened, successors
from torchprox._weights.layers import warn_left_out
from torchprox._weights.resolving import Target, all_fitting, checked_pairs, constraints_on, without_tables
from torchprox._weights.saliency import Memory
from torchprox._weights.shards import gathered
from torchprox.compress._one_shot.call import listed_batches
from torchprox.optim._base import Closure, capture_refused, eager, is_probe, parameters_of
from torchprox.optim._checkpoints import Describe, check_fit
from torchprox.optim._envelope import Envelope
from torchprox.optim._inner import flush_momenta, innermost, members, searches_lines
from torchprox.optim._paper_step import paper_step
from torchprox.optim._refits.refitter import Refitter
from torchprox.optim._report import TrainingReport, rows
from torchprox.optim._rules import progress as progress_of_pairs
from torchprox.optim._rules.base import Schedule
from torchprox.optim._rules.choice import METHODS
from torchprox.optim._rules.pairs import Pairs
from torchprox.optim._rules.progress import RESTING
from torchprox.optim._together import Together
from torchprox.optim._wrapper import Wrapper

FLUSH_PERIOD = 100  # steps in which a momentum of 0.9 decays by five of float32's 38 orders of magnitude


class _Rest(NamedTuple):
    """A run as it was before `eval()`, and torch's counts of changes to the weights that stand in for its own."""

    progress: Any
    tensors: Memory
    counts: dict[Tensor, int]


class ProximalDistance(Wrapper):
    """Wraps an optimizer to minimize the loss with the weights in sets, where they lie exactly by `total_steps`.

    Convex sets, spheres and `Stiefel` hold from the first step, and so does any set that the weights start in. Budgets
    and grids come in gradually, and the rest of the run trains within them. A checkpoint resumes under the
    `total_steps` and the keywords given here, and brings those that are not.

    Args:
        optimizer: Any `torch.optim` optimizer, with all of the parameters, or a list of them over separate ones.
        constraints: Pairs of tensors or modules, and a set or a list of sets. The members of a pair share one budget.
            For modules the axes follow the layer, and a container stands for the weight matrices in it.
        total_steps: The length of the run. It may go on beyond that, within the sets.
        model: The module that the loss calls, for "curvature". By default it is found in the first forward pass.
        calibration: Batches for the refits, as `compress.one_shot` takes them. By default the latest training inputs.
        method: How the weights get to their set, for the pairs that have the choice. "curvature" refits the layers
            as `one_shot` does, which suits fine-tuning; it needs modules. "latent" trains a dense copy under a support
            or a grid, which suits long steps. "mask" shrinks the weights outside a support, and "subspace" those
            outside a rank's leading directions. "auto" measures the steps and chooses.
        pull: Before landing, the weights move a share of the way to their set at each step, which is the prox of a
            penalty on the squared distance. The share rises geometrically from `pull` to 1. By default it starts at
            0.03, or 0.003 for a rank. If it is given, "auto" takes "mask" for a support and "subspace" for a rank.
        anneal: The fraction of the run by which a budget has reached its final size. By default 0.5 for "latent", 0.7
            for "mask", and the landing for "curvature". Raise it if the loss jumps while the budget falls.
        land: The fraction of the run from which the weights lie in their set, and a support is fixed. With
            "curvature" it is 0.25, or 0.45 after three stages, or 0.6 for a grid. With "latent" it is 0.85, or 0.7 for
            a grid. With "subspace" it is 0.15. With "mask" it is 0.8, or 0.6 if the optimizer mixes the entries of its
            gradient, as Muon does.
        refresh: Steps between choices of a support, and between pulls to a rank. By default 10, or fewer in a run
            under 150 steps. "curvature" refits a budget of entries or units in three stages, or at once if a stage
            would have too few inputs. If given, other sets are also projected on only that often before landing.
        metric: Choose a support or a subspace by its effect on the loss. If False, by magnitude.
        rho: A function of the step number. It replaces all of the above with update (3) of Keys, Zhou and Lange,
            "Proximal distance algorithms: theory and practice", with L = 1/lr, until the landing at `total_steps`.
        fused: Compile the passes of a step with `torch.compile`. None does so on every device but the CPU.
        capturable: Keep the schedule on the device, so that a CUDA graph can replay the step, once the method
            can no longer change. The inner optimizer has to be capturable as well.
        group: The process group whose ranks train these weights together, for "curvature". By default it is that of
            FSDP2, or of the DDP wrapper that runs before the first step.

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
    _internals = "_schedule", "_given", "_rho", "_eta", "_fused", "_pairs", "_named", "_rest"

    def __init__(
        self,
        optimizer: Optimizer | Sequence[Optimizer],
        constraints: Iterable[tuple[Target, Set | Iterable[Set]]],
        total_steps: int,
        *,
        model: nn.Module | None = None,
        calibration: Iterable[Any] | None = None,
        method: str = "auto",
        pull: float | None = None,
        anneal: float | None = None,
        land: float | None = None,
        refresh: int | None = None,
        metric: bool = True,
        rho: Callable[[int], float] | None = None,
        fused: bool | None = None,
        capturable: bool = False,
        group: Any = None,
    ) -> None:
        super().__init__(Together(optimizer) if isinstance(optimizer, list | tuple) else optimizer)  # type: ignore[arg-type]
        if model is not None and not isinstance(model, nn.Module):
            raise TypeError(f"model must be a torch.nn.Module or None, got {type(model).__name__}")
        if rho is not None and not callable(rho):
            raise TypeError(f"rho must be a function of the step number, or None, got {rho!r}")
        if rho is not None:  # the paper's rule reaches the set only at the end
            land = 1.0
        self._schedule = schedule = Schedule(
            checks.integer(total_steps, "total_steps", 1),
            None if pull is None else checks.number(pull, "pull", 0, 1, strict=True),
            None if anneal is None else checks.number(anneal, "anneal", 0, 1),
            None if land is None else checks.number(land, "land", 0, 1),
            None if refresh is None else checks.integer(refresh, "refresh", 1),
            metric,
            paper=rho is not None,
            method=checks.choice(method, "method", METHODS),
            capturable=checks.flag(capturable, "capturable"),
        )
        if rho is not None and method != "auto":
            raise ValueError(f'rho selects the rule of the paper, so method must be "auto", got {method!r}')
        self._given = [name for name in progress_of_pairs.KEYWORDS if getattr(schedule, name) not in (None, "auto")]
        self._rho, self._eta, self._fused = rho, 1.0, check_fused(fused)
        self._rest: _Rest | None = None
        refitter = Refitter(model, None if calibration is None else listed_batches(calibration), group)
        self._pairs = self._new_pairs(refitter)
        self._named = all_fitting(self._resolve, checked_pairs(constraints))
        self._pairs.add(without_tables(self._named))
        self._pairs.check_method()
        self._follow_modes()

    @property
    def steps(self) -> int:
        """The number of steps taken."""
        return self._schedule.read_steps()

    @steps.setter
    def steps(self, steps: int) -> None:
        self._schedule.steps = steps
        if self._schedule.clock is not None:
            self._schedule.clock.fill_(steps)

    @property
    def total_steps(self) -> int:
        """The length of the run."""
        return self._schedule.total_steps

    @total_steps.setter
    def total_steps(self, total_steps: int) -> None:
        self._schedule.total_steps = checks.integer(total_steps, "total_steps", 1)

    @property
    def _constraints(self) -> list[WeightConstraint]:
        return self._pairs.constraints

    def _names(self) -> dict[Tensor, str]:
        named = (group for group in self.param_groups if "param_names" in group)
        return {p: name for group in named for p, name in zip(group["params"], group["param_names"], strict=True)}

    def _resolve(self, weights: Target, space: Set | Iterable[Set]) -> list[WeightConstraint]:
        names = {p: f"parameter {i} of shape {tuple(p.shape)}" for i, p in enumerate(parameters_of(self))}
        return constraints_on(weights, space, names | self._names())

    def add_constraint(self, weights: Target, constraint: Set | Iterable[Set]) -> None:
        """Constrain more of the inner optimizer's parameters. They join the schedule where it stands."""
        self._wake()
        self._follow_parameters()
        constraints = self._resolve(weights, constraint)
        self._leave_device()
        self._named = self._named + constraints
        self._pairs.add(without_tables(constraints))

    def _leave_device(self) -> None:
        """Bring the schedule and the rules' figures back to the host. The next step takes them there again."""
        if self._schedule.clock is not None:
            progress, tensors = self._save(with_room=False)
            versions = self._pairs.versions
            self._load(progress, tensors)
            self._pairs.versions = versions

    def _new_pairs(self, refitter: Refitter) -> Pairs:
        weakref.finalize(self, refitter.listener.stop)  # no hook outlives the optimizer
        return Pairs(self._schedule, self.optimizer, refitter)

    def _rebuild(self, constraints: list[WeightConstraint]) -> None:
        """Start again with these constraints in place of the present ones."""
        self._pairs = self._new_pairs(self._pairs.run.refitter.anew())
        self._pairs.add(constraints)

    def _follow_parameters(self) -> None:
        """Move the constraints to the tensors that have taken their weights' places, as under Accelerate's FSDP2."""
        now = list(parameters_of(self))
        is_in_place = all(at < len(now) and now[at] is w for w, at in self._pairs.places.items())
        if not is_in_place:
            lost = self._pairs.places.keys() - set(now)
            if lost:
                new = successors(self._pairs.places, lost, now)
                progress, tensors = self._save(with_room=False)
                self._rebuild([replace(c, weights=[new[w] for w in c.weights]) for c in self._constraints])
                moved = {(new[p], name): gathered(v).to(new[p].device) for (p, name), v in tensors.items()}
                self._load(progress, moved)
        for constraint in self._constraints:
            refuse_flattened(constraint.space, constraint.weights)

    def _follow_modes(self) -> None:
        """Schedule-free optimizers swap in averaged weights at `eval()`, and users call that on the inner one."""
        for inner, name in itertools.product(members(innermost(self.optimizer)), ("train", "eval")):
            switch = getattr(type(inner), name, None)
            if callable(switch):
                setattr(inner, name, partial(self._switch_mode, partial(switch, inner)))

    @torch.no_grad()
    def _switch_mode(self, switch: Callable[[], None]) -> None:
        self._wake()
        self._pairs.switch_mode(switch)

    def _envelope_step(self, closure: Callable[[], Any]) -> Any:
        envelope = Envelope(self.optimizer, self._pairs.rules, closure, self._eta)
        self._schedule.tick()
        loss, self._eta = envelope.step(), envelope.eta
        for rule in self._pairs.rules:
            rule.note_landing()
            rule.memory.clear()
            rule.before_step()  # a mask is read off the weights
        return loss

    @eager
    @torch.no_grad()
    def step(self, closure: Closure = None) -> Any:
        """Step the inner optimizer, and move the weights toward their sets. Returns the closure's loss."""
        if is_capturing() and (obstacle := self._pairs.capture_obstacle()) is not None:
            raise capture_refused("ProximalDistance", obstacle)
        self._begin_step()
        self._wake()
        self._follow_parameters()
        if closure is None and is_probe(self):
            return self._step_on_probe()
        with fusing(self._fused):
            return self._step(closure)

    def _step(self, closure: Closure) -> Any:
        self._pairs.prepare()
        if self._rho is not None and self.steps + 1 < self.total_steps and not self._schedule.landed:
            loss = paper_step(
                self._pairs, partial(self._inner_step, closure), checks.number(self._rho(self.steps), "rho")
            )
        elif closure is not None and searches_lines(self.optimizer):
            loss = self._envelope_step(closure)
        else:
            loss = self._pairs.step(closure)
        if self._schedule.clock is None and self.steps % FLUSH_PERIOD == 0:
            flush_momenta(self, list(self._pairs.places))
        self._pairs.finish()
        self._pairs.listen()
        return loss

    @torch.no_grad()
    def land(self) -> None:
        """Put the weights in their final sets now, as after an early stop. Further steps keep them there."""
        self._wake()
        self._follow_parameters()
        self._leave_device()
        self._pairs.land()
        self._pairs.listen()

    @torch.no_grad()
    def _land_for_now(self, values: dict[Tensor, Tensor]) -> None:
        """Land, with these values in their parameters, in such a way that `_wake` can take it all back."""
        progress, tensors = self._save(with_room=False)
        tensors = {key: value.clone() for key, value in tensors.items()}
        before = {p: (edit_count(p), p.detach().clone()) for p in parameters_of(self)}
        try:
            for p, value in values.items():
                p.copy_(value)
            self.land()
        finally:
            moved = [p for p, (count, _) in before.items() if p in self._pairs.places or edit_count(p) != count]
            tensors |= {(p, RESTING): before[p][1] for p in moved}
            self._rest = _Rest(progress, tensors, {p: edit_count(p) for p in moved})

    @torch.no_grad()
    def _wake(self) -> None:
        """Go back to the run as it was before `eval()`. Weights that the user has changed since then stay."""
        if self._rest is None:
            return
        progress, tensors, counts = self._rest
        for (p, name), value in tensors.items():
            if name == RESTING and counts.get(p, edit_count(p)) == edit_count(p):
                p.copy_(value)
        self._load(progress, {key: value for key, value in tensors.items() if key[1] != RESTING})

    def eval(self) -> None:
        """Show the weights in their final sets until `train()` or the next step, which go on with the run as it was.

        So what is evaluated and saved in the middle of a run meets its constraints. Every rank has to call it.
        """
        if self._rest is not None:
            return
        super().eval()
        self._follow_parameters()
        if not all(rule.landed and not rule.overlaps for rule in self._pairs.rules):
            self._land_for_now({})

    def train(self) -> None:
        """Undo `eval()`."""
        self._wake()
        super().train()

    @torch.no_grad()
    def land_copy(self, copy: nn.Module | Iterable[Tensor], model: nn.Module) -> None:
        """Put a copy of the model in the sets, such as a moving average of its weights. The run stays as it is.

        Args:
            copy: A module, or its parameters in the order of the model's.
            model: The model that is being trained.
        """
        own, theirs = list(model.parameters()), list(copy.parameters() if isinstance(copy, nn.Module) else copy)
        if [p.shape for p in own] != [p.shape for p in theirs]:
            raise ValueError("copy must have the parameters of the model, in their order and shapes")
        trained, was_resting = set(parameters_of(self)), self._rest is not None
        values: dict[Tensor, Tensor] = {p: twin for p, twin in zip(own, theirs, strict=True) if p in trained}
        self._wake()
        try:
            self._land_for_now(values)
            for p, twin in values.items():
                twin.copy_(p)
        finally:
            self._wake()
        if was_resting:
            self._land_for_now({})

    @torch.no_grad()
    def report(self, quick: bool = False) -> TrainingReport:
        """A row for each constrained tensor, as a list of dicts that prints as a table.

        A row has the tensor's `name`, `shape`, `method`, `nonzeros`, `density` and `rank`, and its `distance` to the
        farthest of its sets. It also has the `reason` for the method, which the table leaves out.
        The name is its index unless the optimizer was given named parameters. For fused experts
        the rank is the largest among them.

        Args:
            quick: Take no SVD. The rank is then None, and so is the distance to a set of matrices other than a grid.
        """
        self._follow_parameters()
        return rows(parameters_of(self), self._names(), self._pairs, quick)

    def _arguments(self) -> dict[str, Any]:
        schedule = self._schedule
        keywords = {name: getattr(schedule, name) for name in ("total_steps", "metric", "capturable", *self._given)}
        keywords |= {"rho": self._rho, "fused": self._fused, "group": self._pairs.run.refitter.group}
        constraints = [(c.weights, c.space, [site._asdict() for site in c.sites]) for c in self._constraints]
        return keywords | {"constraints": constraints}

    def _build(self, optimizer: Optimizer, arguments: dict[str, Any]) -> None:
        listed = arguments.pop("constraints")
        ProximalDistance.__init__(self, optimizer, [], **arguments)
        self._pairs.add([WeightConstraint(ws, space, [Site(**site) for site in sites]) for ws, space, sites in listed])

    def _setup(self, describe: Describe, constraints: list[WeightConstraint] | None = None) -> Any:
        self._follow_parameters()
        index = {p: i for i, p in enumerate(parameters_of(self))}
        return [[describe(c.space), [index.get(w) for w in c.weights]] for c in constraints or self._constraints]

    def _reader(self, saved: dict[str, Any], describe: Describe, tensors: Memory) -> Callable[[], None]:
        """A run that an earlier release began goes on with its own constraints, where its program now gives others."""
        setup = partial(self._setup, describe)
        self._follow_parameters()
        constraints = migrations.constraints_of(saved["setup"], self._constraints, self._named, setup)
        check_fit(self, saved, setup(constraints))
        progress = migrations.upgraded(saved["progress"], constraints)
        progress_of_pairs.check_whole(progress, tensors)
        # A distributed checkpoint gives back only the names that a new optimizer has, and earlier ones lack these.
        if progress.get(RESTING) and not any(name == RESTING for _, name in tensors):
            message = "the run resumes from the weights that eval() showed; to keep its own, call train() before saving"
            warnings.warn(message, stacklevel=user_level())

        def resume() -> None:
            if constraints != self._constraints:
                self._narrow_to(constraints)
            self._pairs.run.refitter.forget()
            self._load(progress, tensors)

        return resume

    def _narrow_to(self, constraints: list[WeightConstraint]) -> None:
        kept = {w for constraint in constraints for w in constraint.weights}
        entries = [(w, site, c.space) for c in self._constraints for w, site in zip(c.weights, c.sites, strict=True)]
        names = [site.name or repr(space) for w, site, space in entries if w not in kept and w.ndim > 1]
        warn_left_out(names, "the checkpoint is of a run that did not constrain them")
        self._rebuild(constraints)

    def _save(self, with_room: bool = True) -> tuple[Any, Memory]:
        progress, tensors = progress_of_pairs.saved(self._pairs) if self._rest is None else self._rest[:2]
        tensors = progress_of_pairs.with_room(self._pairs, progress["steps"], tensors) if with_room else tensors
        return progress | {"eta": self._eta, RESTING: self._rest is not None}, tensors

    def _load(self, progress: Any, tensors: Memory) -> None:
        progress = migrations.upgraded(progress, self._constraints)
        self._schedule.clock = None
        self.steps, self._schedule.landed, self._eta = progress["steps"], progress["landed"], progress["eta"]
        for name in set(progress_of_pairs.KEYWORDS) - set(self._given):
            setattr(self._schedule, name, progress["keywords"][name])
        progress_of_pairs.load(self._pairs, progress, tensors)
        self._rest = _Rest(progress, tensors, {}) if any(name == RESTING for _, name in tensors) else None
        self._pairs.versions = {}
        self._pairs.listen()
