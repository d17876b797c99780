"""A row of a sparse-times-dense product, written in LLVM vectors so that the sums stay in registers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16


@intrinsic
def row_product(typing: Any, out: Any, v: Any, indices: Any, data: Any, start: Any, stop: Any) -> Any:
    """out = Σ data[p] v[indices[p]] over start ≤ p < stop. `v` is C-contiguous, its width a multiple of LANES."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        out, v, indices, data = (
            context.make_array(kind)(context, builder, value) for kind, value in zip(signature.args[:4], args, strict=False)
        )
        start, stop = (context.cast(builder, args[i], signature.args[i], types.intp) for i in (4, 5))
        word, lane = start.type, ir.IntType(32)
        vector = ir.VectorType(context.get_value_type(signature.args[1].dtype), LANES)
        width, total = builder.extract_value(v.shape, 1), cgutils.alloca_once(builder, vector)

        def lanes(array: Any, offset: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [offset]), vector.as_pointer())

        with cgutils.for_range_slice(builder, word(0), width, word(LANES)) as (column, _):
            builder.store(ir.Constant(vector, None), total)
            with cgutils.for_range_slice(builder, start, stop, word(1)) as (p, _):
                row = builder.sext(builder.load(builder.gep(indices.data, [p])), word)
                weight = builder.load(builder.gep(data.data, [p]))
                first = builder.insert_element(ir.Constant(vector, None), weight, lane(0))
                spread = builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(lane, LANES), None))
                source = builder.load(lanes(v, builder.add(builder.mul(row, width), column)), align=4)
                term = builder.fmul(spread, source, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), term, flags=["contract"]), total)
            builder.store(builder.load(total), lanes(out, column), align=4)
        return context.get_dummy_value()

    return types.void(out, v, indices, data, start, stop), build


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Ask for the cache line that holds the array's entry at this flat offset."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address, flag = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])
        return context.get_dummy_value()

    return types.void(array, offset), build
