"""Traced loops over the integrals of one batch, shared by everything that consumes them."""

from collections.abc import Iterator

import numpy as np

from lsfock_gpu.integrals.bounds import lane_bounds
from lsfock_gpu.integrals.engine import Side, evaluate
from lsfock_gpu.integrals.hermite import ORDERS
from lsfock_gpu.integrals.libcint import evaluate_with_libcint
from lsfock_gpu.integrals.primitive_coulomb import (
    PRIMITIVE_FIELDS,
    STRENGTH,
    TAIL,
    set_lane_primitive,
)
from lsfock_gpu.simd.control import Cell, cases, continue_if, either, span, when
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced, bit_length, maximum, minimum, select


class Sweep:
    """The integrals of a batch with itself and with every pair of an earlier batch.

    A batch of few pairs, such as a heavy atom's own, repeats them along the lanes with other
    primitives. A pair's integrals are then the sum over its lanes.
    """

    def __init__(self, tables: Traced, work: Traced, batch: Traced, cutoff: Traced) -> None:
        self.tables, self.work, self.cutoff = tables, work, cutoff
        self.first, self.end = tables.batch_starts[batch], tables.batch_starts[batch + 1]
        self.bra, self.far = Side(tables, self.first), tables.far + batch * tables.far_bytes
        bra, extents = work.bra, tables.pair_extents
        self.period = 1 << bit_length(self.end - self.first - 1)  # lanes until the pairs repeat
        self.copies = WIDTH // self.period
        bra.lanes[0], bra.depth[0], bra.least_spread[0] = self.end - self.first, 0, np.inf
        for lane, pair, filled in self.lanes():
            bra.schwarz[lane] = extents.schwarz[pair] * filled
            for n in span(4):
                bra.sphere[WIDTH * n + lane] = extents.sphere[4 * pair + n]
            for n in span(3):
                own = tables.flat[3 * pair + n]
                bra.flat[n] = select((lane == 0) | (bra.flat[n] == own), own, np.nan)
            for n in span(tables.orders):
                bra.moments[WIDTH * n + lane] = extents.moments[tables.orders * pair + n]
            layers = (Side(tables, pair).depth + self.copies - 1) // self.copies
            bra.depth[0] = maximum(bra.depth[0], layers)
            bra.least_spread[0] = minimum(bra.least_spread[0], tables.least_spread[pair])
        self.schwarz = bra.schwarz.row(0).reduce("fmax")

    def lanes(self) -> Iterator[tuple[Traced, Traced, Traced]]:
        """Lane, pair and 1.0; a lane with no pair of its own has the last one, with 0.0."""
        for lane in span(WIDTH):
            pair = self.first + (lane & (self.period - 1))
            yield lane, minimum(pair, self.end - 1), (pair < self.end).to(np.float64)

    def layer(self, p: Traced) -> Iterator[tuple[Traced, Side, Traced, Traced]]:
        """Each lane, its pair, its p-th primitive, and 1.0 or, if it has none, 0.0."""
        for lane, pair, filled in self.lanes():
            side, own = Side(self.tables, pair), p * self.copies + lane // self.period
            yield lane, side, minimum(own, side.depth - 1), select(own < side.depth, filled, 0.0)

    def add_up_copies(self, block: Pointer, rows: Traced) -> None:
        """Each pair's first lane gets the sum over its lanes, and the others 0."""
        for period in cases(self.period, (1, 2, 4, 8, 16)):
            if period is None:
                continue
            for n in span(rows):
                parts = block.row(n).split(period)
                while len(parts) > 1:
                    parts = [x + y for x, y in zip(parts[::2], parts[1::2], strict=True)]
                block.set_row(n, 0)
                block.store(WIDTH * n, parts[0])

    def load_coefficients(self, scale: Traced) -> None:
        """Prepare for `evaluate`, whose results will be integrals times `scale`."""
        self.scale, tables, work, bra = scale, self.tables, self.work, self.work.bra
        factors = Pointer.constant(2 * np.pi**2.5 * (-1.0) ** ORDERS)
        for p in span(bra.depth[0]):
            strength, tail = Cell(0.0), Cell(0.0)
            for lane, side, own, weight in self.layer(p):
                primitive = side.primitives + PRIMITIVE_FIELDS * own
                set_lane_primitive(work, p, lane, primitive)
                strength.value = maximum(strength.value, primitive[STRENGTH] * weight)
                tail.value = maximum(tail.value, primitive[TAIL] * weight)
                for e in span(side.terms):
                    value = work.double.ket_values[side.first_value + own * side.terms + e]
                    value *= factors[tables.term_hermite[side.first_term + e]] * weight * scale
                    for arrays in (work.single, work.double):
                        arrays.bra_values[WIDTH * (p * side.terms + e) + lane] = value
            bra.strength[p] = minimum(strength.value * self.copies.to(np.float64), tail.value)
            bra.tail[p] = tail.value

    def _bound(self, extents: Traced, item: Traced, orders: Traced) -> Traced:
        """Go on to the loop's next step if `extents[item]` is below the cutoff in every lane."""
        continue_if(self.schwarz * extents.schwarz[item] < self.cutoff)
        bound = lane_bounds(self.work.bra, extents, item, self.tables.orders, orders).reduce("fmax")
        continue_if(bound < self.cutoff)
        return bound

    def tiles(self, numbers: Pointer, count: Traced) -> Iterator[tuple[Traced, Traced]]:
        """The place in `numbers` and the number of each tile that may reach the cutoff."""
        for place in span(count):
            self._bound(self.tables.tile_extents, numbers[place], self.tables.orders)
            yield place, numbers[place]

    def pairs_of(self, tile: Traced) -> Iterator[Traced]:
        for n in span(self.tables.tile_starts[tile], self.tables.tile_starts[tile + 1]):
            pair = self.tables.tile_pairs[n]
            continue_if(pair >= self.end)
            with when(self.tables.far_bytes > 0):
                other = self.tables.pair_batch[pair]
                continue_if((self.far[other >> 3] >> (other & 7)) & 1 != self.tables.sweep_far)
            yield pair

    def kets(self, tile: Traced) -> Iterator[tuple[Side, Traced]]:
        """Each pair of a tile that may reach the cutoff, and the bound on its integrals."""
        for pair in self.pairs_of(tile):
            bound = self._bound(self.tables.pair_extents, pair, self.bra.order + 1)
            yield Side(self.tables, pair), bound

    def evaluate(self, ket: Side, tolerance: Traced) -> Iterator[Pointer]:
        """Trace the `for`'s body on the block [cd, ab, lane], in each precision it may have."""
        in_double = Cell(ket.by_libcint | self.bra.by_libcint)
        for by_libcint in either(in_double.value):
            if by_libcint:
                evaluate_with_libcint(self.tables, self.work, self.bra, ket, self.scale)
            else:
                in_double.value = evaluate(self.tables, self.work, self.bra, ket, tolerance)
        for double in either(in_double.value):
            yield self.work.double.out if double else self.work.single.out
