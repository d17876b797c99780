"""Training under a constraint.

`examples/constrained_training.py`: the loss and the constraint (to be at most 0) on the whole training set after 1500
steps, as means over 3 seeds. Ours runs at its defaults. Cooper runs simultaneous descent and ascent with the same Adam
and schedule, at each of three dual rates. The last column adds the constraint times our multiplier to the loss, which
to first order is the loss that a run would have had with the constraint exactly met.
"""

from functools import partial

import cooper
import torch
from _common import batches, fashion
from constrained_training import measure, network, train

from benchmarks._harness import head, row


class Shirts(cooper.ConstrainedMinimizationProblem):
    def __init__(self, device):
        super().__init__()
        multiplier = cooper.multipliers.DenseMultiplier(num_constraints=1, device=device)
        kind = cooper.ConstraintType.INEQUALITY
        self.bound = cooper.Constraint(kind, cooper.formulations.Lagrangian, multiplier=multiplier)

    def compute_cmp_state(self, model, x, y):
        loss, excess = measure(model, x, y)
        return cooper.CMPState(loss, {self.bound: cooper.ConstraintState(violation=excess[None])})


def by_cooper(rate, model, data, steps, seed):
    problem, primal = Shirts(data[0].device), torch.optim.Adam(model.parameters(), 2e-3)
    dual = torch.optim.SGD(problem.dual_parameters(), rate, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(cmp=problem, primal_optimizers=primal, dual_optimizers=dual)
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(primal, steps)
    for x, y in batches(data, 256, steps, seed):
        yield optimizer.roll(compute_cmp_state_kwargs={"model": model, "x": x, "y": y})
        scheduler.step()


def run(options):
    data, price = fashion(options.fashion, options.device)[0], None
    yield head("Method", "Loss", "Constraint", "Its worst seed", "Loss at the bound")
    for name, method in {
        "torchprox": train,
        **{f"Cooper, {r}": partial(by_cooper, r) for r in (1e-3, 1e-2, 0.1)},
    }.items():
        figures = []
        for seed in range(options.pick(3, 1)):
            torch.manual_seed(seed)
            model = network().to(options.device)
            for last in method(model, data, options.pick(1500, 30), seed):
                price = float(last.multipliers) if method is train else price
            figures.append(torch.stack(measure(model, *data)).detach())
        (loss, excess), worst = torch.stack(figures).mean(0), torch.stack(figures)[:, 1].max()
        yield row(name, f"{loss:.4f}", f"{excess:+.4f}", f"{worst:+.4f}", f"{loss + price * excess:.4f}")
