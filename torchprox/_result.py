"""What every solver and problem returns."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any

from torch import Tensor


class Status(StrEnum):
    """Why a run stopped. Each member equals its own string."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    TIME_LIMIT = "time_limit"
    STALLED = "stalled"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    NONFINITE = "nonfinite"
    INTERRUPTED = "interrupted"


@dataclass(repr=False, eq=False)
class Result:
    """A point, its figures, and why the run stopped.

    `infeasibility` and `stationarity` belong to the returned point, and `converged` means that they meet `tol`.
    `bound` is a bound on the optimum that holds even after an early stop, or None. `history` has one list per figure,
    with an entry per iteration. What a method adds, such as `multipliers`, is in `extras` and reads as an attribute.
    """

    x: Any
    objective: Any
    status: Status
    infeasibility: float
    stationarity: float
    bound: float | None
    iterations: int
    seconds: float
    history: dict[str, list[Any]]
    extras: dict[str, Any] = field(default_factory=dict)

    @property
    def converged(self) -> bool:
        """Whether the status is "converged"."""
        return self.status == Status.CONVERGED

    def __getattr__(self, name: str) -> Any:
        extras = vars(self).get("extras", {})
        if name not in extras:
            raise AttributeError(f"this Result has no {name!r}; its extras are {sorted(extras)}")
        return extras[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self.extras]

    def scalars(self) -> dict[str, Any]:
        """The fields and extras that are single numbers, strings or None."""
        fields = {**vars(self), "status": str(self.status), "converged": self.converged, **self.extras}
        kept = {k: v for k, v in fields.items() if v is None or isinstance(v, (str, int, float))}
        return {k: float(v) if isinstance(v, float) else v for k, v in kept.items()}  # NumPy's floats become plain

    def __repr__(self) -> str:
        figures = self.scalars()
        if isinstance(self.objective, Tensor):
            figures = {"mean objective": float(self.objective.double().mean()), **figures}
        lines = [f"{self.status} after {self.iterations} iterations in {self.seconds:.3g} s"]
        for name, value in figures.items():
            if name not in ("status", "converged", "iterations", "seconds") and value is not None:
                digits = 2 if name in ("infeasibility", "stationarity") else 9
                lines.append(f"  {name:<15}{value:.{digits}g}" if isinstance(value, float) else f"  {name:<15}{value}")
        return "\n".join(lines)
