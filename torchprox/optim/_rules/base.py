"""The schedule of a run, and what every rule has."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchprox._core.branchless import at_most, select
from torchprox._core.iterate import has_values
from torchprox._core.points import promote
from torchprox._core.structure import structure_of
from torchprox._weights.batches import Lazy, entries
from torchprox._weights.constraint import WeightConstraint
from torchprox._weights.saliency import Memory
from torchprox._weights.shards import shard
from torchprox.optim._inner import optimizer_of
from torchprox.optim._refits.refitter import Refitter
from torchprox.optim._rules import spheres

Gradients = dict[Tensor, Tensor]

LONGEST_STRIDE = 10  # steps between two choices of a support; more lets the choice go stale
FEWEST_STRIDES = 15  # a short run still gets this many choices
REPLAYED_LANDING = "landed in a replay"
# `GradScaler` skips a step without our knowing: up to so many while it finds its scale, and one in thousands later.
FIRST_SKIPS, LATER_SKIPS, MOST_SKIPS = 16, 0.001, 0.2


@dataclass
class Schedule:
    """Where a run stands, and the keywords of `ProximalDistance` that shape it. None leaves one to each rule."""

    total_steps: int
    pull: float | None
    anneal: float | None
    land: float | None
    refresh: int | None
    metric: bool
    paper: bool
    method: str = "auto"
    steps: int = 0
    landed: bool = False  # by a call of `land()`
    capturable: bool = False
    clock: Tensor | None = None  # the steps on the device, where replays count them too; `steps` then falls behind

    @property
    def now(self) -> Any:
        """The number of steps taken, which may be a tensor."""
        return self.steps if self.clock is None else self.clock

    def read_steps(self) -> int:
        """The number of steps taken, replays included."""
        if self.clock is not None and has_values(self.clock):
            self.steps = int(self.clock)
        return self.steps

    def tick(self) -> None:
        """Count a step."""
        self.steps += 1
        if self.clock is not None:
            self.clock += 1

    @property
    def may_end(self) -> bool:
        """Whether this may be the last step of the run."""
        skipped = min(FIRST_SKIPS + LATER_SKIPS * self.total_steps, MOST_SKIPS * self.total_steps)
        return self.landed or self.steps >= self.total_steps - skipped

    @property
    def stride(self) -> int:
        """Steps between two costly choices."""
        return self.refresh or min(LONGEST_STRIDE, max(1, self.total_steps // FEWEST_STRIDES))


@dataclass
class Run:
    """What all rules of one optimizer share."""

    schedule: Schedule
    optimizer: Optimizer
    refitter: Refitter
    constrained: set[Tensor] = field(default_factory=set)
    supported: set[Tensor] = field(default_factory=set)  # the weights that have a support and a grid
    edited: set[Tensor] = field(default_factory=set)  # the weights that torch saw change in place since the last step


class Rule:
    """How the weights of one constraint reach their set. This plainest one takes w ← w + share (P(w) − w) after a step.

    That is right where the set and the optimizer both treat each entry apart, and on a sphere, where the optimizer gets
    only the gradient along it. Four subclasses serve the rest.

    A step calls `before_step`, the inner optimizer, and `after_step`. A rule that changes what the inner optimizer sees
    also has `change_gradients`, `hide` and `measure`, which are called around it for each batch of the weights.

    All that outlasts a step is in two plain dicts: `memory` has tensors by weight and name, and `state` has figures
    by name. A rule that only brings the weights to their set names a `successor`, which keeps them there.

    A rule that `replays` launches the same kernels on the same memory at every step, so that a CUDA graph can repeat
    one step for the whole run. The figures of its schedule are then tensors.
    """

    name = "projection"
    first_share, default_anneal, default_land = 0.03, 0.7, 0.8
    can_replay = False  # whether it can follow the schedule on the device
    is_steady = True  # whether all steps after its landing are alike, and keep their state in place

    def __init__(self, constraint: WeightConstraint, run: Run, overlaps: bool) -> None:
        self.constraint, self.weights, self.space = constraint, constraint.weights, constraint.space
        self.sites = dict(zip(self.weights, constraint.sites, strict=True))
        self.structure = structure_of(self.space, entries(self.weights))
        self.run, self.schedule, self.overlaps = run, run.schedule, overlaps
        self.optimizer = optimizer_of(run.optimizer, self.weights)
        self.memory: Memory = {}
        self.state: dict[str, Any] = {"landed": False}
        self.successor: Rule | None = None
        self._normal_share: Tensor | None = None

    @property
    def changes_gradients(self) -> bool:
        """Whether it needs `change_gradients`."""
        return spheres.is_sphere(self.constraint)

    @property
    def replays(self) -> bool:
        """Whether it follows the schedule on the device."""
        return self.schedule.clock is not None and self.can_replay

    @property
    def now(self) -> Any:
        """The number of steps taken."""
        return self.schedule.clock if self.replays else self.schedule.steps

    @property
    def landing(self) -> int:
        """The step from which the weights lie in the set."""
        schedule = self.schedule
        at_once = schedule.pull is None and (self.space.convex or self.space.moves_freely)
        default = 0.0 if at_once else self.default_land
        return max(1, round((default if schedule.land is None else schedule.land) * schedule.total_steps))

    @property
    def landed(self) -> bool:
        """Whether the host knows that the weights have landed."""
        return self.state["landed"]

    @property
    def has_landed(self) -> Any:
        """`landed`, or under replays the tensor that stands for it."""
        return self.state.get(REPLAYED_LANDING, self.landed)

    @property
    def should_land(self) -> Any:
        """Whether the schedule has come to the landing."""
        return self.landed or self.schedule.landed or self.now >= self.landing

    def note_landing(self) -> None:
        """Count the weights as landed, if the schedule says so."""
        self.state[REPLAYED_LANDING if REPLAYED_LANDING in self.state else "landed"] |= self.should_land

    @property
    def tightness(self) -> Any:
        """How far a budget has come to its final size, from 0 to 1."""
        schedule = self.schedule
        anneal = self.default_anneal if schedule.anneal is None else schedule.anneal
        span = max(1, min(round(anneal * schedule.total_steps), self.landing))
        return select(self.should_land, 1.0, at_most(self.now / span, 1.0))

    def share(self, stride: int = 1) -> Any:
        """The share of the way to move now. With a stride, that many steps' worth is taken at once."""
        share = (self.schedule.pull or self.first_share) ** (1 - at_most(self.now / self.landing, 1.0))
        before_landing = select(self.now % stride == 0, 1 - (1 - share) ** stride, 0.0)
        return select(self.should_land, 1.0, before_landing)

    def points(self) -> Sequence[Tensor]:
        """The weights, in the type that they compute in."""
        return Lazy(lambda i: promote(self.weights[i].detach()), self.weights)

    def nearest(self, points: Sequence[Tensor]) -> Sequence[Tensor]:
        """The projection on the set as it stands now."""
        return self.constraint.project(points)

    def move_toward_nearest(self, share: float) -> None:
        """w ← w + share (P(w) − w)."""
        points = self.points()
        for weight, point, target in zip(self.weights, points, self.nearest(points), strict=True):
            weight.copy_(target if share == 1 else point.lerp(target, share))

    def before_step(self) -> None:
        """Take note of the weights, and of what the user has done to them since the last step."""
        if self.replays and REPLAYED_LANDING not in self.state:
            self.state[REPLAYED_LANDING] = torch.full((), self.landed, device=self.weights[0].device)

    def survey(self, gradient_of: Callable[[Tensor], Tensor]) -> None:
        """Take note of all gradients, before any is changed."""
        if self.name == Rule.name and self.changes_gradients and self.space.joins_parameters:
            moving = [w for w in self.weights if w.grad is not None]
            self._normal_share = spheres.normal_share(moving, gradient_of) if moving else None

    def change_gradients(self, gradients: Gradients) -> None:
        """Replace entries of `gradients` by what the inner optimizer is to see. No tensor in it is changed."""
        for i, w in enumerate(self.weights):
            if w in gradients:
                gradients[w] = spheres.tangent(self.constraint.part([i]), gradients[w], self._normal_share)

    def hide(self, batch: Sequence[Tensor]) -> None:
        """Put in these weights' place what the inner optimizer is to move."""

    def show(self) -> None:
        """Undo `hide`, so that the model can be evaluated."""

    def measure(self, batch: Sequence[Tensor], gradients: Gradients) -> None:
        """Take note of the inner step that these weights took on these gradients."""

    def after_step(self) -> None:
        """Move the hidden weights toward the set, and show them."""
        self.note_landing()
        if share := self.share(self.schedule.stride):
            self.move_toward_nearest(share)

    def settle(self) -> None:
        """Show the hidden weights, in their set if they have landed. The schedule does not move."""
        if self.landed:
            self.move_toward_nearest(1.0)

    def land(self) -> None:
        """Put the shown weights in their final set."""
        self.state["landed"] = True
        self.settle()

    def keep(self) -> None:
        """Land weights that lie in the set already."""
        self.state["landed"] = True

    def recover(self) -> None:
        """Ctrl-C has cut a step short. Show weights from which the run can go on."""
        self.settle()

    def restored(self) -> None:
        """The user has loaded other values into all of the weights."""

    def blanks(self) -> Memory:
        """Everything that `memory` may come to hold, in its shape and dtype. Clone one before writing into it."""
        return {}

    def save(self) -> tuple[dict[str, Any], Memory]:
        """JSON data, and tensors."""
        figures: dict[str, Any] = {k: v.tolist() if isinstance(v, Tensor) else v for k, v in self.state.items()}
        figures["landed"] |= figures.pop(REPLAYED_LANDING, False)
        index = {w: i for i, w in enumerate(self.weights)}
        return figures | {"kind": self.name, "held": [[index[w], name] for w, name in self.memory]}, dict(self.memory)

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        """The inverse of `save`. Tensors that only another rule needs are left out."""
        blanks, held = self.blanks(), [(self.weights[i], name) for i, name in figures["held"]]
        self.memory = {key: shard(tensors[key], blanks[key]).to(blanks[key].dtype) for key in held if key in blanks}
        self.state |= {name: value for name, value in figures.items() if name not in ("kind", "held")}
