"""The steps of one call of `one_shot`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchprox._core.precision import full_precision
from torchprox._weights.capture.batches import tensors_in
from torchprox._weights.capture.mover import DeviceMover
from torchprox._weights.capture.trace import trace
from torchprox._weights.fitting import Fitted, fit, may_equilibrate
from torchprox._weights.offload import assign
from torchprox._weights.record import Record, remember
from torchprox._weights.sensitivity import output_factors
from torchprox._weights.statistics import Cutting
from torchprox._weights.team import Team
from torchprox.compress._one_shot.budgets import Division, divisible
from torchprox.compress._one_shot.calibration import Calibration
from torchprox.compress._one_shot.moments import Moments
from torchprox.compress._one_shot.search import best_candidate, is_small
from torchprox.compress._one_shot.survey import survey
from torchprox.compress._one_shot.targets import Target, Targets
from torchprox.compress._one_shot.unit_choice import UnitChoice


class Compression:
    """Making it traces the model and surveys it, and changes nothing. The model has to be `watched`."""

    def __init__(self, model: nn.Module, targets: Targets, batches: list[Any], mover: DeviceMover, team: Team) -> None:
        self.model, self.targets, self.batches, self.mover, self.team = model, targets, batches, mover, team
        self.before_change: Callable[[Tensor], None] = lambda tensor: None
        self.flow = trace(model, targets, batches[0], mover)
        surveyed = {weight: targets[weight] for weight in targets.readers}
        surveyed |= {w: targets[w] for c in targets.shared if divisible(c) for w in c.weights}
        self.statistics = survey(model, surveyed, batches, mover, team) if surveyed else {}
        self.own_terms = {target: [list(terms) for terms in target.terms] for target in targets.values()}
        self.divisions = []
        for constraint in targets.shared:
            with full_precision(mover.values(constraint.weights[0])):
                self.divisions.append(Division(constraint, targets, self.statistics, mover))
        for division in self.divisions:
            division.measure(model, batches[-1], mover, team)  # which the survey has not seen, if there are several

    def _can_search(self) -> bool:
        has_choice = any(d.budget is not None and len(d.shares) > 1 for d in self.divisions)
        is_at_home = self.mover.device is None and not self.mover.offloaded
        inputs = self.team.total(torch.tensor(sum(map(torch.numel, tensors_in(self.batches))), device="cpu"))
        return has_choice and is_at_home and is_small(list(self.targets), int(inputs))

    def choose_candidate(self) -> int:
        """Which division of the shared budgets to take."""
        if not self._can_search():
            return 0
        before = [(parameter, parameter.clone()) for parameter in self.targets.changed()]
        return best_candidate(self.model, self.batches, self.fit_all, lambda: self.assign(before), self.team)

    def fit_all(self, candidate: int, on_row: Callable[[dict[str, Any]], None] = lambda row: None) -> None:
        """Put every target in its sets. `on_row` gets each row of the report."""
        for target, own in self.own_terms.items():
            target.terms = [list(terms) for terms in own]
        for division in self.divisions:
            division.add_terms(candidate, self.team)
        self.units = UnitChoice(self.targets, self.statistics, self.mover, self.team)
        calibration = Calibration(self.flow, self.targets, self.batches, self.team)
        for target in calibration.order:
            on_row(self._compress(target, calibration.moments(target)))
        self._finish()

    def _output_factors(self, target: Target, at: int, moments: Moments) -> Tensor | None:
        if target.is_table:  # a token that the batches lack counts as much as a rare one
            return output_factors(moments.lookups + 1)
        own = self.statistics.get(target.weight)
        return None if own is None else own[at].factors(moments.weight)

    def _fit(self, target: Target, at: int, moments: Moments) -> Fitted:
        shell = target.site.matrices(torch.empty(target.weight.shape, device="meta"))[at]
        terms, layout = target.terms[at], Cutting(shell.shape, target.weight.dtype, len(moments.weight))
        statistics = moments.problem(layout, may_equilibrate(terms, layout))
        kept = self.units.kept_columns(target, statistics, moments.count)
        statistics.outputs = self._output_factors(target, at, moments)
        found = fit(statistics if kept is None else statistics.only(kept), terms, self.team)
        weight = found.weight
        if not weight.isfinite().all() or (terms[1:] and not all(term.contains_parameters([weight]) for term in terms)):
            raise ValueError(f"no weight was found for {target.name} that lies in {' and '.join(map(repr, terms))}")
        if kept is not None and (layout.cut(weight) * ~kept).any():
            raise ValueError(f"{' and '.join(map(repr, terms))} must hold zero, since {target.name} loses channels")
        return found

    def _bias_changes(self, target: Target, moments: Moments, weight: Tensor) -> list[tuple[Tensor, Tensor]]:
        if target.row_bias is not None:
            values = self.mover.values(target.row_bias)
            return [(target.row_bias, values * weight.flatten(1).any(1).to(values.device))]
        if not moments.free or target.bias is None:
            return []
        best = self.team.first(moments.best_bias(weight.to(moments.weight).reshape(moments.weight.shape)))
        was_pruned = ~moments.weight.any(2).flatten() & (moments.bias.flatten() == 0)
        return [(target.bias, best.masked_fill(was_pruned, 0.0))]

    def _compress(self, target: Target, moments: list[Moments]) -> dict[str, Any]:
        """Fit one weight, and give its row of the report."""
        with full_precision(moments[0].weight):
            found = [self._fit(target, at, part) for at, part in enumerate(moments)]
            weight = target.site.assembled([part.weight for part in found])
            changes = [(target.weight, weight), *self._bias_changes(target, moments[0], found[0].weight)]
            pairs = zip(moments, found, strict=True)
            squares = [own.squares(part.weight.to(own.weight).reshape(own.weight.shape)) for own, part in pairs]
        self.assign(changes)
        assert target.site.layer is not None
        remember(target.site.layer, target.key, Record() if target.site.stacked else found[0].record)
        miss, size = torch.stack(squares).sum(0).tolist()
        rows = sum(part.count + int(part.lookups.sum()) for part in moments)
        error = (miss / size) ** 0.5 if size > 0 else 0.0
        figures = {"rows": rows, "density": int(weight.count_nonzero()) / weight.numel()}
        return {"name": target.name, "shape": tuple(weight.shape), **figures, "error": error if rows else None}

    def _finish(self) -> None:
        for constraint in self.targets.channels:
            self.assign(list(self.units.emptied(constraint)))
        for constraint in self.targets.shared:
            if divisible(constraint) is None:  # a budget that was divided holds already
                values = list(map(self.mover.values, constraint.weights))
                self.assign(list(zip(constraint.weights, constraint.project(values), strict=True)))

    def assign(self, changes: list[tuple[Tensor, Tensor]]) -> None:
        """Make all of the changes, even if Ctrl-C comes between two."""
        try:
            for tensor, value in changes:
                self.before_change(tensor)
                assign(tensor, value, self.mover.offloaded)
        except KeyboardInterrupt:
            self.assign(changes)
            raise
