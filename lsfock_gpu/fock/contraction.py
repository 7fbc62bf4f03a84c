"""Contract a slab with densities on the CPU, decoding on the fly.

A row holds v = (ij|kl) for 32 pairs (i, j) and one (k, l). It adds
  v D[k,l] to j[i,j],   v D[i,j] to j[k,l],
  v D[j,l] to k[i,k],   v D[i,l] to k[j,k],   v D[j,k] to k[i,l],   v D[i,k] to k[j,l],
with lanes where i = j at half weight. Then J = 2 (j + j^T) and K = k +- k^T, in rounding steps.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.fock.densities import Densities
from lsfock_gpu.integrals.sites import DOMAIN
from lsfock_gpu.simd.control import Cell, break_if, cases, continue_if, either, span, when
from lsfock_gpu.simd.jit import aligned, cpu_has, kernel
from lsfock_gpu.simd.values import (
    REGISTER_BYTES,
    WIDTH,
    Pointer,
    Traced,
    maximum,
    select,
    splat,
    transpose,
)
from lsfock_gpu.store import format as fmt

# Each function n has four rows of lanes, gathered once for each panel.
_D_I, _D_J, _K_I, _K_J, _NEAR_ROWS = range(5)
_MOST_ROWS = fmt.CLASSES * fmt.SEGMENT_ROWS + WIDTH
_WITH_J, _WITH_K = 1, 2


class _Room(NamedTuple):
    near: np.ndarray  # [density, slot, _NEAR_ROWS, lane]
    gathered: np.ndarray  # [domain]: whether `near` holds it
    d_ij: np.ndarray  # [density, lane]
    decoded: np.ndarray  # [row, lane]: a tile, for a stack of densities
    products: np.ndarray  # [row, one register]: v D[i,j], not yet summed over the lanes


class Sums(NamedTuple):
    """One thread's j and k, blocked as the densities are, and its room."""

    coulomb: np.ndarray
    exchange: np.ndarray
    double: _Room
    single: _Room
    j_ij: np.ndarray
    reach: np.ndarray  # [domain]: the panel's largest |D| with it, or -1 if not yet known
    headers: np.ndarray  # of the decoded rows


def new_sums(densities: Densities) -> Sums:
    domains, shape = densities.domains, densities.double.shape[1:]

    def room(dtype: Any) -> _Room:
        return _Room(
            near=aligned(densities.exchange_count * domains * DOMAIN * _NEAR_ROWS * WIDTH, dtype),
            gathered=np.zeros(domains, np.uint8),
            d_ij=aligned(densities.stack * WIDTH, dtype),
            decoded=aligned(_MOST_ROWS * WIDTH * (densities.stack > 1), dtype),
            products=aligned(_MOST_ROWS * REGISTER_BYTES // np.dtype(dtype).itemsize, dtype),
        )

    coulomb, exchange = (
        aligned(count * math.prod(shape)).reshape(count, *shape)
        for count in (densities.coulomb_count, densities.exchange_count)
    )
    j_ij, headers = aligned(densities.stack * WIDTH), np.zeros(_MOST_ROWS, np.uint16)
    return Sums(
        coulomb, exchange, room(np.float64), room(np.float32), j_ij, np.zeros(domains), headers
    )


def _unpack(words: Pointer, bit: Traced, width: Traced) -> Traced:
    """The signed field of `width` bits at position `bit` of each lane's stream."""
    shift = bit & 31
    words = (words + (bit - shift)).pinned()  # a row has as many words as a word has bits
    first, second = words.row(0), words.row(1)
    if cpu_has("avx512f") and not cpu_has("avx512vbmi2"):
        # No funnel shift here, but merging and rotating are one instruction each.
        mask = Pointer.constant((0xFFFFFFFF >> np.arange(32)).astype(np.uint32))[shift]
        first = second = second ^ ((first ^ second) & mask)
    return first.apply("fshl", second, shift) >> (32 - width)


class _Segment:
    """Traced: one panel's rows of one class in one tile."""

    def __init__(self, slab: Traced, magnitude: Traced, number: Traced, dtype: Any) -> None:
        layout, self._dtype = fmt.index_layout(slab.panels, slab.tiles), dtype
        index = Pointer.at(slab.addresses[2 * magnitude + 1], np.uint8)
        record = (index + layout.segments).view(np.uint32) + fmt.SEGMENT_FIELDS * number
        following = record + fmt.SEGMENT_FIELDS
        self.rows = following[fmt.ROWS] - record[fmt.ROWS]
        self.nonzero = following[fmt.NONZERO] - record[fmt.NONZERO]
        self.headers = (index + layout.headers).view(np.uint16) + record[fmt.ROWS]
        self._words = Pointer.at(slab.addresses[2 * magnitude], np.int32)
        self._bit = Cell(record[fmt.BITS])
        self._widths = Pointer.constant(fmt.ROW_WIDTH) + 16 * magnitude
        self._least = Pointer.constant(np.array(fmt.LEAST_WIDTH))[magnitude]
        self._scales = Pointer.constant(fmt.ROW_SCALE.astype(dtype)) + 64 * magnitude

    def decode(self, _: Traced, header: Traced) -> Traced:
        """The values of the next row."""
        bit, code = self._bit.value, header >> fmt.CODE_SHIFT
        wide, values = self._dtype == np.float64, Cell(splat(0, self._dtype))
        for ahead in (192, 208) if wide else (192,):
            self._words.prefetch(bit + ahead)
        # Most narrow rows have neither a scale nor an odd width, and are spared the look-ups.
        for by_table in (True,) if wide else either(code >= fmt.FIRST_HIGH_CODE):
            width = self._widths[code & 15] if by_table else self._least + code
            row = _unpack(self._words, bit, width).to(self._dtype)
            values.value = row * self._scales[code] if by_table else row
            self._bit.value = bit + width
        return values.value


class _Panel:
    """Traced: 32 pairs (i, j), and the rows of D and K that belong to them."""

    def __init__(self, slots: Pointer, densities: Traced, sums: Traced) -> None:
        self.slots, self.densities, self.sums = slots, densities, sums
        domains = densities.domains
        self.matrix = domains * domains * fmt.TILE
        self.row_starts = Pointer.local(np.int64, 2 * WIDTH)
        for n in span(2 * WIDTH):
            self.row_starts[n] = (
                slots[n] // DOMAIN * domains * DOMAIN + slots[n] % DOMAIN
            ) * DOMAIN
        self.weights = Pointer.local(np.float64, WIDTH)
        self.weights.set_row(0, select(slots.row(0) == slots.row(1), splat(0.5, np.float64), 1.0))
        own = Cell(0.0)
        for d in span(densities.coulomb_count):
            for lane in span(WIDTH):
                value = densities.double[d * self.matrix + self._own_element(lane)]
                own.value = maximum(own.value, abs(value) * densities.weight[d])
                for room in (sums.double, sums.single):
                    room.d_ij[WIDTH * d + lane] = value * self.weights[lane]
            sums.j_ij.set_row(d, 0)
        self.own = own.value
        for domain in span(domains):
            sums.reach[domain] = -1
            sums.double.gathered[domain] = sums.single.gathered[domain] = 0

    def _own_element(self, lane: Traced) -> Traced:
        j = self.slots[WIDTH + lane]
        return self.row_starts[lane] + j // DOMAIN * fmt.TILE + j % DOMAIN

    def peak(self, a: Traced, b: Traced) -> Traced:
        """The largest |D| that any row of tile (a, b) meets."""
        densities, reach = self.densities, self.sums.reach
        for domain in _both(a, b):
            with when(reach[domain] < 0):
                largest = Cell(0.0)
                for n in span(2 * WIDTH):
                    peak = densities.peaks[self.slots[n] * densities.domains + domain]
                    largest.value = maximum(largest.value, peak)
                reach[domain] = largest.value
        coulomb = maximum(self.own, densities.between[a * densities.domains + b])
        return maximum(coulomb, maximum(reach[a], reach[b]))

    def near(self, room: Traced, d: Traced, domain: Traced) -> Pointer:
        return room.near + (d * self.densities.domains + domain) * (DOMAIN * _NEAR_ROWS * WIDTH)

    def _squares(self, room: Traced, domain: Traced) -> Iterator[tuple[Any, ...]]:
        """Squares that tile D[i or j, domain]: matrix offsets, place in `near`, and first lane."""
        size = REGISTER_BYTES // room.near.dtype.itemsize
        for d in span(self.densities.exchange_count):
            for first in span(0, 2 * WIDTH, size):
                for n in span(0, DOMAIN, size):
                    start = d * self.matrix + domain * fmt.TILE + n
                    offsets = [start + self.row_starts[first + lane] for lane in range(size)]
                    near = self.near(room, d, domain) + (n * _NEAR_ROWS * WIDTH + first)
                    yield offsets, near, first % WIDTH

    def gather(self, room: Traced, density: Pointer, a: Traced, b: Traced) -> None:
        for domain in _both(a, b):
            continue_if(room.gathered[domain] != 0)
            room.gathered[domain] = 1
            for offsets, near, lane in self._squares(room, domain):
                size = len(offsets)
                weights = self.weights.load(lane, size).to(near.dtype)
                for n, column in enumerate(transpose([density.load(x, size) for x in offsets])):
                    near.store(n * _NEAR_ROWS * WIDTH, column * weights)
                    near.store((n * _NEAR_ROWS + _K_I) * WIDTH, splat(0, near.dtype, size))

    def scatter(self) -> None:
        sums = self.sums
        for d in span(self.densities.coulomb_count):
            for lane in span(WIDTH):
                share = sums.j_ij[WIDTH * d + lane] * self.weights[lane]
                sums.coulomb[d * self.matrix + self._own_element(lane)] += share
        for room in (sums.double, sums.single):
            for domain in span(self.densities.domains):
                continue_if(room.gathered[domain] == 0)
                for offsets, near, _ in self._squares(room, domain):
                    size = len(offsets)
                    rows = [near.load((n * _NEAR_ROWS + _K_I) * WIDTH, size) for n in range(size)]
                    for offset, row in zip(offsets, transpose(rows), strict=True):
                        total = sums.exchange.load(offset, size) + row.to(np.float64)
                        sums.exchange.store(offset, total)


def _both(a: Traced, b: Traced) -> Iterator[Traced]:
    for n in span(2):
        yield select(n == 0, a, b)


def _add_exchange(v: Traced, at_k: Pointer, at_l: Pointer) -> None:
    at_k, at_l = at_k.pinned(), at_l.pinned()
    for target, source in ((at_k, at_l), (at_l, at_k)):
        target.set_row(_K_I, target.row(_K_I) + v * source.row(_D_J))
        target.set_row(_K_J, target.row(_K_J) + v * source.row(_D_I))


def _add_lane_sums(products: Pointer, headers: Pointer, rows: Traced, coulomb: Pointer) -> None:
    """coulomb[k, l] += the sum of each row of `products`, a register's width of rows at a time."""
    size = REGISTER_BYTES // products.dtype.itemsize
    totals = Pointer.local(np.float64, _MOST_ROWS)
    for first in span(0, rows, size):
        parts = [products.load((first + n) * size, size) for n in range(size)]
        while len(parts) > 1:
            parts = [
                x.pick(range(0, 2 * size, 2), y) + x.pick(range(1, 2 * size, 2), y)
                for x, y in zip(parts[::2], parts[1::2], strict=True)
            ]
        totals.store(first, parts[0])
    for n in span(rows):
        coulomb[headers[n] % fmt.TILE] += totals[n]


def _contract_rows(
    panel: _Panel,
    room: Traced,
    density: Pointer,
    d: Traced,
    tile: tuple[Traced, Traced],
    rows: tuple[Traced, Pointer, Callable[[Traced, Traced], Traced]],
) -> None:
    """Contract density d with rows given as their count, headers and a source of their values."""
    (a, b), (count, headers, values), densities = tile, rows, panel.densities
    start = d * panel.matrix + (a * densities.domains + b) * fmt.TILE
    near_a, near_b, d_kl = panel.near(room, d, a), panel.near(room, d, b), density + start
    size = REGISTER_BYTES // density.dtype.itemsize
    wanted = select(d < densities.coulomb_count, _WITH_J, 0)
    wanted |= select(d < densities.exchange_count, _WITH_K, 0)
    for parts in cases(wanted, (_WITH_J, _WITH_K)):
        parts = parts or _WITH_J | _WITH_K
        d_ij, j_ij = room.d_ij.row(d).split(size), Cell(splat(0, density.dtype))
        for n in span(count):
            header = headers[n]
            v = values(n, header)
            if parts & _WITH_J:
                j_ij.value += v * d_kl[header % fmt.TILE]
                terms = [x * y for x, y in zip(v.split(size), d_ij, strict=True)]
                room.products.store(n * size, sum(terms[1:], terms[0]))
            if parts & _WITH_K:
                k, l = (header >> fmt.LOCAL_BITS) % DOMAIN, header % DOMAIN
                _add_exchange(
                    v, near_a + k * (_NEAR_ROWS * WIDTH), near_b + l * (_NEAR_ROWS * WIDTH)
                )
        if parts & _WITH_J:
            panel.sums.j_ij.set_row(d, panel.sums.j_ij.row(d) + j_ij.value.to(np.float64))
            _add_lane_sums(room.products, headers, count, panel.sums.coulomb + start)


class Piece(NamedTuple):
    """A slab as `contract` takes it."""

    addresses: np.ndarray
    tile_list: np.ndarray  # any block's index: they all list the same tiles
    panels: int
    tiles: int
    slots: np.ndarray  # [panel, 2, lane]


@kernel
def contract(slab: Traced, densities: Traced, sums: Traced) -> Traced:
    """Add a slab to `sums`, and return the number of integrals that screening let through."""
    used, pairs = Cell(0), slab.tile_list.view(np.uint16)
    precisions = (
        (sums.double, densities.double, 0, densities.first_single),
        (sums.single, densities.single, densities.first_single, fmt.CLASSES),
    )
    for number in span(slab.panels):
        panel = _Panel(slab.slots + 2 * WIDTH * number, densities, sums)
        for t in span(slab.tiles):
            tile = pairs[2 * t], pairs[2 * t + 1]
            peak = panel.peak(*tile)
            for room, density, first, end in precisions:
                decoded = Cell(0)
                for magnitude in span(first, end):
                    break_if(peak < densities.limits[magnitude])
                    continue_if(slab.addresses[2 * magnitude] == 0)
                    segment = _Segment(slab, magnitude, number * slab.tiles + t, density.dtype)
                    continue_if(segment.rows == 0)
                    used.value += segment.nonzero
                    panel.gather(room, density, *tile)
                    for alone in either(densities.stack == 1):
                        if alone:
                            rows = segment.rows, segment.headers, segment.decode
                            _contract_rows(panel, room, density, 0, tile, rows)
                            continue
                        for n in span(segment.rows):
                            sums.headers[decoded.value + n] = header = segment.headers[n]
                            room.decoded.set_row(decoded.value + n, segment.decode(n, header))
                        decoded.value += segment.rows
                with when(decoded.value > 0):
                    for d in span(densities.stack):
                        kept = decoded.value, sums.headers, _reader(room.decoded)
                        _contract_rows(panel, room, density, d, tile, kept)
        panel.scatter()
    return used.value


def _reader(decoded: Pointer) -> Callable[[Traced, Traced], Traced]:
    return lambda n, _: decoded.row(n)
