"""Traced: the Hermite Coulomb integrals R of one primitive pair with one in each lane."""

from functools import cache
from typing import Any

import numpy as np

from lsfock_gpu.integrals.boys import at_horizon, boys, horizon
from lsfock_gpu.integrals.hermite import MAX_ORDER, POSITION, TRIPLES, hermite_count
from lsfock_gpu.simd.control import Cell, cases, either, span, when
from lsfock_gpu.simd.elementary import inverse_root
from lsfock_gpu.simd.jit import register_lanes
from lsfock_gpu.simd.values import (
    WIDTH,
    Pointer,
    Traced,
    maximum,
    select,
)

# Columns of a primitive's record.
SPREAD, CENTRE, STRENGTH, TAIL, PRIMITIVE_FIELDS = 0, 1, 4, 5, 6
LANE_ROWS = 8  # for each primitive of a batch

_UNROLLED = range(7)
COUNTS = np.array([hermite_count(order) for order in range(MAX_ORDER + 1)])
# R_n[h] = apart[AXIS[h]] R_n+1[ONE_DOWN[h]] + FACTOR[h] R_n+1[TWO_DOWN[h]]
AXIS = (TRIPLES > 0).argmax(1)
ONE_DOWN, TWO_DOWN = (
    POSITION[tuple(np.maximum(TRIPLES - n * np.eye(3, dtype=int)[AXIS], 0).T)] for n in (1, 2)
)
FACTOR = TRIPLES[np.arange(len(TRIPLES)), AXIS] - 1


def lane_primitives(work: Traced, p: Traced) -> Pointer:
    """Rows of each lane's spread and centre, then of their heads and tails in single precision."""
    return work.bra.primitives + WIDTH * LANE_ROWS * p


def set_lane_primitive(work: Traced, p: Traced, lane: Traced, record: Pointer) -> None:
    set_lane(lane_primitives(work, p), lane, record)


def set_lane(lanes: Pointer, lane: Traced, record: Pointer) -> None:
    rows, split = lanes + lane, (lanes + 4 * WIDTH).view(np.float32) + lane
    for n in range(4):
        rows[WIDTH * n] = split[WIDTH * n] = record[n]
        split[WIDTH * (4 + n)] = record[n] - record[n].to(np.float32)


def _separation(lanes: Pointer, ket: Pointer, dtype: Any) -> list[Traced]:
    """The sum of the spreads, and Q - P."""
    if dtype == np.float64:
        return [lanes.row(SPREAD) + ket[SPREAD], *(ket[n] - lanes.row(n) for n in range(CENTRE, 4))]
    split, heads = (lanes + 4 * WIDTH).view(dtype), [ket[n].to(dtype) for n in range(4)]
    return [split.row(SPREAD) + heads[SPREAD]] + [
        (heads[n] - split.row(n)) + ((ket[n] - heads[n]) - split.row(4 + n))
        for n in range(CENTRE, 4)
    ]


def _seeds(
    arrays: Traced, order: Traced, spread: Traced, squared: Traced, omega: Traced, seeds: Pointer
) -> None:
    """Rows 0..order of `seeds` become sqrt(alpha) (-2 alpha)^n F_n(alpha R^2)."""
    dtype, f = seeds.dtype, Pointer.local(seeds.dtype, (MAX_ORDER + 1) * WIDTH)
    # The long-range operator only widens the Gaussians; the short-range one is the full less that.
    blur = select(omega == 0, 0.0, 1 / (omega * omega))
    # Past the horizon the result is the same for any alpha, so alpha is lowered to reach it.
    widest = squared * (1 / horizon(order, dtype))
    for part in span(1 + (omega < 0).to(np.int64)):
        blurred = spread + select((omega > 0) | (part == 1), blur, 0.0)
        if dtype == np.float32:
            root = (alpha := 1.0 / maximum(blurred, widest)).apply("sqrt")
        else:
            root = inverse_root(maximum(blurred, widest))
            alpha = root * root
        scale, factor = Cell(root), alpha * -2.0
        for all_past in either(((blurred > widest).lane_bits() == 0) & (omega >= 0)):
            if all_past:
                known = Pointer.constant(at_horizon(MAX_ORDER, dtype)) + order * (MAX_ORDER + 1)
                for n in span(order + 1):
                    seeds.set_row(n, scale.value * known[n])
                    scale.value *= factor
                continue
            boys(arrays.boys, order, alpha * squared, f)
            for first in either(part == 0):
                for n in span(order + 1):
                    term = f.row(n) * scale.value
                    seeds.set_row(n, term if first else seeds.row(n) - term)
                    scale.value *= factor


def _recur_unrolled(order: int, seeds: Pointer, apart: Pointer, r: Pointer) -> None:
    width = register_lanes(r.dtype)
    for lane in span(0, WIDTH, width):
        axes = [apart.load(WIDTH * axis + lane, width) for axis in range(3)]
        first = [seeds.load(WIDTH * n + lane, width) for n in range(order + 1)]

        @cache
        def value(h: int, n: int, axes: Any = tuple(axes), first: Any = tuple(first)) -> Traced:
            if h == 0:
                return first[n]
            total = axes[AXIS[h]] * value(ONE_DOWN[h], n + 1)
            return total + value(TWO_DOWN[h], n + 1) * FACTOR[h] if FACTOR[h] else total

        for h in sorted(range(hermite_count(order)), key=lambda h: tuple(TRIPLES[h, ::-1])):
            r.store(WIDTH * h + lane, value(h, 0))


def _recur_by_table(order: Traced, seeds: Pointer, apart: Pointer, r: Pointer) -> None:
    axis, one, two, counts = map(Pointer.constant, (AXIS, ONE_DOWN, TWO_DOWN, COUNTS))
    factor = Pointer.constant(FACTOR.astype(r.dtype))
    for n in span(order, -1, -1):
        for h in span(counts[order - n] - 1, 0, -1):
            value = Cell(apart.row(axis[h]) * r.row(one[h]))
            with when(factor[h] > 0):
                value.value += r.row(two[h]) * factor[h]
            r.set_row(h, value.value)
        r.set_row(0, seeds.row(n))


def hermite_coulomb(
    arrays: Traced, order: Traced, lanes: Pointer, ket: Pointer, omega: Traced, r: Pointer
) -> None:
    """Rows of `r` become the Hermite Coulomb integrals of one primitive pair on each side."""
    dtype = r.dtype
    apart, seeds = Pointer.local(dtype, 3 * WIDTH), Pointer.local(dtype, (MAX_ORDER + 1) * WIDTH)
    spread, x, y, z = _separation(lanes, ket, dtype)
    for n, axis in enumerate((x, y, z)):
        apart.set_row(n, axis)
    _seeds(arrays, order, spread, x * x + y * y + z * z, omega, seeds)
    for known in cases(order, _UNROLLED):
        if known is None:
            _recur_by_table(order, seeds, apart, r)
        else:
            _recur_unrolled(known, seeds, apart, r)
