"""Traced: a batch's Hermite charges in the lanes, and their meeting with one Gaussian cloud.

A bra primitive p and a cloud q share one R[h + e](Q - P), which gives
  potential[p, h] += c (-1)^h charge[q, e] R   and   potential[q, e] += c (-1)^h charge[p, h] R,
with c = 2 pi^2.5. The cost does not grow with the number of functions in a shell.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.coulomb.hermite_form import Charges, Layout, place_of
from lsfock_gpu.integrals.engine import SINGLE_ERROR, SINGLE_SPREAD, shifted_rows
from lsfock_gpu.integrals.hermite import ENGINE_MOMENTUM, ORDERS, hermite_count
from lsfock_gpu.integrals.primitive_coulomb import (
    COUNTS,
    PRIMITIVE_FIELDS,
    SPREAD,
    STRENGTH,
    hermite_coulomb,
    lane_primitives,
    set_lane_primitive,
)
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.integrals.sweep import Sweep
from lsfock_gpu.simd.control import Cell, continue_if, either, span, when
from lsfock_gpu.simd.private import Private, private, private_zeros
from lsfock_gpu.simd.rows import groups, strips
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced, maximum, select, splat

FACTORS = 2 * np.pi**2.5 * (-1.0) ** ORDERS
ROUNDING_SHARE = 0.03  # rounding errors mostly cancel, and what is left out does not


class Wanted(NamedTuple):
    charges: Charges
    layout: Layout  # of the potentials
    cutoff: float  # of a term in a matrix
    of_energy: float  # that over the cutoff of a term in the energy


class _Rows(NamedTuple):
    charges: Private  # [bra primitive, matrix, hermite, lane], times c (-1)^h
    potentials: Private  # likewise, without that factor
    at_cloud: Private  # [matrix, hermite, lane]


class Room(NamedTuple):
    """One thread's."""

    single: _Rows
    double: _Rows
    norms: Private  # [bra primitive]: the largest over the lanes
    tails: Private  # [lane]


def new_room(source: Source, layout: Layout) -> Room:
    rows = layout.matrices * int(np.diff(layout.first).max())
    hermites = layout.matrices * hermite_count(2 * ENGINE_MOMENTUM + layout.raised)

    def new_rows(dtype: Any) -> _Rows:
        return _Rows(*(private_zeros(WIDTH * n, dtype) for n in (rows, rows, hermites)))

    norms = private(source.pairs.depth.max())
    return Room(new_rows(np.float32), new_rows(np.float64), norms, private(WIDTH))


class Cloud(NamedTuple):
    """Traced: Hermite Gaussians of one exponent and centre. An absent array is not worked on."""

    record: Pointer  # as a primitive's
    order: Traced
    norm: Traced
    charges: Pointer | None  # [matrix, hermite]
    potentials: Pointer | None


_Way = tuple[Pointer, Pointer] | None  # charges, and the potentials that they add to


def _meet(
    r: Pointer, bras: tuple[Traced, Traced], kets: tuple[Traced, Traced], to_bra: _Way, to_ket: _Way
) -> None:
    """Over ranges of h and e."""
    for first, count in groups(kets[1] - kets[0], 3):
        numbers = [kets[0] + first + n for n in range(count)]
        for lane, width in strips(r.dtype, 4 if count == 1 else 2):
            factors = [splat(to_bra[0][e], r.dtype, width) for e in numbers if to_bra]
            sums = [to_ket[1] + (WIDTH * e + lane) for e in numbers if to_ket]
            totals = [Cell(x.load(0, width)) for x in sums]
            for h in span(*bras):
                rows = [r.load(shifted_rows(e)[h] + lane, width) for e in numbers]
                at = WIDTH * h + lane
                if to_bra:
                    parts = (x * y for x, y in zip(rows, factors, strict=True))
                    to_bra[1].store(at, sum(parts, to_bra[1].load(at, width)))
                if to_ket:
                    charge = to_ket[0].load(at, width)
                    for total, row in zip(totals, rows, strict=True):
                        total.value += row * charge
            for place, total in zip(sums, totals, strict=True):
                place.store(0, total.value)


def meet_both_ways(
    r: Pointer, bra: tuple[Traced, Traced], ket: tuple[Traced, Traced], to_bra: _Way, to_ket: _Way
) -> None:
    """Each side has so many Hermite Gaussians with a charge, and so many with a potential."""
    _meet(r, (0, bra[0]), (0, ket[0]), to_bra, to_ket)
    if to_bra and to_ket:
        with when(ket[1] > ket[0]):
            _meet(r, bra, (0, ket[0]), to_bra, None)
            _meet(r, (0, bra[0]), ket, None, to_ket)


class ChargedBatch(Sweep):
    def __init__(
        self, tables: Traced, work: Traced, batch: Traced, wanted: Traced, room: Traced
    ) -> None:
        super().__init__(tables, work, batch, wanted.cutoff)
        self.wanted, self.room, self.matrices = wanted, room, wanted.layout.matrices
        self.charged, self.felt = self._counts(self.bra.order)
        self.depth, charges, factors = work.bra.depth[0], wanted.charges, Pointer.constant(FACTORS)
        for p in span(self.depth):
            strength, norm = Cell(0.0), Cell(0.0)
            for lane, side, own, weight in self.layer(p):
                primitive = side.primitives + PRIMITIVE_FIELDS * own
                set_lane_primitive(work, p, lane, primitive)
                strength.value = maximum(strength.value, primitive[STRENGTH] * weight)
                own_norm = charges.norms[tables.first_primitive[side.pair] + own]
                norm.value = maximum(norm.value, own_norm * weight)
                for n in span(self.matrices):
                    charge = charges.values + place_of(charges.layout, side, own, n)
                    for h in span(self.charged):
                        row = (p * self.matrices + n) * self.charged + h
                        for rows in (room.single, room.double):
                            rows.charges[WIDTH * row + lane] = charge[h] * factors[h] * weight
            work.bra.strength[p], room.norms[p] = strength.value, norm.value
        for lane, pair, filled in self.lanes():
            room.tails[lane] = charges.tails[pair] * filled
        self.tail = room.tails.row(0).reduce("fmax")

    def _counts(self, order: Traced) -> tuple[Traced, Traced]:
        """Of Hermite Gaussians with a charge, and of those whose potential is wanted."""
        counts = Pointer.constant(COUNTS)
        return counts[order], counts[order + self.wanted.layout.raised]

    def add_cloud(self, cloud: Cloud, share: Traced) -> Traced:
        """Distance leaves `share` of the Schwarz bound. Returns a bit for each precision used."""
        room, bra, used = self.room, self.work.bra, Cell(0)
        order = self.bra.order + cloud.order + self.wanted.layout.raised
        in_range = (
            bra.least_spread[0] + cloud.record[SPREAD] > Pointer.constant(SINGLE_SPREAD)[order]
        )
        error = select(in_range, Pointer.constant(SINGLE_ERROR)[order], 1e300)
        strength, norm = cloud.record[STRENGTH] * share, cloud.norm * share
        for p in span(self.depth):
            of_matrix = maximum(bra.strength[p] * norm, room.norms[p] * strength)
            of_energy = room.norms[p] * norm * self.wanted.of_energy
            continue_if(maximum(of_matrix, of_energy) < self.cutoff)
            rounding = maximum(of_matrix, of_energy * ROUNDING_SHARE) * error
            for double in either(rounding > self.cutoff):
                used.value |= 1 << double
                self._add_primitive(p, cloud, order, double)
        for bit, rows in enumerate((room.single, room.double) if cloud.potentials else ()):
            with when(used.value & (1 << bit) != 0):
                for row in span(self.matrices * self._counts(cloud.order)[1]):
                    assert cloud.potentials is not None
                    cloud.potentials[row] += rows.at_cloud.row(row).total().to(np.float64)
                    rows.at_cloud.set_row(row, 0)
        return used.value

    def _add_primitive(self, p: Traced, cloud: Cloud, order: Traced, double: bool) -> None:
        arrays = self.work.double if double else self.work.single
        rows, r = self.room.double if double else self.room.single, arrays.coulomb
        lanes, (charged, felt) = lane_primitives(self.work, p), self._counts(cloud.order)
        hermite_coulomb(arrays, order, lanes, cloud.record, self.tables.omega, r)
        for n in span(self.matrices):
            row, to_bra, to_ket = WIDTH * (p * self.matrices + n), None, None
            if cloud.charges:
                to_bra = cloud.charges + n * charged, rows.potentials + row * self.felt
            if cloud.potentials:
                to_ket = rows.charges + row * self.charged, rows.at_cloud + WIDTH * n * felt
            meet_both_ways(r, (self.charged, self.felt), (charged, felt), to_bra, to_ket)

    def _rows(self) -> Iterator[Traced]:
        return span(self.depth * self.matrices * self.felt)

    def widen(self) -> None:
        """Long sums in single precision would lose their last terms."""
        for row in self._rows():
            self.room.double.potentials.accumulate(
                WIDTH * row, self.room.single.potentials.row(row)
            )
            self.room.single.potentials.set_row(row, 0)

    def flush(self, potentials: Pointer) -> None:
        """Add the lanes' widened potentials to those of all pairs."""
        own, factors = self.room.double.potentials, Pointer.constant(FACTORS)
        for p in span(self.depth):
            for lane, side, primitive, weight in self.layer(p):
                continue_if(weight == 0.0)
                for n in span(self.matrices):
                    out = potentials + place_of(self.wanted.layout, side, primitive, n)
                    for h in span(self.felt):
                        row = (p * self.matrices + n) * self.felt + h
                        out[h] += own[WIDTH * row + lane] * factors[h]
        for row in self._rows():
            own.set_row(row, 0)
