"""Whether a matrix is a table whose columns have units of their own, and so is better fitted in standard scores."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchprox.problems._completion.observed import Observed

FEWEST = 6  # entries that most columns need, for their means and spreads to be known
TALL, UNEVEN = 3, 4.0  # rows for each column, or a ratio of two spreads, from which a matrix may be a table
TRIAL_ENTRIES, HELD_OUT = 20_000, 0.15  # about so many take part in the trial, of which this share is hidden from it
CLEARLY = 0.9  # of the error without them, under which standard scores are taken
EXACT = 1e-4  # of a column's variance, an error that leaves them nothing to gain

Fit = Callable[[Observed, bool], Callable[[Tensor, Tensor], Tensor]]
"""Entries, and whether to take standard scores ↦ the predictions of a short run."""


def means_and_spreads(seen: Observed) -> tuple[Tensor, Tensor]:
    """Of each column. One without any spread gets a tiny one, so that it is predicted by its mean."""
    _, columns, values = seen.entries()
    counts, zeros = seen.by_column.indptr.diff().clamp(min=1), values.new_zeros(seen.shape[1])
    means = zeros.index_add(0, columns, values) / counts
    spreads = (zeros.index_add(0, columns, (values - means[columns]).square()) / counts).sqrt()
    return means, spreads.maximum(math.sqrt(torch.finfo(seen.dtype).eps) * means.abs().where(means != 0, 1.0))


def is_a_table(seen: Observed, fit: Fit, source: torch.Generator) -> bool:
    """Both ways are tried on some of the rows, and judged on hidden entries by each column's own spread."""
    counts, (height, width) = seen.by_column.indptr.diff(), seen.shape
    if float(counts.double().quantile(HELD_OUT)) < FEWEST or width * FEWEST > TRIAL_ENTRIES:
        return False
    spreads = means_and_spreads(seen)[1]
    if height < TALL * width and spreads.max() < UNEVEN * spreads[counts >= FEWEST].min():
        return False
    rows, columns, values = seen.entries()
    by_row, by_entry = (
        torch.rand(size, generator=source, device="cpu").to(rows.device) for size in (height, len(rows))
    )
    is_taken = by_row[rows] < TRIAL_ENTRIES / seen.count
    hidden, shown = is_taken & (by_entry < HELD_OUT), is_taken & (by_entry >= HELD_OUT)
    if not (hidden.any() and shown.any()):
        return False
    places = torch.zeros_like(rows).masked_scatter(is_taken, rows[is_taken].unique(return_inverse=True)[1])
    part = Observed(
        (places[shown], columns[shown], values[shown]), (max(int(places.max()) + 1, min(height, width)), width)
    )
    guesses = (fit(part, scored)(places[hidden], columns[hidden]) for scored in (False, True))
    plain, scored = (float(((own - values[hidden]) / spreads[columns[hidden]]).square().mean()) for own in guesses)
    return plain > EXACT and scored < CLEARLY * plain
