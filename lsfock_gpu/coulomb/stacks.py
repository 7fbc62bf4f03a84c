"""`PointField`'s work for many densities at once.

The integrals (ab|point) are made tile by tile, and each meets the whole stack in a matrix product.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.coulomb.at_points import Points
from lsfock_gpu.coulomb.hermite_form import terms
from lsfock_gpu.coulomb.points import PointField
from lsfock_gpu.integrals.boys import boys_table
from lsfock_gpu.integrals.engine import Side
from lsfock_gpu.integrals.hermite import MAX_ORDER, hermite_count
from lsfock_gpu.integrals.primitive_coulomb import (
    LANE_ROWS,
    PRIMITIVE_FIELDS,
    TAIL,
    hermite_coulomb,
)
from lsfock_gpu.integrals.sites import ranges, starts_of
from lsfock_gpu.simd.control import Cell, break_if, span
from lsfock_gpu.simd.jit import aligned, kernel
from lsfock_gpu.simd.private import Private, private
from lsfock_gpu.simd.values import WIDTH, Traced, select

_ROWS, _BLOCKS = 384, 16  # of a tile, which stays in the cache
_SINGLE_ERROR = 3e-7  # of a result, over the size of its density or its charges


class _Tile(NamedTuple):
    pairs: np.ndarray
    number: int
    lanes: np.ndarray
    blocks: int
    cutoff: float
    values: np.ndarray  # E
    boys: np.ndarray
    coulomb: Private
    integrals: np.ndarray  # [function pair, point], over 2 pi


@kernel
def _fill(tables: Traced, tile: Traced) -> None:
    """integrals[ab, point] = sum over primitives p and h of E[p, ab, h] R[h]."""
    first, r = Cell(0), tile.coulomb
    for n in span(tile.number):
        side = Side(tables, tile.pairs[n])
        for block in span(tile.blocks):
            for p in span(side.depth):
                record = side.primitives + PRIMITIVE_FIELDS * p
                break_if((p > 0) & (record[TAIL] < tile.cutoff))
                lanes = tile.lanes + LANE_ROWS * WIDTH * block
                hermite_coulomb(tile, side.order, lanes, record, Cell(0.0).value, r)
                for ab in span(side.functions):
                    row = (first.value + ab) * tile.blocks + block
                    total = Cell(select(p > 0, tile.integrals.row(row), 0.0))
                    for e, h in terms(tables, side, p, ab):
                        total.value += r.row(h) * tile.values[e]
                    tile.integrals.set_row(row, total.value)
        first.value += side.functions


class PointStacks:
    """Each result is within about `error` of the size of what it is made from."""

    def __init__(self, field: PointField, points: Points, error: float) -> None:
        self._field, self._points, source = field, points, field.source
        tables, sites, self._cutoff = source.tables, source.sites, error / 30
        self._pairs = pairs = np.flatnonzero(source.pairs.schwarz >= self._cutoff)
        is_in_range = np.isfinite(tables.least_spread).all() and points.spreads.min() > 1e-3
        self._dtype: Any = np.float32 if error > _SINGLE_ERROR and is_in_range else np.float64
        counts, starts = np.diff(tables.class_row)[tables.pair_class[pairs]], starts_of(sites.size)
        a, b = (np.repeat(x[pairs], counts) for x in (tables.a, tables.b))
        row, column = np.divmod(ranges(np.zeros_like(counts), counts), sites.size[b])
        i, j = sites.functions[starts[a] + row], sites.functions[starts[b] + column]
        self._size = size = len(sites.functions)
        self._elements, self._mirrored = i * size + j, j * size + i
        # A pair of one site has only its lower triangle.
        self._weights = np.where((a == b) & (column > row), 0.0, np.where(i == j, 0.5, 1.0))
        self._first_row = starts_of(counts)
        cuts = np.flatnonzero(np.diff(self._first_row[:-1] // _ROWS, prepend=-1))
        self._cuts = np.append(cuts, len(pairs))

    def _rows(self, run: int) -> slice:
        return slice(*self._first_row[self._cuts[run : run + 2]])

    def _tiles(self, run: int) -> Iterator[tuple[slice, np.ndarray]]:
        """The lanes and the integrals of each tile of a run of pairs."""
        source, points, dtype, rows = self._field.source, self._points, self._dtype, self._rows(run)
        pairs, count = self._pairs[slice(*self._cuts[run : run + 2])], rows.stop - rows.start
        coulomb = private(WIDTH * hermite_count(source.tables.class_order.max()), dtype)
        known = self._cutoff, source.pairs.values, boys_table(MAX_ORDER, dtype), coulomb
        room = aligned(count * _BLOCKS * WIDTH, dtype)
        for first in range(0, points.blocks, _BLOCKS):
            lanes = points.lanes[first : first + _BLOCKS]
            integrals = room[: count * len(lanes) * WIDTH].reshape(count, -1)
            _fill(source.tables, _Tile(pairs, len(pairs), lanes, len(lanes), *known, integrals))
            yield slice(WIDTH * first, WIDTH * (first + len(lanes))), integrals

    def potentials(self, dms: np.ndarray) -> np.ndarray:
        """[n, point], of [n, N, N]."""
        flat = dms.reshape(len(dms), -1)

        def work(runs: Iterator[int]) -> np.ndarray:
            sums = np.zeros((len(dms), len(self._points.in_lanes)))
            for run in runs:
                rows = self._rows(run)
                both = flat.take(self._elements[rows], 1) + flat.take(self._mirrored[rows], 1)
                packed = (both * self._weights[rows]).astype(self._dtype)
                for lanes, integrals in self._tiles(run):
                    sums[:, lanes] += packed @ integrals
            return sums

        sums = np.sum(self._field.pool.share(len(self._cuts) - 1, work), axis=0)
        return 2 * np.pi * sums[:, self._points.place]

    def matrices(self, charges: np.ndarray) -> np.ndarray:
        """[n, N, N], of [n, point]."""
        padded = self._points.padded(2 * np.pi * charges, self._dtype)
        found = np.zeros((len(charges), self._size**2))

        def fill(run: int) -> None:
            kept = self._weights[rows := self._rows(run)] > 0
            packed = np.asarray(sum(padded[:, x] @ tile.T for x, tile in self._tiles(run)))[:, kept]
            found[:, self._elements[rows][kept]] = found[:, self._mirrored[rows][kept]] = packed

        self._field.pool.map(fill, range(len(self._cuts) - 1))
        return found.reshape(-1, self._size, self._size)
