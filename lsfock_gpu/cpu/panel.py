"""A CPU thread's sums, and the rows of D and K that it keeps beside each panel's lanes."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.densities.layout import Densities
from lsfock_gpu.integrals.sites import DOMAIN
from lsfock_gpu.simd.control import Cell, continue_if, span, when
from lsfock_gpu.simd.jit import register_lanes
from lsfock_gpu.simd.private import Private, private, private_zeros
from lsfock_gpu.simd.sharing import SharedSums, Sums, locked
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
D_I, D_J, K_I, K_J, NEAR_ROWS = range(5)
MOST_ROWS = fmt.CLASSES * fmt.SEGMENT_ROWS + WIDTH

Tile = tuple[Traced, Traced]  # its two domains


_HELD_ROWS = 16384  # most panels have fewer


class PanelBuffers(NamedTuple):
    near: Private  # [slot, NEAR_ROWS, lane], of one density
    gathered: Private  # [domain]: whether `near` holds it
    d_ij: Private  # [density, lane]
    products: Private  # [row, one register]: v D[i,j], not yet summed over the lanes


class PanelSums(NamedTuple):
    """One thread's buffers, and the shared j and k that they go into."""

    coulomb: Sums  # blocked as the densities are; a part is a tile
    exchange: Sums  # a part is the columns of a domain
    double: PanelBuffers
    single: PanelBuffers
    j_ij: Private
    reach: Private  # [domain]: the panel's largest |D| with it, or -1 if not yet known


class DecodedRows(NamedTuple):
    values: Private  # [row, lane]
    headers: Private
    ends: Private  # 0, then where each decoded tile's rows end


class StackBuffers(NamedTuple):
    """One thread's decoded tiles, which the densities of a stack take turns at."""

    double: DecodedRows
    single: DecodedRows
    first_domain: Private  # of each tile
    second_domain: Private
    enough: int  # rows are contracted once so many are decoded


def stack_buffer_bytes() -> int:
    return (_HELD_ROWS + MOST_ROWS) * (WIDTH * (8 + 4) + 2 * (2 + 8) + 2 * 8)


def new_stack_buffers() -> StackBuffers:
    rows = _HELD_ROWS + MOST_ROWS
    double, single = (
        DecodedRows(
            private(rows * WIDTH, x), private(rows, np.uint16), private_zeros(rows, np.int64)
        )
        for x in (np.float64, np.float32)
    )
    domains = private(rows, np.int64)
    return StackBuffers(double, single, domains, domains, _HELD_ROWS)


def shared_sums(densities: Densities, threads: int) -> tuple[SharedSums, SharedSums]:
    """For j and for k."""
    shape = densities.double.shape[1:]
    counts = densities.coulomb_count, densities.exchange_count
    return SharedSums((counts[0], *shape), threads), SharedSums((counts[1], *shape), threads)


def new_sums(densities: Densities, coulomb: SharedSums, exchange: SharedSums) -> PanelSums:
    domains = densities.domains
    double, single = (
        PanelBuffers(
            near=private(domains * DOMAIN * NEAR_ROWS * WIDTH, dtype),
            gathered=private_zeros(domains, np.uint8),
            d_ij=private(densities.stack * WIDTH, dtype),
            products=private(MOST_ROWS * REGISTER_BYTES // np.dtype(dtype).itemsize, dtype),
        )
        for dtype in (np.float64, np.float32)
    )
    j_ij = private(densities.stack * WIDTH)
    return PanelSums(
        coulomb.for_kernel(), exchange.for_kernel(), double, single, j_ij, private(domains)
    )


class Panel:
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
                for buffers in (sums.double, sums.single):
                    buffers.d_ij[WIDTH * d + lane] = value * self.weights[lane]
            sums.j_ij.set_row(d, 0)
        self.own = own.value
        for domain in span(domains):
            sums.reach[domain] = -1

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

    def near(self, buffers: Traced, domain: Traced) -> Pointer:
        return buffers.near + domain * (DOMAIN * NEAR_ROWS * WIDTH)

    def _squares(self, buffers: Traced, d: Traced, domain: Traced) -> Iterator[tuple[Any, ...]]:
        """Squares that tile D[i or j, domain]: matrix offsets, place in `near`, and first lane."""
        size = register_lanes(buffers.near.dtype)
        for first in span(0, 2 * WIDTH, size):
            for n in span(0, DOMAIN, size):
                start = d * self.matrix + domain * fmt.TILE + n
                offsets = [start + self.row_starts[first + lane] for lane in range(size)]
                near = self.near(buffers, domain) + (n * NEAR_ROWS * WIDTH + first)
                yield offsets, near, first % WIDTH

    def gather(self, buffers: Traced, d: Traced, tile: Tile) -> None:
        density = self.densities.double if buffers is self.sums.double else self.densities.single
        for domain in _both(*tile):
            continue_if((buffers.gathered[domain] != 0) | (d >= self.densities.exchange_count))
            buffers.gathered[domain] = 1
            for offsets, near, lane in self._squares(buffers, d, domain):
                size = len(offsets)
                weights = self.weights.load(lane, size).to(near.dtype)
                rows = [density.load(x, size) for x in offsets]
                for n, column in enumerate(transpose(rows)):
                    near.store(n * NEAR_ROWS * WIDTH, column * weights)
                    near.store((n * NEAR_ROWS + K_I) * WIDTH, splat(0, near.dtype, size))

    def scatter_exchange(self, d: Traced) -> None:
        for domain in span(self.densities.domains):
            for buffers in (self.sums.double, self.sums.single):
                with when(buffers.gathered[domain] != 0):
                    buffers.gathered[domain] = 0
                    with locked(self.sums.exchange, d * self.densities.domains + domain):
                        self._scatter(buffers, d, domain)

    def _scatter(self, buffers: Traced, d: Traced, domain: Traced) -> None:
        exchange = self.sums.exchange.values
        for offsets, near, _ in self._squares(buffers, d, domain):
            size = len(offsets)
            rows = [near.load((n * NEAR_ROWS + K_I) * WIDTH, size) for n in range(size)]
            for offset, row in zip(offsets, transpose(rows), strict=True):
                exchange.store(offset, exchange.load(offset, size) + row.to(np.float64))

    def scatter_coulomb(self) -> None:
        sums = self.sums
        for d in span(self.densities.coulomb_count):
            for lane in span(WIDTH):
                share = sums.j_ij[WIDTH * d + lane] * self.weights[lane]
                element = d * self.matrix + self._own_element(lane)
                with locked(sums.coulomb, element // fmt.TILE):
                    sums.coulomb.values[element] += share


def _both(a: Traced, b: Traced) -> Iterator[Traced]:
    for n in span(2):
        yield select(n == 0, a, b)
