"""The two passes of the simplex projection over x[start:stop], in LLVM vectors.

A compiled loop ends in single entries, which on short rows cost as much as all the rest. These end in a vector that
reaches back, so there must be LANES entries before `stop`. With `signed`, they see magnitudes.
"""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from torchprox._kernels.cpu._vectors import LANES, Vectors

LINE = 64  # bytes in a cache line


class _Intrinsic(Vectors):
    """Builds an intrinsic whose arguments begin with x, start, stop and signed."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.x, self.start, self.stop, signed = self.args[:4]
        self.word, self.bytes = self.start.type, 4 if self.vector.element == ir.FloatType() else 8
        self.bits = ir.VectorType(ir.IntType(8 * self.bytes), LANES)
        sign = ir.Constant(self.bits, [-(2 ** (8 * self.bytes - 1))] * LANES)
        self.sign = self.builder.select(signed, sign, ir.Constant(self.bits, None))

    def lanes(self, array: Any, offset: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(array.data, [offset]), self.vector.as_pointer())

    def each(self, body: Callable[[Any, Any, Any, Any], None]) -> None:
        """Emit body(offset, values, signs, fresh), where `fresh` marks the lanes not yet seen, or is None for all."""
        builder, step = self.builder, self.word(LANES)

        def emit(offset: Any, fresh: Any) -> None:
            bits = builder.bitcast(builder.load(self.lanes(self.x, offset), align=4), self.bits)
            signs = builder.and_(bits, self.sign)
            body(offset, builder.bitcast(builder.xor(bits, signs), self.vector), signs, fresh)

        left = builder.and_(builder.sub(self.stop, self.start), self.word(LANES - 1))
        with cgutils.for_range_slice(builder, self.start, builder.sub(self.stop, left), step) as (offset, _):
            emit(offset, None)
        with builder.if_then(builder.icmp_signed(">", left, self.word(0))):
            countdown = ir.Constant(self.vector, [float(LANES - i) for i in range(LANES)])
            fresh = builder.fcmp_ordered("<=", countdown, self.spread(builder.sitofp(left, self.vector.element)))
            emit(builder.sub(self.stop, step), fresh)


@intrinsic
def fold_tops(typing: Any, x: Any, start: Any, stop: Any, signed: Any, tops: Any, at: Any) -> Any:
    """Put the maxima of LANES disjoint shares of the entries in `tops`, from `at` on. An empty share has −inf."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        run = _Intrinsic(context, builder, signature, args)
        best = cgutils.alloca_once_value(builder, ir.Constant(run.vector, [-math.inf] * LANES))

        def body(offset: Any, values: Any, _: Any, fresh: Any) -> None:
            old = builder.load(best)
            higher = builder.fcmp_ordered(">", values, old)
            builder.store(builder.select(higher if fresh is None else builder.and_(higher, fresh), values, old), best)

        run.each(body)
        builder.store(builder.load(best), run.lanes(*run.args[4:]), align=4)
        return context.get_dummy_value()

    return types.void(x, start, stop, signed, tops, at), build


@intrinsic
def shrink(typing: Any, x: Any, start: Any, stop: Any, signed: Any, high: Any, low: Any, out: Any, ahead: Any) -> Any:
    """out = max((x − high) − low, 0), with NaN and the signs kept. Returns its mass and its number of nonzeros.

    It also fetches both arrays `ahead` entries on, so that the next row comes from memory during this one's arithmetic.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        run = _Intrinsic(context, builder, signature, args)
        high, low, out, ahead = *map(run.spread, run.args[4:6]), *run.args[6:]
        zero, one, mass, count = (
            ir.Constant(run.vector, None),
            ir.Constant(run.vector, [1.0] * LANES),
            run.zeros(),
            run.zeros(),
        )

        def body(offset: Any, values: Any, signs: Any, fresh: Any) -> None:
            excess = builder.fsub(builder.fsub(values, high), low)
            active = builder.fcmp_unordered(">", excess, zero)
            excess = builder.select(active, excess, zero)
            result = builder.bitcast(builder.or_(builder.bitcast(excess, run.bits), signs), run.vector)
            builder.store(result, run.lanes(out, offset), align=4)
            for total, term in ((mass, excess), (count, builder.select(active, one, zero))):
                term = term if fresh is None else builder.select(fresh, term, zero)
                builder.store(builder.fadd(builder.load(total), term), total)
            for array in (run.x, out):
                for line in range(0, LANES, LINE // run.bytes):
                    run.prefetch(array, builder.add(builder.add(offset, ahead), run.word(line)))

        run.each(body)
        return context.make_tuple(builder, signature.return_type, [run.sum(mass), run.sum(count)])

    return types.UniTuple(x.dtype, 2)(x, start, stop, signed, high, low, out, ahead), build
