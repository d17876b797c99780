"""The one loop: stopping, history, time limit, callback and progress. A method is a generator of `Iterate`s."""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchprox._core import checks
from torchprox._core.iterate import DEADLINE, QUIET, ConvergenceWarning, TimeUp, default_tol, user_level
from torchprox._core.precision import exact_products
from torchprox._core.result import Result, Status

R = TypeVar("R", bound=Result)
Callback = Callable[[Result], Any] | None

# Default tolerances for float64 and for float32, where some hundred roundings of a gradient bound what can be met.
FINE = 1e-8, 1e-5
PENALTY_TOL = 1e-7, 1e-4  # a penalty multiplies the rounding, which costs about a digit

_REMEDIES = {
    Status.MAX_ITER: "raise max_iter or tol",
    Status.TIME_LIMIT: "raise time_limit or tol",
    Status.STALLED: "no more progress was possible; raise tol, use float64 or try another start",
    Status.INFEASIBLE: "no point nearby meets the constraints",
    Status.UNBOUNDED: "the objective improves without limit",
    Status.NONFINITE: "a value or a gradient was NaN or infinite",
    Status.INTERRUPTED: "this is the best point so far",
}


@dataclass
class Iterate:
    """A point and its figures. A method must not change `x` after yielding it."""

    x: Any
    objective: float
    infeasibility: float = 0.0
    stationarity: float = 0.0
    bound: float | None = None
    residual: float = 0.0  # a further figure that has to meet the tolerance
    excess: float | None = None  # stands for the three figures, where they have to be judged beside their rounding
    merit: float | None = None  # ranks points after an early stop, lowest first, and ahead of those that have none
    status: Status | None = None  # set when the method cannot go on
    extras: dict[str, Any] = field(default_factory=dict)
    log: dict[str, Any] = field(default_factory=dict)  # further columns of the history
    multipliers: Sequence[Tensor | None] = ()  # one for each term of the problem
    penalty: float = 0.0  # the inverse of the step at which the proxes were taken
    gap: float | None = None  # the duality gap in the units of the objective, for a check that has its own yardstick
    method: str | None = None  # that produced the point, if it is not the one that the loop is named after

    @property
    def error(self) -> float:
        """The figure that is compared with the tolerance; inf if anything is NaN."""
        figures = (self.infeasibility, self.stationarity, self.residual) if self.excess is None else (self.excess,)
        return max(figures) if math.isfinite(self.objective) and not math.isnan(sum(figures)) else math.inf

    @property
    def rank(self) -> tuple[int, float]:
        """The order among points: by `merit`, then those without one by their error, and last by infeasibility."""
        if self.merit is not None and self.merit < math.inf:
            return 0, self.merit
        return (1, self.error) if self.error < math.inf else (2, self.infeasibility)


def generator(seed: int | None) -> torch.Generator:
    """A CPU generator of our own, so that draws are the same on every device and the global RNG is untouched."""
    source = torch.Generator("cpu")
    if seed is None:
        source.seed()
        return source
    return source.manual_seed(checks.integer(seed, "seed"))


def normal(like: Tensor, source: torch.Generator) -> Tensor:
    """Standard normal numbers in the shape, dtype and device of `like`."""
    return torch.randn(like.shape, generator=source, dtype=like.dtype, device="cpu").to(like.device)


def _says_stop(answer: Any) -> bool:
    """Whether a callback returned one true boolean. Other values, such as the count from `write`, do not stop."""
    if isinstance(answer, Tensor):
        return answer.dtype == torch.bool and answer.numel() == 1 and bool(answer)
    if isinstance(answer, (np.ndarray, np.generic)):
        return answer.dtype == bool and answer.size == 1 and bool(answer)
    return answer is True


class Loop:
    """Runs a method. Its clock starts when it is made, so that a problem's set-up counts toward the time limit."""

    def __init__(
        self,
        name: str,
        tol: float | None,
        max_iter: int,
        time_limit: float | None,
        callback: Callback,
        progress: bool,
        check: bool = True,
    ) -> None:
        self.check = checks.flag(check, "check")  # whether a claim gets a second opinion
        self.name, self.max_iter = name, checks.integer(max_iter, "max_iter")
        self.tol = math.nan if tol is None else checks.number(tol, "tol")
        self.time_limit = math.inf if time_limit in (None, math.inf) else checks.number(time_limit, "time_limit")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of a Result, or None, got {callback!r}")
        self.callback, self.progress = callback, progress
        self.history: dict[str, list[Any]] = {}
        self.start = time.perf_counter()

    def default_tol(self, dtype: torch.dtype, double: float, single: float = torch.finfo(torch.float32).eps) -> None:
        """Unless the user gave a tolerance, take `double` for float64 input, and otherwise none finer than `single`."""
        if math.isnan(self.tol):
            self.tol = default_tol(dtype, double, max(double, single))

    @property
    def seconds(self) -> float:
        """The time since the loop was made."""
        return time.perf_counter() - self.start

    def expired(self) -> bool:
        """Whether the time is up. Inner solvers ask this too."""
        return self.seconds >= self.time_limit

    def _result(self, point: Iterate, status: Status, iterations: int) -> Any:
        figures = (point.infeasibility, point.stationarity, point.bound)
        progress = iterations, self.seconds, self.history
        return self.kind(
            point.x, point.objective, status, *figures, *progress, dict(point.extras), point.method or self.name
        )

    def _record(self, point: Iterate) -> None:
        row = {name: getattr(point, name) for name in ("objective", "infeasibility", "stationarity")}
        row |= {"bound": point.bound, "seconds": self.seconds, **point.log}
        earlier = len(self.history.get("seconds", ()))
        for key in {**self.history, **row}:
            if key not in self.history:
                self.history[key] = [None] * earlier
            self.history[key].append(row.get(key))

    def _verdict(self, point: Iterate, count: int) -> Status | None:
        stop = count and self.callback is not None and self.callback(self._result(point, Status.INTERRUPTED, count))
        if point.error <= self.tol and point.status in (None, Status.STALLED):
            return Status.CONVERGED
        if point.status is not None:
            return point.status
        if math.isnan(point.objective) or math.isnan(point.infeasibility + point.stationarity):
            return Status.NONFINITE
        if _says_stop(stop):
            return Status.INTERRUPTED
        if self.expired():
            return Status.TIME_LIMIT
        return Status.MAX_ITER if count >= self.max_iter else None

    def _draw(self, steps: Iterator[Iterate], abandon: bool) -> Iterate:
        """The next iterate. With `abandon`, an iterative map within the step raises `TimeUp` at the time limit."""
        token = DEADLINE.set(self.start + self.time_limit if abandon else math.inf)
        try:
            with exact_products():
                return next(steps)
        finally:
            DEADLINE.reset(token)

    def run(
        self, kind: type[R], steps: Iterable[Iterate], finish: Callable[[R], None] | None = None, x0: Any = None
    ) -> R:
        """Draw from `steps`, whose first item is the start, until one meets the tolerance or a limit is reached.

        `finish` turns the method's result into the user's, in place: it rounds, polishes or changes units.
        `x0` is returned, with no figures, if the time runs out before there is a first item.
        """
        self.kind, steps, bar = kind, iter(steps), None
        if self.progress:
            from tqdm.auto import tqdm

            bar = tqdm(desc=self.name, leave=False)
        try:
            best = self._draw(steps, x0 is not None)
        except TimeUp:
            best = Iterate(x0, math.nan, math.inf, math.inf, status=Status.TIME_LIMIT)
        point, bound, count, status = best, None, 0, None
        try:
            while True:
                bound = bound if point.bound is None else point.bound
                if math.isfinite(point.objective) and (point.rank <= best.rank or not math.isfinite(best.objective)):
                    best = point
                if (status := self._verdict(point, count)) is not None:
                    break
                point = self._draw(steps, True)
                count += 1
                self._record(point)
                if bar is not None:
                    error = f", error {point.error:.1e}" if math.isfinite(point.error) else ""
                    bar.set_postfix_str(f"objective {point.objective:.7g}{error}", refresh=False)
                    bar.update()
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
        except TimeUp:
            status = Status.TIME_LIMIT
        finally:
            if bar is not None:
                bar.close()
        final = status in (Status.CONVERGED, Status.INFEASIBLE, Status.UNBOUNDED)
        self.returned = point if final else best
        result = self._result(self.returned, status, count)
        result.bound = bound
        if finish is not None:
            finish(result)
        result.seconds = self.seconds
        if not result.converged and not QUIET.get():
            message = f"{self.name} ended as '{result.status}' after {count} iterations: {_REMEDIES[result.status]}"
            warnings.warn(message, ConvergenceWarning, stacklevel=user_level())
        return result
