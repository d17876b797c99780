"""Sharing a budget among the singular values of several matrices: a knapsack problem, solved exactly."""

from collections.abc import Sequence

import torch
from torch import Tensor


def _greedy(gains: Sequence[Tensor], costs: Sequence[int], budget: int) -> tuple[list[int], float]:
    """Counts by falling gain per cost, and that ratio at the first item that did not fit: the price of the budget."""
    ratios = torch.cat([gain / cost for gain, cost in zip(gains, costs, strict=True)])
    owners = [i for i, gain in enumerate(gains) for _ in range(len(gain))]
    ratios, order = ratios.sort(descending=True, stable=True)
    counts, price = [0] * len(gains), 0.0
    for ratio, item in zip(ratios.tolist(), order.tolist(), strict=True):
        if costs[owners[item]] <= budget:
            counts[owners[item]] += 1
            budget -= costs[owners[item]]
        else:
            price = max(price, ratio)
    return counts, price


def allocate(gains: Sequence[Tensor], costs: Sequence[int], budget: int) -> list[int]:
    """The counts rᵢ with Σ rᵢ costᵢ ≤ budget for which the first rᵢ of each list of `gains` sum to the most.

    Each list is nonnegative and descending. At the greedy choice's price, a count loses a known amount against the
    linear relaxation. Only counts that lose less than the greedy choice can be optimal, and those few are searched.
    """
    gains = [gain.detach().cpu().double() for gain in gains]
    greedy, price = _greedy(gains, costs, budget)
    if not price > 0:
        return greedy
    totals = [torch.cat([gain.new_zeros(1), gain.cumsum(0)]) for gain in gains]
    profits = [
        total - price * cost * torch.arange(len(total), device="cpu").double()
        for total, cost in zip(totals, costs, strict=True)
    ]
    reached = sum(float(total[count]) for total, count in zip(totals, greedy, strict=True))
    gap = price * budget + sum(float(profit.max()) for profit in profits) - reached
    # Partial choices that no other beats in both cost and gain, by rising cost.
    spent, gained, lost = torch.zeros(1, dtype=torch.long, device="cpu"), gains[0].new_zeros(1), gains[0].new_zeros(1)
    chosen = torch.zeros(1, 0, dtype=torch.long, device="cpu")
    for total, profit, cost in zip(totals, profits, costs, strict=True):
        loss = profit.max() - profit
        options = (loss < gap).nonzero()[:, 0]
        viable = (lost[:, None] + loss[options] < gap) & (spent[:, None] + cost * options <= budget)
        before, option = viable.nonzero().unbind(1)
        if not len(before):
            return greedy
        counts = options[option]
        spent, gained, lost = spent[before] + cost * counts, gained[before] + total[counts], lost[before] + loss[counts]
        order = gained.argsort(descending=True, stable=True)
        order = order[spent[order].argsort(stable=True)]
        best_cheaper = torch.cat([gained.new_full((1,), -1), gained[order].cummax(0).values[:-1]])
        order = order[gained[order] > best_cheaper]
        chosen = torch.cat([chosen[before[order]], counts[order, None]], 1)
        spent, gained, lost = spent[order], gained[order], lost[order]
    return chosen[-1].tolist() if gained[-1] > reached else greedy
