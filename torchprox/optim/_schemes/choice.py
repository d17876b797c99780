"""Which scheme serves a constraint."""

from torch.optim import Optimizer

from torchprox import sets
from torchprox._parameters.budgets import is_global
from torchprox._parameters.constraint import Constraint
from torchprox.optim._inner import is_entrywise, searches_lines
from torchprox.optim._schemes.base import Schedule, Scheme
from torchprox.optim._schemes.low_rank import LowRank, RankMultiplier
from torchprox.optim._schemes.masking import Masking
from torchprox.optim._schemes.multiplier import Multiplier
from torchprox.optim._schemes.shared_rank import SharedRank
from torchprox.optim._schemes.thresholds import GlobalShrinkage, PatternShrinkage
from torchprox.sets._sparse import SupportSet


def scheme_for(constraint: Constraint, schedule: Schedule, optimizer: Optimizer, overlaps: bool) -> type[Scheme]:
    """The kind of scheme. `overlaps` says that another constraint has one of the same tensors."""
    space, weights = constraint.space, constraint.weights
    if isinstance(space, SupportSet):
        layers = any(w.ndim > 1 for w in weights) and not any(w.is_complex() for w in weights)
        pulled = schedule.pull is not None or schedule.paper or searches_lines(optimizer)
        if not layers or pulled or overlaps:
            return Masking
        return (
            GlobalShrinkage
            if is_global(space)
            else PatternShrinkage
            if PatternShrinkage.serves(constraint)
            else Masking
        )
    if searches_lines(optimizer):
        return Scheme  # the envelope takes the steps, and needs only the projection
    if type(space) is sets.Rank:
        return RankMultiplier if overlaps else LowRank
    if type(space) is sets.RankBudget and not overlaps:
        return SharedRank
    return Scheme if space.separable and is_entrywise(optimizer) and not overlaps else Multiplier
