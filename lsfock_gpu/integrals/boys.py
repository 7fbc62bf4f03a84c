"""The Boys function F_n(t) in SIMD, without a branch or a gather."""

from functools import cache
from typing import Any

import numpy as np
from scipy.special import hyp1f1

from lsfock_gpu.simd.control import Cell, in_order, span, when
from lsfock_gpu.simd.elementary import decay, horner
from lsfock_gpu.simd.jit import aligned
from lsfock_gpu.simd.values import (
    REGISTER_BYTES,
    WIDTH,
    Pointer,
    Traced,
    join,
    transpose,
)

TABLE_END = 92  # of the table, past every horizon
STEPS = {8: 4, 4: 16}  # intervals per unit of t, by item size
TERMS = {8: 8, 4: 4}  # of the polynomial in each interval


def horizon(order: Traced, dtype: Any) -> Traced:
    """The t beyond which F_0..F_order equal their asymptotic forms in this precision."""
    return order * 3.0 + 36.0 if dtype == np.float64 else order * 2.0 + 18.0


@cache
def at_horizon(max_order: int, dtype: Any) -> np.ndarray:
    """[order, n]: F_n at that order's horizon."""
    n = np.arange(max_order + 1)
    return (hyp1f1(n + 0.5, n + 1.5, -horizon(n, dtype)[:, None]) / (2 * n + 1)).astype(dtype)


@cache
def boys_table(max_order: int, dtype: Any) -> np.ndarray:
    """[order, interval, power]: polynomials through the Chebyshev nodes of each interval."""
    steps, terms = STEPS[np.dtype(dtype).itemsize], TERMS[np.dtype(dtype).itemsize]
    nodes = np.cos(np.pi * (np.arange(terms) + 0.5) / terms) / 2
    n = np.arange(max_order + 1)[:, None, None]
    t = (np.arange(TABLE_END * steps)[:, None] + nodes) / steps
    values = hyp1f1(n + 0.5, n + 1.5, -t) / (2 * n + 1)
    table = np.linalg.solve(np.vander(nodes, increasing=True), values.reshape(-1, terms).T)
    found = aligned(table.size, dtype)
    found[:] = table.T.ravel()
    return found


def boys(table: Pointer, order: Traced, t: Traced, f: Pointer) -> None:
    """Traced: rows 0..order of `f` become F_n(t), for t up to the horizon."""
    size = table.dtype.itemsize
    steps, terms, per_register = STEPS[size], TERMS[size], REGISTER_BYTES // size
    magic = 1.5 * 2.0 ** np.finfo(table.dtype).nmant  # adding it leaves an integer in the low bits
    shifted, kept = t * steps + magic, Pointer.local(table.dtype, 3 * WIDTH).pinned()
    kept.set_row(0, (shifted.bits_as(f"i{size}") * terms).bits_as(table.dtype))
    kept.set_row(1, t * steps - (shifted - magic))
    f.set_row(0, t)
    in_order()
    with when(order > 0):
        kept.set_row(2, decay(f.row(0), f.dtype))
    table, twice, offsets = table + order * (TABLE_END * steps * terms), t + t, kept.view(np.uint16)
    # Each lane loads its whole polynomial, and a transpose turns those into coefficient vectors.
    parts = []
    for first in range(0, WIDTH, per_register):
        lanes = [table.load(offsets[(first + n) * size // 2], terms) for n in range(per_register)]
        coefficients = transpose([join(lanes[n::terms]) for n in range(terms)])
        parts.append(horner(coefficients, kept.load(WIDTH + first, per_register)))
    value = Cell(join(parts))
    f.set_row(order, value.value)
    inverse_odd = Pointer.constant((1 / (2 * np.arange(32) + 1)).astype(f.dtype))
    for n in span(order - 1, -1, -1):
        value.value = (twice * value.value + kept.row(2)) * inverse_odd[n]
        f.set_row(n, value.value)
