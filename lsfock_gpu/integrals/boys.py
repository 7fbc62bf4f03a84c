"""The Boys function F_n(t) in SIMD, without a branch or a gather."""

from functools import cache
from typing import Any

import numpy as np
from scipy.special import hyp1f1

from lsfock_gpu.simd.control import Cell, span, when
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

_END = 92  # of the table, past every horizon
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
    found = aligned(table.size, dtype)
    found[:] = table.T.ravel()
    return found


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
        parts.append(horner(transpose([join(lanes[n::terms]) for n in range(terms)]), x))
    return join(parts)


def boys(table: Pointer, order: Traced, t: Traced, f: Pointer) -> None:
    """Traced: rows 0..order of `f` become F_n(t), for t up to the horizon."""
    value = Cell(_tabulated(table, order, t))
    f.set_row(order, value.value)
    with when(order > 0):
        falloff, twice = decay(t, f.dtype), t + t
        inverse_odd = Pointer.constant((1 / (2 * np.arange(32) + 1)).astype(f.dtype))
        for n in span(order - 1, -1, -1):
            value.value = (twice * value.value + falloff) * inverse_odd[n]
            f.set_row(n, value.value)
