"""Operations on short rows, written in LLVM vectors so that sums stay in registers and no loop has a remainder.

Matrices are C-contiguous. Where their width is no multiple of the lanes, the last vector overlaps the one before it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16
_LANE = ir.IntType(32)


class Vectors:
    """Builds the instructions of an intrinsic whose first argument is an array of floats."""

    def __init__(self, context: Any, builder: Any, signature: Any, args: Any, lanes: int = LANES) -> None:
        self.builder, self.args, self.count = builder, [], lanes
        for kind, value in zip(signature.args, args, strict=True):
            if isinstance(kind, types.Array):
                self.args.append(context.make_array(kind)(context, builder, value))
            elif isinstance(kind, types.Boolean):
                self.args.append(value)
            else:
                target = types.intp if isinstance(kind, types.Integer) else signature.args[0].dtype
                self.args.append(context.cast(builder, value, kind, target))
        self.vector = ir.VectorType(context.get_value_type(signature.args[0].dtype), lanes)
        self.width = builder.extract_value(self.args[0].shape, signature.args[0].ndim - 1)

    @contextmanager
    def columns(self) -> Iterator[Any]:
        builder, lanes = self.builder, self.width.type(self.count)
        last = builder.sub(self.width, lanes)
        with cgutils.for_range_slice(builder, self.width.type(0), self.width, lanes) as (column, _):
            yield builder.select(builder.icmp_signed("<", column, last), column, last)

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
        first = self.builder.insert_element(ir.Constant(self.vector, None), number, _LANE(0))
        return self._shuffle(first, [0] * self.count)

    def add_product(self, total: Any, a: Any, b: Any) -> None:
        term = self.builder.fmul(a, b, flags=["contract"])
        self.builder.store(self.builder.fadd(self.builder.load(total), term, flags=["contract"]), total)

    def prefetch(self, array: Any, offset: Any) -> None:
        """Fetch a line into the second-level cache, which can await more lines than the first."""
        address = self.builder.bitcast(self.builder.gep(array.data, [offset]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _LANE, _LANE, _LANE])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        self.builder.call(function, [address, _LANE(0), _LANE(2), _LANE(1)])

    def sum(self, total: Any) -> Any:
        value, half = self.builder.load(total), self.count // 2
        while half:
            value = self.builder.fadd(*(self._shuffle(value, list(range(k, k + half))) for k in (0, half)))
            half //= 2
        return self.builder.extract_element(value, _LANE(0))


def row_product_in(lanes: int) -> Any:
    """For at least so many columns: out[k] = Σ data[p] v[indices[p]] over start ≤ p < stop.

    The intrinsic returns that row's squared norm, which is right only for a multiple of the lanes.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = Vectors(context, builder, signature, args, lanes)
        (out, k, v, indices, data, start, stop), word, squares = rows.args, rows.width.type, rows.zeros()
        with rows.columns() as column:
            total = rows.zeros()
            with cgutils.for_range_slice(builder, start, stop, word(1)) as (p, _):
                row = builder.sext(builder.load(builder.gep(indices.data, [p])), word)
                weight = rows.spread(builder.load(builder.gep(data.data, [p])))
                rows.add_product(total, weight, builder.load(rows.at(v, row, column), align=4))
            builder.store(builder.load(total), rows.at(out, k, column), align=4)
            rows.add_product(squares, builder.load(total), builder.load(total))
        return rows.sum(squares)

    @intrinsic
    def row_product(typing: Any, out: Any, k: Any, v: Any, indices: Any, data: Any, start: Any, stop: Any) -> Any:
        return out.dtype(out, k, v, indices, data, start, stop), build

    return row_product


@intrinsic
def blend(typing: Any, out: Any, k: Any, a: Any, x: Any, i: Any, b: Any, y: Any, j: Any) -> Any:
    """out[k] = a x[i] + b y[j], for a multiple of LANES columns. Returns its squared norm."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = Vectors(context, builder, signature, args)
        (out, k, a, x, i, b, y, j), squares = rows.args, rows.zeros()
        with rows.columns() as column:
            total = rows.zeros()
            rows.add_product(total, rows.spread(a), builder.load(rows.at(x, i, column), align=4))
            rows.add_product(total, rows.spread(b), builder.load(rows.at(y, j, column), align=4))
            builder.store(builder.load(total), rows.at(out, k, column), align=4)
            rows.add_product(squares, builder.load(total), builder.load(total))
        return rows.sum(squares)

    return out.dtype(out, k, a, x, i, b, y, j), build


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    """Fetch the line of the entry at this flat offset."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        rows = Vectors(context, builder, signature, args)
        rows.prefetch(*rows.args)
        return context.get_dummy_value()

    return types.void(array, offset), build
