"""Newton's method on θ ↦ Σ max(x − θ, 0) − radius, within a kernel: on a tile, or in sweeps over a long row.

θ is the unevaluated sum high + low, so that a large offset in x costs no accuracy. With `SIGNED`, magnitudes are
thresholded.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

from torchprox._kernels.cuda._tiles import INF, add_up, anywhere, load, store, total

PATIENCE = constexpr(2)  # steps on an unchanged support: one is exact, and the next removes its rounding
MOST_STEPS = constexpr(100)  # each step halves the support or the miss, so float64 needs fewer


@triton.jit
def sizes_of(x: tensor, SIGNED: constexpr) -> tensor:
    return tl.abs(x) if SIGNED else x


@triton.jit
def excess_over(x: tensor, high: tensor, low: tensor, SIGNED: constexpr) -> tensor:
    excess = (sizes_of(x, SIGNED) - high) - low
    return tl.where(excess <= 0, 0.0, excess)  # NaN stays


@triton.jit
def shrink(x: tensor, high: tensor, low: tensor, SIGNED: constexpr) -> tensor:
    excess = excess_over(x, high, low, SIGNED)
    return tl.where(x < 0, -excess, excess) if SIGNED else excess


@triton.jit
def is_inside_ball(high: tensor, radius: tensor, SIGNED: constexpr) -> tensor:
    """Whether this θ leaves a row as it is."""
    return (high == 0) & (radius > 0) & SIGNED


@triton.jit
def _moved(high: tensor, move: tensor, SIGNED: constexpr) -> tuple:
    high, low = add_up(high, 0.0, move)
    if SIGNED:  # the ball leaves a point inside it alone
        high, low = tl.where(high <= 0, 0.0, high), tl.where(high <= 0, 0.0, low)
    return high, low


@triton.jit
def _first_state(high: tensor, low: tensor) -> tuple:
    """θ, the size of the last support, and the steps that are left on it. None are left once θ is found."""
    return high, low, tl.full(high.shape, -1, high.dtype), tl.full(high.shape, PATIENCE, high.dtype)


@triton.jit
def newton_step(
    state: tl.tuple, mass: tensor, support: tensor, radius: tensor, SIGNED: constexpr, EPS: constexpr
) -> tuple:
    high, low, before, left = state
    miss = mass - radius
    is_finite = tl.abs(miss) < INF
    is_found = (left == 0) | (tl.abs(miss) <= 2 * EPS * radius) | (support == 0)
    if SIGNED:
        is_inside = (high == 0) & (miss <= 0)
        is_found, is_finite = is_found | is_inside, is_finite | is_inside
    new_high, new_low = _moved(high, low + miss / support, SIGNED)
    high = tl.where(is_finite, tl.where(is_found, high, new_high), float("nan"))
    left = tl.where(is_found | ~is_finite, 0.0, tl.where(support == before, left - 1, PATIENCE))
    return high, tl.where(is_found, low, new_low), support, left


@triton.jit
def threshold(x: tensor, radius: tensor, SIGNED: constexpr, EPS: constexpr) -> tuple:
    """θ for each row of a tile."""
    high, low = _moved(tl.max(sizes_of(x, SIGNED), 1, keep_dims=True), -radius, SIGNED)
    state, steps = _first_state(high, low), 0
    while anywhere(state[3] > 0) & (steps < MOST_STEPS):
        excess = excess_over(x, state[0], state[1], SIGNED)
        state = newton_step(state, total(excess), total((excess > 0).to(x.dtype)), radius, SIGNED, EPS)
        steps += 1
    return state[0], state[1]


@triton.jit
def tile_at(x: tensor, start: tensor, stop: tensor, SIGNED: constexpr, BLOCK: constexpr) -> tensor:
    column = tl.arange(0, BLOCK)[None, :]
    return load(x + start + column, column < stop - start, 0.0 if SIGNED else -INF)


@triton.jit
def start_state(
    x: tensor, width: tensor, bound: tl.tuple, radius: tensor, SIGNED: constexpr, EPS: constexpr, BLOCK: constexpr
) -> tuple:
    """The threshold of some maxima is a lower `bound`, and near if few entries stay. If many do, a sample's is."""
    high, low = bound
    picks = tl.arange(0, BLOCK)[None, :].to(tl.int64) * width // BLOCK
    guess_high, guess_low = threshold(load(x + picks, picks < width, 0.0), radius * BLOCK / width, SIGNED, EPS)
    is_higher = (guess_high - high) + (guess_low - low) > 0
    return _first_state(tl.where(is_higher, guess_high, high), tl.where(is_higher, guess_low, low))


@triton.jit
def sweep(x: tensor, start: tensor, stop: tensor, state: tl.tuple, SIGNED: constexpr, BLOCK: constexpr) -> tuple:
    """The mass above θ, and the number of entries there."""
    mass = tl.zeros((1, BLOCK), state[0].dtype)
    lost, support = mass, mass
    while start < stop:
        excess = excess_over(tile_at(x, start, stop, SIGNED, BLOCK), state[0], state[1], SIGNED)
        mass, lost = add_up(mass, lost, excess)
        support += (excess > 0).to(mass.dtype)
        start += BLOCK
    return total(mass + lost), total(support)


@triton.jit
def finish(
    x: tensor, width: tensor, state: tl.tuple, radius: tensor, SIGNED: constexpr, EPS: constexpr, BLOCK: constexpr
) -> tuple:
    steps = 0
    while anywhere(state[3] > 0) & (steps < MOST_STEPS):
        mass, support = sweep(x, tl.zeros((), tl.int64), width, state, SIGNED, BLOCK)
        state = newton_step(state, mass, support, radius, SIGNED, EPS)
        steps += 1
    return state


@triton.jit
def write(
    x: tensor, out: tensor, start: tensor, stop: tensor, state: tl.tuple, SIGNED: constexpr, BLOCK: constexpr
) -> None:
    column = tl.arange(0, BLOCK)[None, :]
    while start < stop:
        shrunk = shrink(tile_at(x, start, stop, SIGNED, BLOCK), state[0], state[1], SIGNED)
        store(out + start + column, shrunk, column < stop - start)
        start += BLOCK
