"""Compiled passes over a factorised plan: float32 inside, float64 sums."""

from math import factorial
from typing import Any

import numpy as np
from numba import njit, types
from numba.extending import intrinsic

from .._utils.threads import compiled

# No "nnan" or "ninf": the solver's guards must still see a NaN.
_FAST = {"reassoc", "contract", "arcp", "nsz"}
_compiled = compiled(fastmath=_FAST, error_model="numpy")

#: Rows taken at once: enough for BLAS to reach its speed, and few enough to sum in float32.
BLOCK_ROWS = 96
# exp(-50) is negligible in a row that sums to 1 or more, and keeps products clear of slow denormals.
_FLOOR = np.float32(-50.0)
_SCALE_BOUND = 1e6
_TAYLOR = tuple(1 / factorial(power) for power in range(12, -1, -1))


def _bit_cast(_context: Any, bits: Any) -> Any:
    real = types.float32 if bits == types.int32 else types.float64

    def emit(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.bitcast(arguments[0], context.get_value_type(real))

    return real(bits), emit


_bits_as_float: Any = intrinsic(_bit_cast)


@njit(inline="always")
def _exp(t: np.float32) -> np.float32:
    """exp(t) for t <= 0 to a relative 3e-7, in a form that the compiler vectorises (libm's is scalar)."""
    t = (t if t > _FLOOR else _FLOOR) * np.float32(1.4426950408889634)
    whole = np.floor(t + np.float32(0.5))
    f = t - whole
    series = np.float32(1.3390863e-3) * f + np.float32(9.6760318e-3)
    series = series * f + np.float32(5.5503571e-2)
    series = series * f + np.float32(2.4022107e-1)
    series = series * f + np.float32(6.9314719e-1)
    series = series * f + np.float32(1.0000001)
    return series * _bits_as_float(np.int32((np.int32(whole) + np.int32(127)) << np.int32(23)))


@compiled(fastmath=True)
def _largest(row: np.ndarray) -> np.float32:
    # Ordered as integers, since a float maximum is not vectorised.
    bits = row.view(np.int32)
    top = np.int32(-(2**31))
    for j in range(bits.size):
        top = max(top, np.int32(bits[j] ^ ((bits[j] >> np.int32(31)) & np.int32(0x7FFFFFFF))))
    return _bits_as_float(np.int32(top ^ ((top >> np.int32(31)) & np.int32(0x7FFFFFFF))))


@_compiled
def _exponentiate(row: np.ndarray, v: np.ndarray) -> None:
    """Set row[j] proportional to exp(row[j] + v[j]), with largest entry 1."""
    for j in range(row.size):
        row[j] += v[j]
    top = _largest(row)
    for j in range(row.size):
        row[j] = _exp(row[j] - top)


@_compiled
def sweep(
    w: np.ndarray,
    a: np.ndarray,
    y: np.ndarray,
    v: np.ndarray,
    scale: np.ndarray,
    scratch: np.ndarray,
    refill: bool,
    means: np.ndarray,
) -> np.ndarray:
    """Column sums of the plan whose row i is a[i] * softmax_j(v[j] + log(scale[j]) + <w[i], y[j]>).

    The two matrix products go to BLAS block by block, and all between them is done while a row is in cache.
    `scratch` holds one block or all the rows, in which case `refill=False` reuses the exponentials of the last
    call. The rows' conditional means go to `means` unless it is empty.
    """
    height = min(BLOCK_ROWS, len(scratch))
    columns = np.zeros(v.size)
    recent = np.empty(v.size, np.float32)
    totals = np.empty((height, 1), np.float32)
    scaled = y * scale.reshape(-1, 1) if len(means) else y
    for start in range(0, len(w), height):
        stop = min(start + height, len(w))
        block = scratch[start:stop] if len(scratch) == len(w) else scratch[: stop - start]
        if refill:
            np.dot(w[start:stop], y.T, block)
        recent[:] = 0.0
        for i in range(len(block)):
            row = block[i]
            total = np.float32(0.0)
            if refill:
                _exponentiate(row, v)
            for j in range(row.size):
                total += row[j] * scale[j]
            totals[i, 0] = total
            weight = np.float32(a[start + i]) / total
            for j in range(row.size):
                recent[j] += weight * row[j]
        for j in range(v.size):
            columns[j] += recent[j] * scale[j]
        if len(means):
            means[start:stop] = np.dot(block, scaled) / totals[: len(block)]
    return columns


@compiled(error_model="numpy")
def rescale(scale: np.ndarray, b: np.ndarray, columns: np.ndarray) -> None:
    """One Sinkhorn scaling of the `columns` towards `b`, bounded so that float32 holds it."""
    for j in range(scale.size):
        wanted = scale[j] * b[j] / columns[j]
        scale[j] = _SCALE_BOUND if wanted > _SCALE_BOUND else 1 / _SCALE_BOUND if wanted < 1 / _SCALE_BOUND else wanted


@compiled(fastmath={"contract"})
def exp_in_place(block: np.ndarray, v: np.ndarray, u: np.ndarray, c: np.ndarray, r: np.ndarray) -> None:
    """block[j, i] = exp(block[j, i] + v[j] + u[i]) + c[j] r[i] in float64, vectorised as NumPy's exp is not."""
    for j in range(len(block)):
        row = block[j]
        shift = v[j]
        repair = c[j]
        for i in range(row.size):
            exponent = row[i] + shift + u[i]
            t = exponent if exponent > -600.0 else -600.0
            t = t if t < 700.0 else 700.0
            whole = np.floor(t * 1.4426950408889634 + 0.5)
            f = (t - whole * 0.6931471803691238) - whole * 1.9082149292705877e-10
            series = 0.0
            for coefficient in _TAYLOR:
                series = series * f + coefficient
            value = series * _bits_as_float((np.int64(np.int32(whole)) + 1023) << 52)
            row[i] = (value if exponent > -600.0 else 0.0) + repair * r[i]


@compiled()
def largest_in_rows(block: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Places and values of the k largest entries of each row, largest first; of equals, the earlier."""
    places = np.zeros((len(block), k), np.int64)
    values = np.full((len(block), k), -np.inf)
    for j in range(len(block)):
        for i in range(block.shape[1]):
            if block[j, i] > values[j, k - 1]:
                slot = k - 1
                while slot > 0 and block[j, i] > values[j, slot - 1]:
                    places[j, slot] = places[j, slot - 1]
                    values[j, slot] = values[j, slot - 1]
                    slot -= 1
                places[j, slot] = i
                values[j, slot] = block[j, i]
    return places, values
