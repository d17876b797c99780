"""Training under a constraint.

Five problems, each with 1500 Adam steps and 3 seeds, and again with its constraints in units of 0.01. They limit the
loss of a class, the error of a rare group, a gap between groups, WᵀW − I, and the drift of an edit. `IALM` is at its
defaults, which were chosen on these problems. Cooper has plain ascent and its νPI controller at four dual rates each,
and the best and the worst are shown. The violation is the largest on the training set, and the noise is its standard
error over 50 batches. The cost is the loss plus twice the violations times our multipliers.
"""

import copy
import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

import cooper
import torch
from _common import batches, fashion
from constrained_training import measure, network
from torch import nn

import torchprox as tp
from benchmarks._harness import head, row

DUAL_RATES = 1e-3, 1e-2, 0.1, 1.0


@dataclass
class Task:
    """`measure(model, x, y)` gives the loss and the constraints."""

    model: nn.Module
    data: Any
    measure: Any
    batch: int
    rate: float
    is_equality: bool = False


def shirts(images):
    return Task(network(), images, measure, 256, 2e-3)


def rare_group(_):
    x, is_rare = torch.randn(2000, 4), torch.rand(2000) < 0.1
    y = x @ torch.tensor([1.0, -1.0, 0.5, 0.0]) + 1.5 * is_rare * x[:, 3] + 0.1 * torch.randn(2000)

    def measure(model, x, labels):
        errors = (model(x)[:, 0] - labels[:, 0]).square()
        return errors.mean(), errors[labels[:, 1] > 0].mean() - 0.5

    return Task(nn.Linear(4, 1), (x, torch.stack([y, is_rare], 1)), measure, 8, 0.02)


def parity(_):
    group = torch.rand(8000) < 0.3
    x = torch.randn(8000, 10) + group[:, None] * torch.linspace(0, 0.6, 10)
    model = nn.Sequential(nn.Linear(10, 32), nn.ReLU(), nn.Linear(32, 1))
    nn.init.zeros_(model[2].weight)

    def measure(model, x, labels):
        logits, (y, group) = model(x)[:, 0], labels.T
        gap = logits[group > 0].sigmoid().mean() - logits[group == 0].sigmoid().mean()
        return nn.functional.binary_cross_entropy_with_logits(logits, y), torch.stack([gap, -gap]) - 0.02

    return Task(model, (x, torch.stack([x.sum(1) + torch.randn(8000) > 1, group], 1).float()), measure, 128, 3e-3)


def components(_):
    x = torch.randn(8000, 50) * 30 / torch.arange(1, 51)

    def measure(model, x, _):
        excess = model.weight @ model.weight.T - torch.eye(5)
        return -model(x).square().sum(1).mean(), excess[tuple(torch.triu_indices(5, 5))]

    return Task(nn.Linear(50, 5, bias=False), (x, x), measure, 64, 0.01, is_equality=True)


def edit(images):
    model = network()
    adam = torch.optim.Adam(model.parameters(), 2e-3)
    for x, y in batches(images, 256, 200):
        adam.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        adam.step()
    teacher = copy.deepcopy(model).requires_grad_(False)

    def measure(model, x, y):
        logits = model(x).log_softmax(1)
        losses = nn.functional.nll_loss(logits, y, reduction="none")
        change = nn.functional.kl_div(logits, teacher(x).log_softmax(1), reduction="batchmean", log_target=True)
        return change, torch.stack([losses[y == label].mean() - 0.4 for label in (2, 6)])

    return Task(model, images, measure, 256, 5e-4)


def by_ialm(task, model, adam, unit):
    """The function that takes a step on a batch, and returns the multipliers."""
    optimizer = tp.optim.IALM(adam)

    def step(x, y):
        optimizer.zero_grad()
        loss, c = task.measure(model, x, y)
        optimizer.lagrangian(loss, **{"eq" if task.is_equality else "ineq": unit * c}).backward()
        optimizer.step()
        return unit * optimizer.multipliers

    return step


def by_cooper(ascent, task, model, adam, unit):
    kind = cooper.ConstraintType.EQUALITY if task.is_equality else cooper.ConstraintType.INEQUALITY
    count = task.measure(model, *(part[:1000] for part in task.data))[1].numel()

    class Problem(cooper.ConstrainedMinimizationProblem):
        def compute_cmp_state(self, x, y):
            loss, c = task.measure(model, x, y)
            violation = unit * c.reshape(-1).nan_to_num(0.0)  # which leaves an absent group's multiplier alone
            return cooper.CMPState(loss, {self.bound: cooper.ConstraintState(violation=violation)})

    problem, multiplier = Problem(), cooper.multipliers.DenseMultiplier(num_constraints=count)
    problem.bound = cooper.Constraint(kind, cooper.formulations.Lagrangian, multiplier=multiplier)
    dual = ascent(problem.dual_parameters(), maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(cmp=problem, primal_optimizers=adam, dual_optimizers=dual)
    return lambda x, y: optimizer.roll(compute_cmp_state_kwargs={"x": x, "y": y})


def trained(task, method, unit, steps, seed):
    """The loss and the violations on all of the data, and the last step's result."""
    model = copy.deepcopy(task.model)
    adam = torch.optim.Adam(model.parameters(), task.rate)
    schedule, step = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps), method(task, model, adam, unit)
    for x, y in batches(task.data, task.batch, steps, seed):
        last = step(x, y)
        schedule.step()
    with torch.no_grad():
        loss, c = task.measure(model, *task.data)
        samples = torch.stack([task.measure(model, x, y)[1] for x, y in batches(task.data, task.batch, 200)])
    noise = ((samples - c).square().nanmean(0) / (50 * samples.isfinite().float().mean(0))).sqrt().max()
    return loss, c.abs() if task.is_equality else c.clamp(min=0), noise, last


def peers():
    for rate in DUAL_RATES:
        yield f"ascent at {rate}", partial(by_cooper, partial(torch.optim.SGD, lr=rate))
        yield f"νPI at {rate}", partial(by_cooper, partial(cooper.optim.nuPI, lr=rate, Kp=10.0, Ki=1.0, ema_nu=0.9))


def scored(runs, prices):
    """The mean cost and the mean of the largest violation."""
    costs = [run[0] + 2 * (price.abs() * run[1]).sum() for run, price in zip(runs, prices, strict=True)]
    return float(torch.stack(costs).mean().nan_to_num(torch.inf)), float(torch.stack([r[1].max() for r in runs]).mean())


def run(options):
    images, steps, seeds = fashion(options.fashion, "cpu")[0], options.pick(1500, 10), range(options.pick(3, 1))
    yield head(
        "Problem", "Unit", "Noise", "Violation", "Cooper's best", "Cost", "Cooper's best", "Its worst", "The best is"
    )
    for make, unit in itertools.product((shirts, rare_group, parity, components, edit), (1, 0.01)):
        torch.manual_seed(0)
        task = make(images)
        ours = [trained(task, by_ialm, unit, steps, seed) for seed in seeds]
        prices = [run[3] for run in ours]
        theirs = {name: scored([trained(task, peer, unit, steps, s) for s in seeds], prices) for name, peer in peers()}
        (cost, violation), best = scored(ours, prices), min(theirs, key=theirs.get)
        violations = (f"{value:.2g}" for value in (ours[0][2], violation, theirs[best][1]))
        costs = (f"{value:.4g}" for value in (cost, theirs[best][0], max(theirs.values())[0]))
        yield row(make.__name__.capitalize().replace("_", " "), unit, *violations, *costs, best)
