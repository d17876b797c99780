"""The schedule of a run, and the plainest way to follow it: step, then move a share of the way to the set."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from torchprox._core.branchless import at_most, select
from torchprox._core.iterate import has_values
from torchprox._core.points import promote
from torchprox._parameters.batches import Lazy
from torchprox._parameters.constraint import Constraint
from torchprox._parameters.saliency import Memory
from torchprox._parameters.shards import shard
from torchprox.optim._curvature.recorder import Recorder

Gradients = dict[Tensor, Tensor]

LONGEST_STRIDE = 10  # steps between two choices of a support; more lets the choice go stale
FEWEST_STRIDES = 15  # a short run still gets this many choices


@dataclass
class Schedule:
    """Where a run stands, and the keywords of `ProximalDistance` that shape it. None leaves one to each scheme."""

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
    def stride(self) -> int:
        """Steps between two costly choices."""
        return self.refresh or min(LONGEST_STRIDE, max(1, self.total_steps // FEWEST_STRIDES))


@dataclass
class Run:
    """What all schemes of one optimizer share."""

    schedule: Schedule
    optimizer: Optimizer
    recorder: Recorder = field(default_factory=Recorder)
    constrained: set[Tensor] = field(default_factory=set)
    supported: set[Tensor] = field(default_factory=set)  # the weights that have a support and a grid
    edited: set[Tensor] = field(default_factory=set)  # the weights that torch saw change in place since the last step


class Scheme:
    """Takes the weights of one constraint into their set: w ← w + share (P(w) − w) after each step.

    That alone is right only where the set and the optimizer both treat each entry apart. The subclasses serve the
    rest. A step calls `open` and `survey`. For each batch of the weights it then calls `change_gradients`, `hide`,
    `mark`, the inner optimizer and `measure`, and at the end `advance`.
    `memory` holds the tensors that outlast a step, by parameter and name.

    A scheme is one method. One that only brings the weights to their set has a `successor`, which keeps them there.

    A scheme that `replays` launches the same kernels on the same memory at every step, so that a CUDA graph can repeat
    one step for the whole run. The figures of its schedule are then tensors.
    """

    name = "projection"
    first_share = 0.03
    wants_reach = False
    can_replay = False  # whether it can follow the schedule on the device
    is_steady = True  # whether all steps after its landing are alike, and keep their state in place
    default_anneal, default_land = 0.7, 0.8

    def __init__(self, constraint: Constraint, run: Run, overlaps: bool) -> None:
        self.constraint, self.weights, self.space = constraint, constraint.weights, constraint.space
        self.run, self.schedule, self.optimizer, self.overlaps = run, run.schedule, run.optimizer, overlaps
        self.memory: Memory = {}
        self.landed = False
        self.successor: Scheme | None = None

    def start(self) -> None:
        """Take charge of the weights."""

    def stop(self) -> None:
        """Undo `start`, when another scheme takes over."""

    @property
    def replays(self) -> bool:
        """Whether it follows the schedule on the device."""
        return self.schedule.clock is not None and self.can_replay

    @property
    def now(self) -> Any:
        """The number of steps taken."""
        return self.schedule.clock if self.replays else self.schedule.steps

    @property
    def latest_land(self) -> float:
        """A limit on `default_land`."""
        return 1.0

    @property
    def landing(self) -> int:
        """The step from which the weights lie in the set."""
        schedule = self.schedule
        at_once = schedule.pull is None and (self.space.convex or self.space.moves_freely)
        default = 0.0 if at_once else min(self.default_land, self.latest_land)
        return max(1, round((default if schedule.land is None else schedule.land) * schedule.total_steps))

    @property
    def should_land(self) -> Any:
        """Whether the schedule has come to the landing."""
        return self.landed or self.schedule.landed or self.now >= self.landing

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

    def pull(self, share: float) -> None:
        """w ← w + share (P(w) − w)."""
        points = self.points()
        for weight, point, target in zip(self.weights, points, self.nearest(points), strict=True):
            weight.copy_(target if share == 1 else point.lerp(target, share))

    @property
    def changes_gradients(self) -> bool:
        """Whether `change_gradients` needs the gradients."""
        return False

    @property
    def surveys(self) -> bool:
        """Whether `survey` needs them too."""
        return False

    @property
    def marks(self) -> bool:
        """Whether `mark` copies weights, though `change_gradients` copies nothing."""
        return False

    def note_reach(self, reach: float) -> None:
        """Take note of how far the run can move its weights, by its latest step. See `Reach`."""

    def restored(self) -> None:
        """The user has loaded other values into all of the weights."""

    def open(self) -> None:
        """Take note of the weights before a step, and of what the user has done to them since the last."""

    def hide(self, batch: Sequence[Tensor]) -> None:
        """Put in these weights' place what the inner optimizer is to move."""

    def show(self) -> None:
        """Undo `hide`, so that the model can be evaluated."""

    def survey(self, gradients: Gradients) -> None:
        """Take note of one batch of the gradients, before any is changed. They come in the weights' own dtypes."""

    def mark(self, batch: Sequence[Tensor]) -> None:
        """Take note of these hidden weights before their inner step."""

    def change_gradients(self, gradients: Gradients) -> None:
        """Replace entries of `gradients` by what the inner optimizer is to see. No tensor in it is changed."""

    def measure(self, batch: Sequence[Tensor], gradients: Gradients) -> None:
        """Take note of the inner step that these weights took on these gradients."""

    def advance(self) -> None:
        """Move the hidden weights toward the set, and show them."""
        self.landed = self.should_land
        if share := self.share(self.schedule.stride):
            self.pull(share)

    def settle(self) -> None:
        """Show the hidden weights, in their set if they have landed. The schedule does not move."""
        if self.landed:
            self.pull(1.0)

    def land(self) -> None:
        """Put the shown weights in their final set."""
        self.landed = True
        self.pull(1.0)

    def keep(self) -> None:
        """Land weights that lie in the set already."""
        self.landed = True

    def blanks(self) -> Memory:
        """Everything that `memory` may come to hold, in its shape and dtype. Clone one before writing into it."""
        return {}

    def save(self) -> tuple[dict[str, Any], Memory]:
        """JSON data, and tensors."""
        index = {w: i for i, w in enumerate(self.weights)}
        return {"landed": self.landed, "held": [[index[w], name] for w, name in self.memory]}, dict(self.memory)

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        """The inverse of `save`. What another kind of scheme saved is left out."""
        blanks, held = self.blanks(), [(self.weights[i], name) for i, name in figures["held"]]
        self.memory = {key: shard(tensors[key], blanks[key]).to(blanks[key].dtype) for key in held if key in blanks}
        self.landed = figures["landed"]
