"""One constraint over the course of a run: which method serves it, and when that changes."""

from typing import Any

from torch import Tensor

from torchprox._core.iterate import has_values
from torchprox._parameters.constraint import Constraint
from torchprox._parameters.saliency import Memory
from torchprox._parameters.shards import nonzeros
from torchprox._parameters.team import team_of
from torchprox.optim._curvature.plan import Plan, plan_for
from torchprox.optim._schemes.base import Run, Scheme
from torchprox.optim._schemes.choice import schemes_for
from torchprox.optim._schemes.reach import Reach, long_reach
from torchprox.optim._schemes.rising import SupportShrinkage

HYSTERESIS = 3.0  # the reach has to fall by this factor before the choice is taken back


class Pair:
    """`scheme` brings the weights to their set. Those that started in it are `inside`, and `keeper` holds them there.

    `method` is the name of the scheme, or after the landing of the one that made it.
    """

    def __init__(self, constraint: Constraint, run: Run, overlaps: bool) -> None:
        self.constraint, self.run, self.overlaps = constraint, run, overlaps
        self.kinds = schemes_for(constraint, run, overlaps)
        self.home = next(iter(self.kinds))
        if run.schedule.method != "curvature" and run.schedule.method in self.kinds:
            self.kinds.pop("curvature", None)  # so that its sums need no place in a checkpoint
        self.inside: list[int] = []
        self.keeper: Scheme | None = None
        self.scheme: Scheme | None = None
        self.method, self.begun, self.decided = self.home, False, False
        self.has_team = True
        self.reach = Reach(constraint, run, overlaps)

    @property
    def schemes(self) -> list[Scheme]:
        return [scheme for scheme in (self.keeper, self.scheme) if scheme is not None]

    def plans(self) -> dict[Tensor, Plan]:
        """What the method "curvature" would keep for each weight."""
        kind: Any = self.kinds.get("curvature")
        sites = zip(self.constraint.weights, self.constraint.sites, strict=True) if kind else ()
        return {w: plan_for(w, site, kind.mixes_outputs) for w, site in sites if not site.is_bias}

    def method_of(self, w: Tensor) -> str:
        """The method in use for one of the weights."""
        return self.home if self.keeper is not None and any(w is own for own in self.keeper.weights) else self.method

    def _short_and_long(self) -> tuple[str, str]:
        """The methods for a run of short steps and for one of long steps."""
        schedule = self.run.schedule
        if schedule.method in self.kinds:
            return schedule.method, schedule.method
        if schedule.pull is not None:
            return self.home, self.home
        if schedule.capturable:  # a replayed step cannot change its method
            fixed = "latent" if "latent" in self.kinds and self.kinds["latent"].can_replay else self.home
            return fixed, fixed
        # Without a team, ranks would gather different statistics, and their weights would drift apart.
        short = "curvature" if "curvature" in self.kinds and schedule.metric and self.has_team else self.home
        if short == "mask" and self.kinds.get("latent") is SupportShrinkage:
            return short, short  # bare tensors often have an exact gradient, under which a mask settles sooner
        return short, "latent" if "latent" in self.kinds else short

    def _replace(self, scheme: Scheme | None) -> None:
        if self.scheme is not None:
            self.scheme.stop()
        self.scheme = scheme
        if scheme is not None:
            scheme.start()

    def _use(self, kind: str) -> None:
        """Give the weights that are not `inside` to a new scheme."""
        outside = [i for i in range(len(self.constraint.weights)) if i not in self.inside]
        self._replace(self.kinds[kind](self.constraint.part(outside), self.run, self.overlaps) if outside else None)
        self.method = kind

    def _hold(self, inside: list[int]) -> None:
        self.inside, self.keeper = inside, None
        if inside:
            self.keeper = self.kinds[self.home](self.constraint.part(inside), self.run, self.overlaps)

    def start(self) -> None:
        """Begin with the method for short steps, whose hooks have to be in place before the first batch."""
        self._use(self._short_and_long()[0])

    def stop(self) -> None:
        """Take the hooks off."""
        self._replace(None)

    def _started_inside(self) -> list[int]:
        """The weights that lie in their set. One that is all zeros does not count, as it has nothing to keep."""
        constraint, space = self.constraint, self.constraint.space
        comes_gradually = not (space.convex or space.moves_freely or self.run.schedule.paper)
        if not comes_gradually or not all(map(has_values, constraint.weights)):
            return []
        indices = range(len(constraint.weights))
        found: list[int] = []
        for together in [list(indices)] if space.joins_parameters else [[i] for i in indices]:
            part = constraint.part(together)
            matrices = [w for w in part.weights if w.ndim > 1] or part.weights
            if all(nonzeros([w]) for w in matrices) and part.holds():
                found += together
        return found

    def find_team(self) -> None:
        """Find the ranks that share the weights. A wrapper such as DDP may have come after the optimizer."""
        teams, first = self.run.recorder.teams, self.constraint.weights[0]
        if "curvature" not in self.kinds or not self.has_team or all(w in teams for w in self.constraint.weights):
            return
        if (team := team_of(first, or_all=self.run.schedule.method == "curvature")) is not None:
            return teams.update(dict.fromkeys(self.constraint.weights, team))
        self.has_team = False
        if self.scheme is not None and self.scheme.name == "curvature":
            self._use(self.home)

    def begin(self) -> None:
        """Look at the weights before the first step, and not earlier, since the user may still load others."""
        self.begun = True
        if self.scheme is not None and not self.scheme.landed:
            inside = self._started_inside()
            if inside:
                self._hold(inside)
                self.keeper.keep()  # type: ignore[union-attr]
                if len(inside) == len(self.constraint.weights):
                    self.stop()
                else:
                    self._use(self.method)

    @property
    def _is_open(self) -> bool:
        """Whether the method may still change."""
        short, long = self._short_and_long()
        return short != long and not self.decided and self.scheme is not None and not self.scheme.landed

    @property
    def measures(self) -> bool:
        """Whether the next step's length is wanted."""
        return self.reach.marks and self.scheme is not None and (self.scheme.wants_reach or self._is_open)

    def follow(self) -> None:
        """After a step or a landing: hand over to a successor, or change the method if the reach says so."""
        reach = self.reach.read()
        if self.scheme is not None:
            successor = self.scheme.successor
            if successor is not None:
                self._replace(successor)
                self.decided = True
                self.method = self.method if successor.landed else successor.name
        if reach is not None and self._is_open:
            self._reconsider(reach)
        if reach is not None and self.scheme is not None:
            self.scheme.note_reach(reach)

    def _reconsider(self, reach: float) -> None:
        short, long = self._short_and_long()
        threshold = long_reach(self.constraint.space, short)
        if self.method != long and reach > threshold:
            self._use(long)
        elif self.method != short and reach < threshold / HYSTERESIS:
            self._use(short)

    def blanks(self) -> Memory:
        """Everything that any of its schemes may hold."""
        found: Memory = {}
        for kind in self.kinds.values():
            found |= kind(self.constraint, self.run, self.overlaps).blanks()
        return found

    def save(self) -> tuple[dict[str, Any], Memory]:
        """JSON data, and tensors."""
        figures: dict[str, Any] = {"method": self.method, "begun": self.begun, "decided": self.decided}
        size = None if self.reach.size is None else float(self.reach.size)
        figures |= {"inside": self.inside, "size": size, "has_team": self.has_team}
        tensors: Memory = {}
        for role, scheme in (("keeper", self.keeper), ("scheme", self.scheme)):
            if scheme is not None:
                own, held = scheme.save()
                figures[role] = {"kind": scheme.name} | own
                tensors |= held
        return figures, tensors

    def load(self, figures: dict[str, Any], tensors: Memory) -> None:
        """The inverse of `save`. A method that the present keywords rule out starts again from the weights."""
        self._hold(figures["inside"])
        if self.keeper is not None:
            self.keeper.load(figures["keeper"], tensors)
        self.begun, self.decided, self.reach.size = figures["begun"], figures["decided"], figures["size"]
        saved = figures.get("scheme", {"kind": self.home, "landed": True})
        self.has_team = figures["has_team"]
        allowed, schedule = self._short_and_long(), self.run.schedule
        is_forced = schedule.method in self.kinds or schedule.pull is not None
        goes_on = saved["landed"] or saved["kind"] in allowed or (self.decided and not is_forced)
        if goes_on and saved["kind"] in self.kinds:
            self._use(saved["kind"])
            self.method = figures["method"]
            if self.scheme is not None:
                self.scheme.load(saved, tensors)
        elif saved["landed"]:
            self._use(self.home)
            self.scheme.load(saved | {"held": []}, {})  # type: ignore[union-attr]
        else:
            self._use(allowed[0])
