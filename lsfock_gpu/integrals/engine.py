"""Integrals of 32 bra pairs with one ket pair, by McMurchie-Davidson. All of it is traced.

(ab|cd) = 2 pi^2.5 sum over primitive pairs p, q and Hermite indices h, e of
E[p, ab, h] (-1)^h E[q, cd, e] R[h + e](Q - P), where each E carries exponent^-1.5.
"""

from collections.abc import Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.integrals.boys import boys, horizon
from lsfock_gpu.integrals.hermite import MAX_ORDER, POSITION, TRIPLES, hermite_count
from lsfock_gpu.simd.control import Cell, break_if, cases, continue_if, either, span, when
from lsfock_gpu.simd.elementary import inverse_root
from lsfock_gpu.simd.jit import register_lanes
from lsfock_gpu.simd.private import Private
from lsfock_gpu.simd.rows import MOST_TOGETHER, Rows, combine, strips, together
from lsfock_gpu.simd.values import (
    WIDTH,
    Pointer,
    Traced,
    maximum,
    minimum,
    select,
)

# Columns of a primitive's record.
SPREAD, CENTRE, STRENGTH, TAIL, PRIMITIVE_FIELDS = 0, 1, 4, 5, 6
LANE_ROWS = 8  # for each primitive of a batch
KET_BLOCK = MOST_TOGETHER  # ket function pairs that share each load of a bra coefficient

_UNROLLED = range(7)
COUNTS = np.array([hermite_count(order) for order in range(MAX_ORDER + 1)])
_AXIS = (TRIPLES > 0).argmax(1)
_ONE_DOWN, _TWO_DOWN = (
    POSITION[tuple(np.maximum(TRIPLES - n * np.eye(3, dtype=int)[_AXIS], 0).T)] for n in (1, 2)
)
_FACTOR = TRIPLES[np.arange(len(TRIPLES)), _AXIS] - 1
_PAIR_TRIPLES = TRIPLES[: hermite_count(MAX_ORDER // 2)]
SUM = WIDTH * POSITION[tuple(np.moveaxis(_PAIR_TRIPLES[:, None] + _PAIR_TRIPLES, 2, 0))]

# The shares of the tolerance that dropped primitives and single precision may use.
DROPPED_SHARE, SINGLE_SHARE = 0.6, 0.3
# The error allowed for single precision over the Schwarz bound, by total order. It is not proved,
# but the tests against libcint hold it to account.
_SINGLE_ERRORS = 3, 3, 3, 3, 4, 6, 8, 12, 16, 30, 50, 80, 120, 200, 300, 500, 800
SINGLE_ERROR = np.array([*_SINGLE_ERRORS, *[1e300] * (MAX_ORDER + 1 - len(_SINGLE_ERRORS))]) * 1e-7
# The least 1 / exponent whose powers stay in the range of single precision.
SINGLE_SPREAD = 2 * 1e-20 ** (1 / (np.arange(MAX_ORDER + 1) + 0.5))


class Precision(NamedTuple):
    """The engine's arrays in one floating-point type. All but the first two are one thread's."""

    boys: np.ndarray
    ket_values: np.ndarray
    listed: Private  # [term, (its value, its R, its Hermite index)], of one ket function pair
    bra_values: Private  # [primitive, term, lane]
    coulomb: Private  # [ket primitive, hermite, lane]
    half: Private  # [KET_BLOCK, bra hermite, lane]
    out: Private  # [ket function pair, bra function pair, lane]


class Side:
    """The traced description of one pair's class and primitives."""

    def __init__(self, tables: Traced, pair: Traced) -> None:
        kind = tables.pair_class[pair]
        self.pair, self.order = pair, tables.class_order[kind]
        self.by_libcint = tables.class_by_libcint[kind] != 0
        self.a, self.b = tables.a[pair], tables.b[pair]
        self.functions = tables.class_row[kind + 1] - tables.class_row[kind]
        self.term_starts = tables.term_starts + tables.class_row[kind]
        self.first_term = self.term_starts[0]
        self.terms = self.term_starts[self.functions] - self.first_term
        self.depth = tables.first_primitive[pair + 1] - tables.first_primitive[pair]
        self.primitives = tables.primitives + PRIMITIVE_FIELDS * tables.first_primitive[pair]
        self.first_value = tables.first_value[pair]


def lane_primitives(work: Traced, p: Traced) -> Pointer:
    """Rows of each lane's spread and centre, then of their heads and tails in single precision."""
    return work.bra.primitives + WIDTH * LANE_ROWS * p


def set_lane_primitive(work: Traced, p: Traced, lane: Traced, record: Pointer) -> None:
    rows = lane_primitives(work, p) + lane
    split = (lane_primitives(work, p) + 4 * WIDTH).view(np.float32) + lane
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
        boys(arrays.boys, order, alpha * squared, f)
        scale, factor = Cell(root), alpha * -2.0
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
            total = axes[_AXIS[h]] * value(_ONE_DOWN[h], n + 1)
            return total + value(_TWO_DOWN[h], n + 1) * _FACTOR[h] if _FACTOR[h] else total

        for h in sorted(range(hermite_count(order)), key=lambda h: tuple(TRIPLES[h, ::-1])):
            r.store(WIDTH * h + lane, value(h, 0))


def _recur_by_table(order: Traced, seeds: Pointer, apart: Pointer, r: Pointer) -> None:
    axis, one, two, counts = map(Pointer.constant, (_AXIS, _ONE_DOWN, _TWO_DOWN, COUNTS))
    factor = Pointer.constant(_FACTOR.astype(r.dtype))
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


def contract_ket(
    tables: Traced,
    arrays: Traced,
    bra: Side,
    ket: Side,
    cd: Traced,
    depth: Traced,
    stride: Traced,
    half: Pointer,
) -> None:
    """half[h] = sum over ket primitives q and terms e of E[q, cd, e] R[q, h + e].

    One ket primitive's R is `stride` elements from the next.
    """
    first, hermites = ket.term_starts[cd], Pointer.constant(COUNTS)[bra.order]
    values = arrays.ket_values + (ket.first_value - ket.first_term + first)
    count, listed, found = ket.term_starts[cd + 1] - first, arrays.listed, Cell(0)
    for q in span(depth):  # most terms of a pair on one atom are zero
        for e in span(count):
            own = listed + 3 * found.value
            own[0], own[1], own[2] = q * ket.terms + e, q * stride, tables.term_hermite[first + e]
            found.value += (values[q * ket.terms + e] != 0.0).to(np.int64)

    def term(n: Traced) -> tuple[Traced, Rows]:
        r, offsets = arrays.coulomb + listed[3 * n + 1], shifted_rows(listed[3 * n + 2])
        return values[listed[3 * n]], lambda h: r + offsets[h]

    combine(half, hermites, maximum(found.value, 1), term, depth < 0)


def shifted_rows(hermite: Traced) -> Pointer:
    """[h]: the offset of the row of R[h + hermite]."""
    return Pointer.constant(SUM) + hermite * len(SUM)


def _contract_bra(
    tables: Traced, arrays: Traced, bra: Side, p: Traced, cd: Traced, rows: Traced
) -> None:
    """out[cd + n, ab] += sum over terms e of E[p, ab, e] half[n, e], for n < rows."""
    hermites = Pointer.constant(COUNTS)[bra.order]
    values = arrays.bra_values + WIDTH * (p * bra.terms - bra.first_term)
    for block in cases(rows, range(1, together())):
        for lane, width in strips(values.dtype):
            numbers = range(block or together())
            halves = [arrays.half + (WIDTH * n * hermites + lane) for n in numbers]
            outs = [arrays.out + (WIDTH * (cd + n) * bra.functions + lane) for n in numbers]
            for ab in span(bra.functions):
                totals = [Cell(out.load(WIDTH * ab, width)) for out in outs]
                for e in span(bra.term_starts[ab], bra.term_starts[ab + 1]):
                    weight, h = values.load(WIDTH * e + lane, width), tables.term_hermite[e]
                    for total, half in zip(totals, halves, strict=True):
                        total.value += weight * half.load(WIDTH * h, width)
                for total, out in zip(totals, outs, strict=True):
                    out.store(WIDTH * ab, total.value)


def _add_primitive(
    tables: Traced, work: Traced, arrays: Traced, bra: Side, ket: Side, p: Traced, depth: Traced
) -> None:
    """Add bra primitive p with the first `depth` ket primitives to `out`."""
    counts, order = Pointer.constant(COUNTS), bra.order + ket.order
    lanes = lane_primitives(work, p)
    for q in span(depth):
        r = arrays.coulomb + WIDTH * q * counts[order]
        hermite_coulomb(
            arrays, order, lanes, ket.primitives + PRIMITIVE_FIELDS * q, tables.omega, r
        )
    for cd in span(0, ket.functions, together()):
        rows = minimum(ket.functions - cd, together())
        for n in span(rows):
            half = arrays.half + WIDTH * n * counts[bra.order]
            contract_ket(tables, arrays, bra, ket, cd + n, depth, WIDTH * counts[order], half)
        _contract_bra(tables, arrays, bra, p, cd, rows)


def primitives(
    tables: Traced, work: Traced, bra: Side, ket: Side, tolerance: Traced, order: Traced
) -> Iterator[tuple[bool, Traced, Iterator[tuple[Traced, Traced]]]]:
    """Decide what a block needs to be within `tolerance`: weak primitives go in single precision.

    For that and then for double, if it has any work: whether it is double, whether the single
    part came before, and a loop over each bra primitive with the number of ket primitives.
    """
    depth, strengths = work.bra.depth[0], work.bra.strength
    error = Pointer.constant(SINGLE_ERROR)[order] * ket.primitives[TAIL]
    spread = work.bra.least_spread[0] + tables.least_spread[ket.pair]
    in_range = spread > Pointer.constant(SINGLE_SPREAD)[order]
    strong = Cell(depth)
    for p in span(depth - 1, -1, -1):
        break_if(~in_range | (work.bra.tail[p] * error > SINGLE_SHARE * tolerance))
        strong.value = p

    allowance, ket_depth = Cell(DROPPED_SHARE * tolerance), Cell(0)

    def needed(start: Traced, stop: Traced) -> Iterator[tuple[Traced, Traced]]:
        for p in span(start - 1, stop - 1, -1):
            dropped = Cell(0.0)
            for q in span(ket_depth.value, ket.depth):
                loss = strengths[p] * ket.primitives[PRIMITIVE_FIELDS * q + TAIL]
                affordable = loss * (p + 1) <= allowance.value
                dropped.value = select(affordable, loss, 0.0)
                break_if(affordable)
                ket_depth.value = q + 1
            allowance.value -= dropped.value
            continue_if(ket_depth.value == 0)
            yield p, ket_depth.value

    with when(strong.value < depth):
        yield False, None, needed(depth, strong.value)
    with when(strong.value > 0):
        yield True, strong.value < depth, needed(strong.value, 0)


def evaluate(tables: Traced, work: Traced, bra: Side, ket: Side, tolerance: Traced) -> Traced:
    """Compute the block to within `tolerance`.

    Returns whether the result is in `work.double.out`; otherwise it is in `work.single.out`.
    """
    size, in_double = bra.functions * ket.functions, Cell(0)
    for double, begun, needed in primitives(
        tables, work, bra, ket, tolerance, bra.order + ket.order
    ):
        arrays, in_double.value = work.double if double else work.single, int(double)
        for started in either(begun) if double else (False,):
            for n in span(size):
                arrays.out.set_row(n, work.single.out.row(n) if started else 0)
        for p, depth in needed:
            _add_primitive(tables, work, arrays, bra, ket, p, depth)
    return in_double.value != 0
