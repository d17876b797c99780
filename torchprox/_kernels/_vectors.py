"""Operations on short rows, written in LLVM vectors so that sums stay in registers and no loop has a remainder.

Matrices are C-contiguous, and their width is a multiple of LANES.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16
_LANE = ir.IntType(32)


class _Rows:
    """Builds the instructions of an intrinsic whose first argument is a matrix."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any) -> None:
        self.builder, self.args = builder, []
        for kind, value in zip(signature.args, args, strict=True):
            if isinstance(kind, types.Array):
                self.args.append(context.make_array(kind)(context, builder, value))
            else:
                target = types.intp if isinstance(kind, types.Integer) else signature.args[0].dtype
                self.args.append(context.cast(builder, value, kind, target))
        self.vector = ir.VectorType(context.get_value_type(signature.args[0].dtype), LANES)
        self.width = builder.extract_value(self.args[0].shape, 1)

    def columns(self) -> Any:
        return cgutils.for_range_slice(self.builder, self.width.type(0), self.width, self.width.type(LANES))

    def at(self, matrix: Any, row: Any, column: Any) -> Any:
        offset = self.builder.add(self.builder.mul(row, self.width), column)
        return self.builder.bitcast(self.builder.gep(matrix.data, [offset]), self.vector.as_pointer())

    def zeros(self) -> Any:
        total = cgutils.alloca_once(self.builder, self.vector)
        self.builder.store(ir.Constant(self.vector, None), total)
        return total

    def _shuffle(self, value: Any, lanes: list[int]) -> Any:
        return self.builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_LANE, len(lanes)), lanes))

    def spread(self, number: Any) -> Any:
        return self._shuffle(self.builder.insert_element(ir.Constant(self.vector, None), number, _LANE(0)), [0] * LANES)

    def add_product(self, total: Any, a: Any, b: Any) -> None:
        term = self.builder.fmul(a, b, flags=["contract"])
        self.builder.store(self.builder.fadd(self.builder.load(total), term, flags=["contract"]), total)

    def sum(self, total: Any) -> Any:
        value, half = self.builder.load(total), LANES // 2
        while half:
            value = self.builder.fadd(*(self._shuffle(value, list(range(k, k + half))) for k in (0, half)))
            half //= 2
        return self.builder.extract_element(value, _LANE(0))


@intrinsic
def row_product(typing: Any, out: Any, v: Any, indices: Any, data: Any, start: Any, stop: Any) -> Any:
    """out[0] = Σ data[p] v[indices[p]] over start ≤ p < stop. Returns its squared norm."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = _Rows(context, builder, signature, args)
        (out, v, indices, data, start, stop), word, squares = rows.args, rows.width.type, rows.zeros()
        with rows.columns() as (column, _):
            total = rows.zeros()
            with cgutils.for_range_slice(builder, start, stop, word(1)) as (p, _):
                row = builder.sext(builder.load(builder.gep(indices.data, [p])), word)
                weight = rows.spread(builder.load(builder.gep(data.data, [p])))
                rows.add_product(total, weight, builder.load(rows.at(v, row, column), align=4))
            builder.store(builder.load(total), rows.at(out, word(0), column), align=4)
            rows.add_product(squares, builder.load(total), builder.load(total))
        return rows.sum(squares)

    return out.dtype(out, v, indices, data, start, stop), build


@intrinsic
def blend(typing: Any, out: Any, k: Any, a: Any, x: Any, i: Any, b: Any, y: Any, j: Any) -> Any:
    """out[k] = a x[i] + b y[j]. Returns its squared norm."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = _Rows(context, builder, signature, args)
        (out, k, a, x, i, b, y, j), squares = rows.args, rows.zeros()
        with rows.columns() as (column, _):
            total = rows.zeros()
            rows.add_product(total, rows.spread(a), builder.load(rows.at(x, i, column), align=4))
            rows.add_product(total, rows.spread(b), builder.load(rows.at(y, j, column), align=4))
            builder.store(builder.load(total), rows.at(out, k, column), align=4)
            rows.add_product(squares, builder.load(total), builder.load(total))
        return rows.sum(squares)

    return out.dtype(out, k, a, x, i, b, y, j), build


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Fetch the line of the entry at this flat offset into the second-level cache, which can await more lines."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(signature.args[0])(context, builder, args[0]).data
        address = builder.bitcast(builder.gep(data, [args[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _LANE, _LANE, _LANE])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _LANE(0), _LANE(2), _LANE(1)])
        return context.get_dummy_value()

    return types.void(array, offset), build
