"""What every solver and problem returns."""

import html
import math
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, Any

from torch import Tensor

FIGURE_INCHES = 6.5, 3.2  # a notebook's width, and low enough to leave the result's table in view


class Status(StrEnum):
    """Why a run stopped. Each member equals its own string.

    Examples:
        >>> tp.Status.CONVERGED == "converged"
        True
    """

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

    `infeasibility` and `stationarity` belong to the returned point, and `converged` means that they meet `tol`. `bound`
    is a bound on the optimum that holds even after an early stop, or None. `history` has one list per figure, with an
    entry per iteration. What a method adds, such as `multipliers`, is in `extras` and reads as an attribute.
    `finished_by` names the method that produced `x`, which may have taken over from the one that was called.

    Examples:
        >>> result = tp.solvers.forward_backward(lambda x: (x - 3).square().sum(), tp.sets.Box(0, 1), torch.zeros(1))
        >>> result.x, result.objective, result.converged
        (tensor([1.]), 4.0, True)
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
    finished_by: str | None = None

    @property
    def converged(self) -> bool:
        """Whether the status is "converged"."""
        return self.status == Status.CONVERGED

    if not TYPE_CHECKING:  # a type checker sees only the fields that the subclasses declare, and so finds a typo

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

    def plot(self, axis: Any = None) -> Any:
        """Draw the objective and the errors against the iterations, on matplotlib axes, which it returns."""
        try:
            from matplotlib import pyplot
        except ImportError as error:
            raise ImportError("Result.plot needs matplotlib: pip install matplotlib") from error
        left = axis or pyplot.subplots(figsize=FIGURE_INCHES, layout="constrained")[1]
        right: Any = left.twinx()
        lines: list[Any] = []
        styles = {"infeasibility": "C0", "stationarity": "C1", "objective": "k--", "bound": "k:"}
        for name, style in styles.items():
            is_error = style[0] == "C"
            values = enumerate(self.history.get(name, ()), 1)
            if points := [(i, v) for i, v in values if v is not None and math.isfinite(v) and (v > 0 or not is_error)]:
                marker = "." if len(points) < 30 else ""
                lines += (left if is_error else right).plot(
                    *zip(*points, strict=True), style, marker=marker, label=name
                )
        left.set(xlabel="iteration", ylabel="error", yscale="log", title=repr(self).splitlines()[0])
        right.set(ylabel="objective")
        right.legend(handles=lines, loc="center right")
        return left

    def _repr_html_(self) -> str:
        title, *lines = map(html.escape, repr(self).splitlines())
        cells = (line.strip().rsplit(None, 1) for line in lines)
        rows = "".join(f"<tr><td>{name.strip()}</td><td>{value}</td></tr>" for name, value in cells)
        return f'<table><tr><th colspan="2">{title}</th></tr>{rows}</table>'

    def __repr__(self) -> str:
        figures = self.scalars()
        if isinstance(self.objective, Tensor):
            figures = {"mean objective": float(self.objective.detach().double().mean()), **figures}
        lines = [f"{self.status} after {self.iterations} iterations in {self.seconds:.3g} s"]
        for name, value in figures.items():
            if name not in ("status", "converged", "iterations", "seconds") and value is not None:
                digits = 2 if name in ("infeasibility", "stationarity") else 9
                lines.append(
                    f"  {name:<14} {value:.{digits}g}" if isinstance(value, float) else f"  {name:<14} {value}"
                )
        return "\n".join(lines)
