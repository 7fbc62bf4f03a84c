"""The Boys function F_n(t) in SIMD, without a branch or a gather."""

import math
from functools import cache
from typing import Any

import numpy as np
from scipy.special import hyp1f1

from lsfock_gpu.simd.control import Cell, span, when
from lsfock_gpu.simd.values import (
    REGISTER_BYTES,
    WIDTH,
    Pointer,
    Traced,
    join,
    transpose,
)

_END = 88  # of the table, past every horizon
_STEPS = {8: 4, 4: 16}  # intervals per unit of t, by item size
_TERMS = {8: 8, 4: 4}  # of the polynomial in each interval


def horizon(order: Traced, dtype: Any) -> Traced:
    """The t beyond which F_0..F_order equal their asymptotic forms in this precision."""
    return order * 3.0 + 36.0 if dtype == np.float64 else order * 2.0 + 18.0


@cache
def boys_table(max_order: int, dtype: Any) -> np.ndarray:
    """[order, interval, power]: polynomials through the Chebyshev nodes of each interval."""
    steps, terms = _STEPS[np.dtype(dtype).itemsize], _TERMS[np.dtype(dtype).itemsize]
    nodes = np.cos(np.pi * (np.arange(terms) + 0.5) / terms) / 2
    n = np.arange(max_order + 1)[:, None, None]
    t = (np.arange(_END * steps)[:, None] + nodes) / steps
    values = hyp1f1(n + 0.5, n + 1.5, -t) / (2 * n + 1)
    table = np.linalg.solve(np.vander(nodes, increasing=True), values.reshape(-1, terms).T)
    return np.ascontiguousarray(table.T, dtype)


def _horner(coefficients: list[Traced], x: Traced) -> Traced:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = x * total + coefficient
    return total


def inverse_root(x: Traced, dtype: Any) -> Traced:
    """1 / sqrt(x) from the CPU's estimate: exact roots and divisions are ten times slower."""
    y = x.rough_inverse_root().to(dtype)
    error = 1.0 - x * y * y
    return y + y * error * (0.5 if dtype == np.float32 else error * 0.375 + 0.5)


def _decay(t: Traced, dtype: Any) -> Traced:
    """exp(-t) for 0 <= t < _END."""
    single = dtype == np.float32
    mantissa, bias, integer = (23, 127, np.int32) if single else (52, 1023, np.int64)
    magic = 1.5 * 2.0**mantissa + bias  # adding it leaves a biased exponent in the low bits
    shifted = t * -math.log2(math.e) + magic
    whole, ln2_head = shifted - magic, 0.693359375
    rest = (whole * ln2_head + t) + whole * -2.1219444005469058e-4
    series = _horner([(-1) ** n / math.factorial(n) for n in range(8 if single else 13)], rest)
    return series * (shifted.bits_as(integer) << mantissa).bits_as(dtype)


def _tabulated(table: Pointer, order: Traced, t: Traced) -> Traced:
    size = table.dtype.itemsize
    steps, terms, per_register = _STEPS[size], _TERMS[size], REGISTER_BYTES // size
    nearest = (t * steps).apply("rint")
    offsets = Pointer.local(np.uint32, WIDTH)
    offsets.store(0, nearest.to(np.int32) * terms)
    table += order * (_END * steps * terms)
    # Each lane loads its whole polynomial, and a transpose turns those into coefficient vectors.
    parts = []
    for first, x in zip(
        range(0, WIDTH, per_register), (t * steps - nearest).split(per_register), strict=True
    ):
        lanes = [table.load(offsets.reread(first + n), terms) for n in range(per_register)]
        parts.append(_horner(transpose([join(lanes[n::terms]) for n in range(terms)]), x))
    return join(parts)


def boys(table: Pointer, order: Traced, t: Traced, f: Pointer) -> None:
    """Traced: rows 0..order of `f` become F_n(t), for t up to the horizon."""
    value = Cell(_tabulated(table, order, t))
    f.set_row(order, value.value)
    with when(order > 0):
        decay, twice = _decay(t, f.dtype), t + t
        inverse_odd = Pointer.constant((1 / (2 * np.arange(32) + 1)).astype(f.dtype))
        for n in span(order - 1, -1, -1):
            value.value = (twice * value.value + decay) * inverse_odd[n]
            f.set_row(n, value.value)
