"""What `one_shot` did to each layer."""

from typing import Any

from torchprox._core.table import table


class Report(list[dict[str, Any]]):
    """A row for each weight, in the order of fitting. It prints as a table.

    A row has the `name`, the `shape`, the number of calibration `rows`, the `density` of nonzeros, and the `error`: the
    distance of the layer's outputs from the dense model's, relative to their size. That includes what earlier layers
    have lost and this one could not make up for. A layer that was never called has no rows and no error.

    Args:
        rows: The rows.
        untouched: The share of the model's parameters that no set was on. It is printed last.

    Examples:
        >>> tp.compress.Report([{"name": "fc", "shape": (2, 4), "rows": 64, "density": 0.5, "error": 0.1}])
        layer  shape  rows  density  error
        fc     2×4    64    50.0%    0.1
    """

    untouched: float | None = None

    def __init__(self, rows: Any = (), untouched: float | None = None) -> None:
        super().__init__(rows)
        self.untouched = untouched

    def __repr__(self) -> str:
        lines = [("layer", "shape", "rows", "density", "error")]
        for row in self:
            error = "never called" if row["error"] is None else f"{row['error']:.3g}"
            lines.append(
                (row["name"], "×".join(map(str, row["shape"])), str(row["rows"]), f"{row['density']:.1%}", error)
            )
        if self.untouched is None:
            return table(lines)
        return f"{table(lines)}\n{self.untouched:.1%} of the model's parameters were left untouched"
