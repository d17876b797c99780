"""Running estimates of the loss's curvature in each weight, as a Kronecker product.

A change D of a weight matrix costs about tr(S D A Dᵀ). A is the Gram matrix of the layer's inputs, and S that of the
gradients at its outputs. The diagonal of S holds the sensitivities, and is all that a support or a grid needs.

Where no hook sees a layer, as in attention, recurrent layers and fused experts, its weight's gradient stands in: each
row of that is a mixture of the inputs, and each column a mixture of the outputs' gradients.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchprox._core.iterate import has_values
from torchprox._core.points import TINY, promote, work_dtype
from torchprox._core.precision import full_precision
from torchprox._weights.saliency import Memory
from torchprox._weights.shards import gathered, local, shard
from torchprox._weights.statistics import add_to_gram, cut_inputs
from torchprox._weights.team import ALONE, Team
from torchprox.optim._proximal import gradient
from torchprox.optim._sampling.plan import Plan, fit_allowance, packed, unpacked
from torchprox.optim._sampling.taps import Tap, can_tap, thinned

KEPT = 0.75  # the share of the sums that outlasts a projection, after which the inputs of later layers have changed
FAINT = 1e-3  # of the mean input's square; an input that is far below it says little about its outputs' gradients


def _finite(x: Tensor, *others: Tensor) -> list[Tensor]:
    """The tensors, or zeros for all of them if the squares of one are not finite."""
    usable = sum(t.square().sum() for t in (x, *others)).isfinite()  # type: ignore[union-attr]
    return [t.where(usable, 0.0) for t in (x, *others)]


def _size(x: Tensor) -> Tensor:
    return x.square().mean().sqrt() + TINY


class Recorder:
    """Keeps the sums for the weights that are being watched. Weights with the same inputs share those of a leader."""

    def __init__(self) -> None:
        self.plans: dict[Tensor, Plan] = {}
        self.memory: Memory = {}
        self.leaders: dict[Tensor, Tensor] = {}
        self.tapped: set[Tensor] = set()  # those whose sums come from a hook, and not from the gradient
        self.teams: dict[Tensor, Team] = {}
        self._users: dict[Tensor, int] = {}  # a support and a grid may both watch a weight
        self._taps: dict[Tensor, Tap] = {}

    def team_of(self, w: Tensor) -> Team:
        """A rank works alone while its team is not known. All have the same sums, so they still agree."""
        return self.teams.get(w, ALONE)

    def plan(self, plans: dict[Tensor, Plan]) -> None:
        """Get ready for more weights, which share one allowance of memory."""
        new = {w: plan for w, plan in plans.items() if w not in self.plans}
        fit_allowance(new)
        self.plans |= new

    def _tap(self, w: Tensor) -> None:
        plan = self.plans[w]
        if plan.site.layer is not None and can_tap(plan.site.layer):
            self._taps[w] = Tap(plan.site.layer, plan.inputs, plan.outputs)

    def watch(self, weights: Sequence[Tensor]) -> None:
        """Put hooks on the layers of these weights."""
        for w in weights:
            self._users[w] = self._users.get(w, 0) + 1
            if self._users[w] == 1:
                self._tap(w)

    def release(self, weights: Sequence[Tensor]) -> None:
        """Undo `watch`, and free the sums."""
        for w in weights:
            self._users[w] -= 1
        gone = {w for w in weights if not self._users[w]}
        self._lead({w: w if leader in gone else leader for w, leader in self.leaders.items() if w not in gone})
        self.memory = {key: value for key, value in self.memory.items() if key[0] not in gone}
        self.tapped -= gone
        for w in gone:
            del self._users[w]
            if w in self._taps:
                self._taps.pop(w).remove()

    def listen(self, weights: Sequence[Tensor]) -> None:
        """Sample the inputs of just these weights until the next step."""
        chosen = set(weights)
        for w, tap in self._taps.items():
            tap.active = w in chosen
        self.clear()

    def clear(self) -> None:
        """Forget what has been sampled since the last step."""
        for tap in self._taps.values():
            tap.clear()

    def names(self) -> list[tuple[Tensor, str]]:
        """Those of all that may be kept."""
        return [(w, name) for w, plan in self.plans.items() for name in plan.shapes()]

    def blanks(self) -> Memory:
        """Zeros for all that may be kept and is not."""
        return {key: self._blank(*key) for key in self.names() if key not in self.memory}

    def _blank(self, w: Tensor, name: str) -> Tensor:
        zeros = torch.zeros(self.plans[w].shapes()[name], dtype=work_dtype(w.dtype), device=w.device)
        return shard(zeros, w) if name.endswith("gram") else zeros

    def _lead(self, leaders: dict[Tensor, Tensor]) -> None:
        """Change the leaders. A new one starts from the sums that it has shared so far."""
        before = dict(self.memory)
        for w, leader in leaders.items():
            old = self.leaders.get(w)
            for name in self.plans[w].input_shapes():
                if leader is not w:
                    self.memory.pop((w, name), None)
                elif old is not w:
                    self.memory[w, name] = self._blank(w, name) if old is None else before[old, name].clone()
        self.leaders = leaders

    def _samples(self, w: Tensor) -> tuple[Tensor, Tensor] | None:
        """This step's inputs and the gradients at its outputs, as rows."""
        samples = self._taps[w].samples() if w in self._taps else None
        return None if samples is None else (samples[0].to(work_dtype(w.dtype)), samples[1].to(work_dtype(w.dtype)))

    def _fingerprint(self, w: Tensor) -> Tensor:
        """How many rows were sampled, and two sums over them that other rows would not match."""
        if (samples := self._samples(w)) is None:
            return torch.zeros(3, dtype=work_dtype(w.dtype), device=w.device)
        rows = samples[0]
        ramp = torch.linspace(1, 2, rows.shape[2], dtype=rows.dtype, device=rows.device)
        return torch.stack([rows.new_full((), rows.shape[1]), (rows * ramp).sum(), (rows.square() * ramp).sum()])

    def regroup(self, weights: Sequence[Tensor]) -> None:
        """Find out from this step's samples which weights have a working hook, and which have the same inputs."""
        table = torch.stack([self.teams[w].total(self._fingerprint(w)).to(weights[0].device) for w in weights])
        fingerprints = table.tolist() if has_values(table) else [[0]] * len(weights)
        chosen, heard = set(weights), set()
        leaders = {w: w if leader in chosen else leader for w, leader in self.leaders.items()}
        firsts: dict[Any, Tensor] = {}
        for w, fingerprint in zip(weights, fingerprints, strict=True):
            leaders[w] = w
            if fingerprint[0]:
                heard.add(w)
                leaders[w] = firsts.setdefault((*fingerprint, *self.plans[w].input_shapes().values(), w.device), w)
        self._lead(leaders)
        for w in weights:
            for name in self.plans[w].output_shapes():
                self.memory.setdefault((w, name), self._blank(w, name))
            kept = 0.0 if w in heard and w not in self.tapped else KEPT  # sums from gradients are in other units
            for name in (name for name in self.plans[w].shapes() if (w, name) in self.memory):
                local(self.memory[w, name]).mul_(kept)
        self.tapped |= heard

    def _add_gram(self, w: Tensor, side: str, rows: Tensor) -> None:
        upper, team = rows.new_zeros(len(rows), rows.shape[2], rows.shape[2]), self.teams[w]
        add_to_gram(upper, rows)
        local(self.memory[w, f"{side}_gram"]).add_(local(shard(team.total(packed(upper)), w)))
        self.memory[w, f"{side}_squares"] += team.total(upper.diagonal(0, 1, 2)[:, None])

    def _input_rows(self, w: Tensor, slope: Tensor, samples: Any) -> tuple[Tensor, Tensor]:
        """Multiples of inputs as (parts, rows, width), and a column of the multipliers."""
        plan = self.plans[w]
        if w not in self.tapped:
            bias = plan.site.bias()
            multipliers = slope.new_zeros(len(slope), slope.shape[1], 1)
            if bias is not None and bias.grad is not None:  # its gradient mixes a constant input in the same way
                by_group = promote(gathered(bias.grad)).view(plan.layout.groups, -1, 1)
                multipliers = by_group.repeat_interleave(plan.layout.blocks, 0).to(slope)
            return thinned(slope) / _size(slope), thinned(multipliers) / _size(slope)
        if samples is None:
            return slope[:, :0], slope[:, :0, :1]
        rows, gradients = cut_inputs(samples[0], plan.layout.blocks), samples[1]
        counts = torch.ones_like(rows[..., :1])
        if gradients.shape[1] == rows.shape[1]:  # padding, and any other row that the loss ignores, has no gradient
            counts = counts * gradients.any(2, keepdim=True)
        return rows * counts, counts

    def _add_inputs(self, w: Tensor, slope: Tensor, samples: Any) -> None:
        rows, multipliers = _finite(*self._input_rows(w, slope, samples))
        self._add_gram(w, "input", rows)
        terms = {"sums": (rows * multipliers).sum(1, True), "mass": multipliers.square().sum(1, True)}
        for name, term in (terms | {"count": rows.any(2).any(0).sum().to(rows)}).items():
            self.memory[w, f"input_{name}"] += self.teams[w].total(term)

    def _add_outputs(self, w: Tensor, slope: Tensor, samples: Any) -> None:
        """The weight's gradient has the mean squares Sᵢᵢ Aⱼⱼ, so each of its entries gives an estimate of Sᵢᵢ."""
        plan, squares = self.plans[w], self.mean(w, "input_squares")
        inverse = 1 / (squares + FAINT * squares.mean() + TINY)
        white = (slope * inverse.sqrt()).unflatten(0, (-1, plan.layout.blocks)).transpose(1, 2).flatten(2)
        live = (squares * inverse).view(len(white), 1, -1).sum(2)
        self.memory[w, "sensitivities"] += (_finite(white)[0].square().sum(2) / (live + FAINT)).flatten()
        if not plan.mixes_outputs:
            return
        rows = thinned(white.reshape(plan.count, plan.outputs, -1).mT) if samples is None else samples[1]
        rows = _finite(rows)[0]
        mass, count = self.teams[w].total(torch.stack([rows.square().sum(), rows.new_full((), rows.numel())]))
        rows = rows / ((mass / count).sqrt() + TINY)  # a gradient scaler may change its factor from step to step
        # The few samples that a trained model gets wrong have most of the gradient, and would decide alone.
        rows = rows / (torch.linalg.vector_norm(rows, dim=2, keepdim=True).sqrt() + TINY)
        self._add_gram(w, "output", cut_inputs(rows, plan.output_blocks))

    def record(self, weights: Sequence[Tensor]) -> None:
        """Add this step's samples and gradients to the sums. What is not finite is left out."""
        for w in sorted(weights, key=lambda w: self.leaders[w] is not w):
            with full_precision(w):
                slope, samples = self.plans[w].cut(promote(gathered(gradient(w)))), self._samples(w)
                if self.leaders[w] is w:
                    self._add_inputs(w, slope, samples)
                self._add_outputs(w, slope, samples)

    def total(self, w: Tensor, name: str) -> Tensor:
        """One of the sums, in full on every rank."""
        return gathered(self.memory[self.leaders[w] if name.startswith("input") else w, name])

    def _mass(self, w: Tensor) -> Tensor:
        """What the sums over inputs are divided by. Without a bias, gradients give the inputs only up to a factor."""
        mass = self.total(w, "input_mass")
        return mass.where(mass > 0, self.total(w, "input_count") + 1)

    def mean(self, w: Tensor, name: str) -> Tensor:
        """The mean of the inputs, or of their squares."""
        return self.total(w, name) / self._mass(w)

    def gram(self, w: Tensor, side: str) -> Tensor:
        """The mean of xxᵀ for each part of the inputs, or a multiple of that for the outputs' gradients."""
        gram = unpacked(self.total(w, f"{side}_gram"), self.total(w, f"{side}_squares"))
        return gram.div_(self._mass(w)) if side == "input" else gram

    def save(self, index: dict[Tensor, int]) -> dict[str, Any]:
        """JSON data that goes with `memory`. `index` numbers the parameters."""
        leaders = [[index[w], index[leader]] for w, leader in self.leaders.items()]
        return {"leaders": leaders, "tapped": sorted(index[w] for w in self.tapped)}

    def load(self, figures: dict[str, Any], tensors: Memory, parameters: list[Tensor]) -> None:
        """The inverse of `save`, for the weights that are being watched. Sums in other blocks start again."""
        leaders = {parameters[i]: parameters[j] for i, j in figures["leaders"]}
        self.leaders = {w: leader for w, leader in leaders.items() if w in self._users and leader in self._users}
        shapes = {
            (w, name): shape
            for w, leader in self.leaders.items()
            for name, shape in (self.plans[w].shapes() if leader is w else self.plans[w].output_shapes()).items()
        }
        if any(key not in tensors or tensors[key].shape != shape for key, shape in shapes.items()):
            self.leaders, shapes = {}, {}
        self.memory = {(w, n): shard(tensors[w, n], w) if n.endswith("gram") else tensors[w, n] for w, n in shapes}
        self.tapped = {parameters[i] for i in figures["tapped"]} & set(self.leaders)
