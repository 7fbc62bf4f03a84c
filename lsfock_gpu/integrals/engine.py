"""Integrals of 32 bra pairs with one ket pair, by McMurchie-Davidson. All of it is traced.

(ab|cd) = 2 pi^2.5 sum over primitive pairs p, q and Hermite indices h, e of
E[p, ab, h] (-1)^h E[q, cd, e] R[h + e](Q - P), where each E carries exponent^-1.5.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lsfock_gpu.integrals.hermite import MAX_ORDER, POSITION, TRIPLES, hermite_count
from lsfock_gpu.integrals.primitive_coulomb import (
    COUNTS,
    PRIMITIVE_FIELDS,
    TAIL,
    hermite_coulomb,
    lane_primitives,
)
from lsfock_gpu.simd.control import Cell, break_if, cases, continue_if, either, span, when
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

KET_BLOCK = MOST_TOGETHER  # ket function pairs that share each load of a bra coefficient

_PARITY = TRIPLES % 2 @ [1, 2, 4]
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
    terms, term = _ket_terms(tables, arrays, ket, cd, depth, stride)
    combine(half, Pointer.constant(COUNTS)[bra.order], terms, term, depth < 0)


def _ket_terms(
    tables: Traced, arrays: Traced, ket: Side, cd: Traced, depth: Traced, stride: Traced
) -> tuple[Traced, Callable[[Traced], tuple[Traced, Rows]]]:
    """How many are not zero, and each one's coefficient and rows of R."""
    first = ket.term_starts[cd]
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

    return maximum(found.value, 1), term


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


def _mirrors(tables: Traced, work: Traced, ket: Side) -> Traced:
    """A bit for each axis along which all the block's sites have one coordinate."""
    same = (work.bra.flat[n] == tables.flat[3 * ket.pair + n] for n in range(3))
    return sum(x.to(np.int64) << n for n, x in enumerate(same))


def _contract_by_parity(
    tables: Traced,
    arrays: Traced,
    sides: tuple[Side, Side],
    p: Traced,
    depth: Traced,
    mirrors: Traced,
) -> None:
    """In an atom or a linear molecule, most terms vanish by the mirror planes through it."""
    (bra, ket), parities = sides, Pointer.constant(_PARITY)
    stride = WIDTH * Pointer.constant(COUNTS)[bra.order + ket.order]
    values = arrays.bra_values + WIDTH * (p * bra.terms - bra.first_term)

    def parity(term: Traced) -> Traced:  # a function pair has that of its last term
        return parities[tables.term_hermite[term]] & mirrors

    for cd in span(ket.functions):
        own, alike = parity(ket.term_starts[cd + 1] - 1), Pointer.local(np.int64, len(SUM))
        count = Cell(0)
        for h in span(Pointer.constant(COUNTS)[bra.order]):
            alike[count.value] = h
            count.value += (parities[h] & mirrors == own).to(np.int64)
        terms, term = _ket_terms(tables, arrays, ket, cd, depth, stride)
        combine(arrays.half, count.value, terms, term, depth < 0, alike)
        for ab in span(bra.functions):
            continue_if(parity(bra.term_starts[ab + 1] - 1) != own)
            total = Cell(arrays.out.row(cd * bra.functions + ab))
            for e in span(bra.term_starts[ab], bra.term_starts[ab + 1]):
                continue_if(parity(e) != own)
                total.value += values.row(e) * arrays.half.row(tables.term_hermite[e])
            arrays.out.set_row(cd * bra.functions + ab, total.value)


def _add_primitive(
    tables: Traced, work: Traced, arrays: Traced, bra: Side, ket: Side, p: Traced, depth: Traced
) -> None:
    """Add bra primitive p with the first `depth` ket primitives to `out`."""
    counts, order, left = Pointer.constant(COUNTS), bra.order + ket.order, Cell(ket.functions)
    lanes = lane_primitives(work, p)
    for q in span(depth):
        r = arrays.coulomb + WIDTH * q * counts[order]
        hermite_coulomb(
            arrays, order, lanes, ket.primitives + PRIMITIVE_FIELDS * q, tables.omega, r
        )
    if arrays is work.double:
        with when((mirrors := _mirrors(tables, work, ket)) & (mirrors - 1) != 0, likely=False):
            _contract_by_parity(tables, arrays, (bra, ket), p, depth, mirrors)
            left.value = 0
    for cd in span(0, left.value, together()):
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
