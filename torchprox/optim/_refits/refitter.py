"""The model's latest inputs, and the refits on them."""

import math
import warnings
from collections import deque
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core.iterate import has_values, user_level
from torchprox._weights.capture.batches import tensors_in
from torchprox._weights.capture.mover import DeviceMover
from torchprox._weights.constraint import WeightConstraint
from torchprox._weights.layers import listing
from torchprox._weights.shards import is_sharded, local, total
from torchprox._weights.team import ALONE, Team, has_many_ranks, mesh_team
from torchprox.compress._one_shot.run import Compression
from torchprox.compress._one_shot.targets import Targets, readers_of
from torchprox.optim._refits.listener import Listener, ModuleCall
from torchprox.optim._refits.replay import Replay, RowCount, is_usable

# More rows than this gain a fit little. The limits bound the time of a refit, and the memory on the host.
ROWS_PER_INPUT, LEAST_ROWS = 16, 4096
MOST_BATCHES, MOST_BYTES = 32, 1 << 30

NO_TEAM = "neither DDP, FSDP2 nor group= says which ranks train these weights"
NOT_CALLED = "the loss does not call the layers of these weights"
ROUTED = "the ranks may call different experts, whose shards they could not gather together"


def _are_finite(weights: Sequence[Tensor]) -> bool:
    """Reading this also waits for the copies of the inputs to arrive on the host."""
    return bool(total((local(w).isfinite().logical_not().sum() for w in weights), weights) == 0)


class Refitter:
    """Listens during the `window` of steps before each refit, and during the first, for an early landing.

    No input goes into a checkpoint. `obstacles` has the reason why a constraint cannot be refitted.
    """

    def __init__(self, model: nn.Module | None, calibration: list[Any] | None, group: Any) -> None:
        self.listener, self.calibration, self.group = Listener(model), calibration, group
        self.window: int | None = None
        self.wanted = MOST_BATCHES
        self.obstacles: dict[WeightConstraint, str] = {}
        self._tried: set[WeightConstraint] = set()
        self._steps: deque[list[list[ModuleCall]]] = deque()  # the batches of each of the latest steps
        self._is_listening, self._team = False, ALONE

    def anew(self) -> "Refitter":
        """One for other tensors of the same model."""
        self.listener.stop()
        return Refitter(self.listener.model, self.calibration, self.group)

    def is_ready(self, constraint: WeightConstraint, steps: int) -> bool:
        """Whether a refit has the inputs of so many steps."""
        return constraint in self._tried and (self.calibration is not None or len(self._steps) >= steps)

    def forget(self) -> None:
        """Drop the inputs, which are those of another point of the run."""
        self._steps.clear()

    def listen(self, constraints: Sequence[WeightConstraint], is_in_window: bool) -> None:
        """Get ready for the next step, in which these constraints are to be refitted some time."""
        is_new = any(constraint not in self._tried for constraint in constraints)
        if is_new:
            for c in constraints:
                self.listener.weights |= {w: site.layer for w, site in zip(c.weights, c.sites, strict=True)}
                self.listener.weights |= {w: self.listener.weights.get(w) for w in readers_of(c)}
            self.listener.roots = {}
        self._is_listening = is_new or (bool(constraints) and is_in_window and self.calibration is None)
        if self._is_listening:
            self.listener.start(may_search=is_new)
        else:
            self.listener.stop()

    def _replay(self) -> Replay:
        listener = self.listener
        others = [layer for w, layer in listener.weights.items() if layer is not None and w not in listener.covered]
        return Replay(listener.roots, dict.fromkeys(others))

    def _batches_of(self, calls: list[ModuleCall]) -> list[list[ModuleCall]]:
        """Each call of a whole model is a batch. Calls of its parts make one together."""
        return [[call] for call in calls][-MOST_BATCHES:] if len(self.listener.roots) == 1 else [calls]

    def _given_batches(self) -> list[list[ModuleCall]]:
        if len(self.listener.roots) != 1:
            raise ValueError("the loss calls several parts of the model, so calibration needs model= as well")
        (root,), batches = self.listener.roots, []
        device = local(next(root.parameters())).device
        for batch in self.calibration or ():
            args, kwargs = (
                ((), dict(batch)) if hasattr(batch, "keys") else ((batch,) if torch.is_tensor(batch) else batch, {})
            )
            batches.append([ModuleCall(root, tuple(args), kwargs, [device] * len(tensors_in(batch)), None)])
        return batches

    def _find_team(self, weights: list[Tensor], or_all: bool) -> Team | None:
        if is_sharded(weights[0]):
            return mesh_team(weights)
        if not has_many_ranks():
            return ALONE
        wrapper = self.listener.wrapper
        group = self.group or (wrapper and wrapper.process_group) or (or_all and torch.distributed.group.WORLD)
        return Team([group], weights[0].device) if group else None

    def _on_any_rank(self, is_so: bool) -> bool:
        return bool(self._team.total(torch.tensor(int(is_so), device="cpu")))

    def hear(self, constraints: Sequence[WeightConstraint], is_forced: bool) -> None:
        """Keep the inputs of the step just taken. The first ones are tried, so that a failure shows at once."""
        if not self._is_listening:
            return
        calls, self._is_listening = self.listener.stop(), False
        new = [constraint for constraint in constraints if constraint not in self._tried]
        if new:
            self._try(new, calls, is_forced)
        elif self._on_any_rank(not calls):
            self.listener.go_eager()  # the model has been compiled since
            return
        if calls and self.calibration is None and self._tried.issuperset(constraints):
            self._steps.append(self._batches_of(calls))
            while len(self._steps) > (self.window or 1):
                self._steps.popleft()

    def _refuse(self, constraints: Sequence[WeightConstraint], reason: str) -> None:
        self.obstacles |= dict.fromkeys(constraints, reason)
        self._tried.update(constraints)

    def _try(self, constraints: list[WeightConstraint], calls: list[ModuleCall], is_forced: bool) -> None:
        weights = [w for constraint in constraints for w in constraint.weights]
        if not all(map(has_values, weights)):
            return
        if (team := self._find_team(weights, is_forced)) is not None:
            self._team = team
        heard = {w for call in calls for w in self.listener.roots[call.module]}
        is_hidden = self._on_any_rank(any(w.grad is not None and w not in heard for w in weights))
        is_given = self.calibration is not None and bool(self.listener.roots)
        if is_hidden and not is_given and self.listener.go_eager():
            return
        if self._on_any_rank(not (calls or is_given)):
            return self._refuse(constraints if is_hidden else [], NOT_CALLED)
        if team is None:
            return self._refuse(constraints, NO_TEAM)
        if not _are_finite(weights):
            return
        replay, batches = self._replay(), self._given_batches() if is_given else self._batches_of(calls)
        if is_sharded(weights[0]) and any(".experts.0" in name for name, _ in replay.named_modules()):
            return self._refuse(constraints, ROUTED)
        self._steps.clear()
        self._count_rows(constraints, replay, batches)

    def _count_rows(self, constraints: list[WeightConstraint], replay: Replay, batches: list[list[ModuleCall]]) -> None:
        batch, failure = replay.batch(batches[0]), None
        with replay.undisturbed():
            try:
                count = RowCount(replay, self.listener.weights, batch)
            except Exception as error:  # the model's code may fail in any way
                if self.calibration is not None:
                    raise
                failure = error
            if self._on_any_rank(failure is not None):
                return self._refuse([] if self.listener.go_deeper() else constraints, f"a replay raised {failure!r}")
            for constraint in constraints:
                self._check_reach(constraint, replay, count)
        size = sum(t.numel() * t.element_size() for t in tensors_in(batch))
        wanted = min(
            count.batches_for(ROWS_PER_INPUT / self._team.size, LEAST_ROWS), MOST_BATCHES, MOST_BYTES // max(size, 1)
        )
        figures = torch.tensor([max(wanted, 1), len(batches)], device="cpu")
        wanted, in_a_step = self._team.first(figures).tolist()
        if self.window is None:  # a resumed run keeps its own
            self.wanted, self.window = wanted, math.ceil(wanted / in_a_step)

    def _check_reach(self, constraint: WeightConstraint, replay: Replay, count: RowCount) -> None:
        try:
            targets = Targets(replay, [constraint], count.mover)
        except ValueError as error:
            return self._refuse([constraint], str(error))
        if not self._on_any_rank(any(w in count.rows for w in targets)):
            return self._refuse([constraint], NOT_CALLED)
        self._tried.add(constraint)
        if missed := [target.name for w, target in targets.items() if w not in count.rows and w.grad is not None]:
            message = f"the loss does not call the layers of {listing(missed)}, so only the weights' sizes count there"
            warnings.warn(message, stacklevel=user_level())

    def refit(self, constraints: list[WeightConstraint], free: set[Tensor], steps: int, is_last: bool) -> bool:
        """`one_shot` on the inputs of the latest steps. Of the biases, only the `free` ones change.

        Returns False, with nothing changed, if the weights or all of the inputs hold NaN.
        """
        if not _are_finite([w for constraint in constraints for w in constraint.weights]):
            return False
        replay, team = self._replay(), self._team
        heard = [batch for step in list(self._steps)[-steps:] for batch in step][-self.wanted :]
        batches = list(
            filter(is_usable, map(replay.batch, heard if self.calibration is None else self._given_batches()))
        )
        counts = torch.zeros(team.size, dtype=torch.int64, device="cpu")
        counts[team.rank] = len(batches)
        if not (fewest := int(team.total(counts).min())):  # shards are gathered for each batch, by all ranks at once
            return False
        with replay.undisturbed():
            mover = DeviceMover(replay, None)
            targets = Targets(replay, constraints, mover, free)
            run = Compression(replay, targets, batches[-fewest:], mover, team)
            run.fit_all(run.choose_candidate() if is_last else 0)
        return True
