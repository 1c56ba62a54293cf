"""The fast form of `sparse_rows.add_rows`.

The columns are visited in tiles, so that the panel's rows for one tile stay in the cache while all rows pass over them.
A panel's row is two LLVM vectors, which stay in registers; numba's own loops would keep them in memory.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .threads import compiled

#: Of a panel.
WIDTH = 32
# So many rows of a panel take 384 KiB, which fits a core's second-level cache.
_TILE = 3072
_VECTOR = ir.VectorType(ir.FloatType(), 16)


def _over_a_tile(
    _context: Any, cells: Any, cell: Any, features: Any, indices: Any, start: Any, stop: Any, limit: Any, gather: Any
) -> Any:
    """For k from `start` while indices[k] < limit: cells[cell] += features[indices[k]], or the reverse; gives k."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def data(place: int) -> Any:
            return context.make_array(signature.args[place])(context, builder, values[place]).data

        def row(place: int, number: Any) -> list[Any]:
            first = builder.gep(data(place), [builder.mul(number, number.type(WIDTH))])
            first = builder.bitcast(first, _VECTOR.as_pointer())
            return [builder.gep(first, [number.type(part)]) for part in range(WIDTH // _VECTOR.count)]

        own = row(0, values[1])
        stop = values[5]
        limit = values[6]
        held = [builder.load(part, align=4, typ=_VECTOR) for part in own]
        totals = [cgutils.alloca_once_value(builder, part) for part in held]
        reached = cgutils.alloca_once_value(builder, stop)
        with cgutils.for_range(builder, stop, start=values[4]) as loop:
            index = builder.sext(builder.load(builder.gep(data(3), [loop.index])), stop.type)
            with builder.if_then(builder.icmp_signed(">=", index, limit), likely=False):
                builder.store(loop.index, reached)
                loop.do_break()
            for total, other in zip(totals, row(2, index), strict=True):
                summed = builder.fadd(builder.load(total), builder.load(other, align=4, typ=_VECTOR))
                builder.store(summed, total if gather.literal_value else other, align=4)
        if gather.literal_value:
            for total, part in zip(totals, own, strict=True):
                builder.store(builder.load(total), part, align=4)
        return builder.load(reached)

    return types.int64(cells, types.int64, features, indices, types.int64, types.int64, types.int64, gather), emit


_tile: Any = intrinsic(prefer_literal=True)(_over_a_tile)


@compiled()
def add_rows_by_vectors(
    indptr: np.ndarray, indices: np.ndarray, cells: np.ndarray, features: np.ndarray, transposed: bool
) -> None:
    cursors = indptr[:-1].copy()
    for limit in range(_TILE, len(features) + _TILE, _TILE):
        for cell in range(len(cursors)):
            if transposed:
                cursors[cell] = _tile(cells, cell, features, indices, cursors[cell], indptr[cell + 1], limit, False)
            else:
                cursors[cell] = _tile(cells, cell, features, indices, cursors[cell], indptr[cell + 1], limit, True)
