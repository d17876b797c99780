"""The problems that a linear program is solved through: of unit size, with far limits set aside and penalties capped.

An interior-point method loses as many digits as its data spans. But a limit that does not bind can be left out, and a
variable that a lower penalty already holds at its bound stays there under a higher one. The answer is judged on the
user's problem. If it fails there, the next stage takes in the next tier of limits or of costs.
"""

import torch
from torch import Tensor

from torchprox.linalg._equilibration import columns_of
from torchprox.linalg._maps import as_map
from torchprox.problems._lp.data import Program
from torchprox.problems._verdict import ends_of, finite, limit_thresholds, next_tier, thresholds, within_reach

SNAP = 1e-8  # the distance from its bound, in a problem of unit size, within which a variable is put on it


class Stage:
    """min costᵀv subject to Mv = b and low ≤ v ≤ high. v is x, then the slacks of the rows that are no equations.

    With `whole`, it starts at the last stage, in which nothing is set aside.
    """

    def __init__(self, program: Program, whole: bool = False) -> None:
        from scipy import sparse

        self.program, limits = program, program.limits
        n, device = len(program.c), program.c.device
        self.loose = (limits.row_lower != limits.row_upper).nonzero()[:, 0]
        scaled = columns_of(limits.A.scaled(limits.rows), torch.arange(n, device=device), limits.columns)
        slacks = -sparse.eye_array(len(limits.rows), format="csc")[:, self.loose.cpu().numpy()]
        if scaled.dense is None:
            self.matrix = as_map(sparse.hstack([scaled.sparse, slacks]), device=device)
        else:
            self.matrix = as_map(torch.cat([scaled.dense, torch.from_numpy(slacks.toarray()).to(device)], 1))
        self.cheap_ends = ends_of(program.c, limits.lower, limits.upper)
        self.reaches, self.caps = (
            limit_thresholds(*limits.scaled_limits()),
            thresholds((program.c * limits.columns).abs()),
        )
        self.holding = False  # whether the capped variables are fixed at their bounds
        if whole:
            self.reaches, self.caps = self.reaches[-1:], self.caps[-1:]
        self._build()

    def _build(self) -> None:
        limits, n = self.program.limits, len(self.program.c)
        low, high = within_reach(*limits.scaled_limits(), self.reaches[0])
        self.row_limits = low[n:], high[n:]
        costs = self.program.c * limits.columns
        self.capped = (costs.abs() > self.caps[0]) & ends_of(costs, low[:n], high[:n]).isfinite()
        costs = costs.where(~self.capped, costs.sign() * self.caps[0])
        if self.holding:
            low[:n], high[:n] = (own[:n].where(~self.capped, self.cheap_ends / limits.columns) for own in (low, high))

        # Parts that share no row have the same solution whatever the scale of each one's limits and costs.
        self.lengths = self._typical(finite(low).abs().maximum(finite(high).abs()))
        self.prices = limits.largest_linked(torch.cat([costs, 0 * limits.rows]))
        low, high, costs = low / self.lengths, high / self.lengths, finite(costs / self.prices[:n])
        self.b = low[n:].index_fill(0, self.loose, 0.0)
        self.low, self.high = (torch.cat([own[:n], own[n:][self.loose]]) for own in (low, high))
        self.cost = torch.cat([costs, costs.new_zeros(len(self.loose))])

    def _typical(self, sizes: Tensor) -> Tensor:
        """The geometric mean of the sizes in each part, or the smallest limit where it has none."""
        (count, labels), known = self.program.limits.parts, sizes > 0
        logs, counts = (sizes.new_zeros(count).index_add(0, labels, v) for v in (finite(sizes.log()), known.to(sizes)))
        return (logs / counts).exp().where(counts > 0, self.program.limits.unit)[labels]

    def direction(self, v: Tensor) -> Tensor:
        """A vector like v in the user's units."""
        n = len(self.program.c)
        return v[:n] * self.program.limits.columns * self.lengths[:n]

    def point(self, v: Tensor) -> Tensor:
        """The user's x. A variable whose penalty was capped is put on its bound, where it costs nothing."""
        x = self.direction(v).clamp(self.program.limits.lower, self.program.limits.upper)
        return x.where(~self.capped, self.cheap_ends)

    def snapped(self, x: Tensor) -> Tensor:
        """With each variable that is all but on its cheaper bound put there. A high cost would show the difference."""
        return x.where((x - self.cheap_ends).abs() > SNAP * self.direction(torch.ones_like(x)), self.cheap_ends)

    def multipliers(self, y: Tensor, of_a_ray: bool = False) -> Tensor:
        """Those of the user's rows. A row that is set aside has none."""
        n = len(self.program.c)
        y = y.where(ends_of(y, *self.row_limits).isfinite(), 0.0) * self.program.limits.rows
        return y / self.lengths[n:] if of_a_ray else y * self.prices[n:]

    def advance(self, v: Tensor, is_ray: bool) -> bool:
        """Move on from a stage that ended at v. False if there is no other."""
        limits, x = self.program.limits, self.direction(v)
        values = torch.cat([x / limits.columns, limits.rows * (limits.A @ x)])
        met_a_limit = is_ray or self.holding or bool((values.abs() > self.reaches[0]).any())
        # A ray that passes through a capped variable may hide one that does not.
        self.holding = is_ray and not self.holding and bool(self.capped.any())
        if self.holding:
            self._build()
            return True
        if not next_tier(self.reaches, self.caps, met_a_limit):
            return False
        self._build()
        return True
