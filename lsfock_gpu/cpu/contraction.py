"""Contract a slab with densities on the CPU, decoding on the fly.

A row holds v = (ij|kl) for 32 pairs (i, j) and one (k, l). It adds
  v D[k,l] to j[i,j],   v D[i,j] to j[k,l],
  v D[j,l] to k[i,k],   v D[i,l] to k[j,k],   v D[j,k] to k[i,l],   v D[i,k] to k[j,l],
with lanes where i = j at half weight. Then J = 2 (j + j^T) and K = k +- k^T, in rounding steps.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.cpu.decoding import Segment
from lsfock_gpu.cpu.panel import D_I, D_J, K_I, K_J, MOST_ROWS, NEAR_ROWS, Panel, Tile
from lsfock_gpu.integrals.sites import DOMAIN
from lsfock_gpu.simd.control import Cell, break_if, cases, continue_if, span, when
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.sharing import locked, taken
from lsfock_gpu.simd.values import (
    REGISTER_BYTES,
    WIDTH,
    Pointer,
    Traced,
    select,
    splat,
)
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.slab import ADDRESSES, PANELS, RECORD_FIELDS, TILE_LIST, TILES

_WITH_J, _WITH_K = 1, 2


def _add_exchange(v: Traced, at_k: Pointer, at_l: Pointer) -> None:
    at_k, at_l = at_k.pinned(), at_l.pinned()
    for target, source in ((at_k, at_l), (at_l, at_k)):
        target.set_row(K_I, target.row(K_I) + v * source.row(D_J))
        target.set_row(K_J, target.row(K_J) + v * source.row(D_I))


def _add_lane_sums(
    products: Pointer, headers: Pointer, rows: Traced, coulomb: Traced, tile: Traced
) -> None:
    """j[k, l] of the tile that starts at `tile` gains the sum of each row of `products`."""
    size = REGISTER_BYTES // products.dtype.itemsize
    totals = Pointer.local(np.float64, MOST_ROWS)
    for first in span(0, rows, size):
        parts = [products.load((first + n) * size, size) for n in range(size)]
        while len(parts) > 1:
            parts = [
                x.pick(range(0, 2 * size, 2), y) + x.pick(range(1, 2 * size, 2), y)
                for x, y in zip(parts[::2], parts[1::2], strict=True)
            ]
        totals.store(first, parts[0])
    with locked(coulomb, tile // fmt.TILE):
        for n in span(rows):
            coulomb.values[tile + headers[n] % fmt.TILE] += totals[n]


def _contract_rows(
    panel: Panel,
    buffers: Traced,
    density: Pointer,
    d: Traced,
    tile: Tile,
    rows: tuple[Traced, Pointer, Callable[[Traced, Traced], Traced]],
) -> None:
    """Contract density d with rows given as their count, headers and a source of their values."""
    (a, b), (count, headers, values), densities = tile, rows, panel.densities
    start = d * panel.matrix + (a * densities.domains + b) * fmt.TILE
    near_a, near_b, d_kl = panel.near(buffers, a), panel.near(buffers, b), density + start
    panel.gather(buffers, d, tile)
    size = REGISTER_BYTES // density.dtype.itemsize
    wanted = select(d < densities.coulomb_count, _WITH_J, 0)
    wanted |= select(d < densities.exchange_count, _WITH_K, 0)
    for parts in cases(wanted, (_WITH_J, _WITH_K)):
        parts = parts or _WITH_J | _WITH_K
        d_ij, j_ij = buffers.d_ij.row(d).split(size), Cell(splat(0, density.dtype))
        for n in span(count):
            header = headers[n]
            v = values(n, header)
            if parts & _WITH_J:
                j_ij.value += v * d_kl[header % fmt.TILE]
                terms = [x * y for x, y in zip(v.split(size), d_ij, strict=True)]
                buffers.products.store(n * size, sum(terms[1:], terms[0]))
            if parts & _WITH_K:
                k, l = (header >> fmt.LOCAL_BITS) % DOMAIN, header % DOMAIN
                _add_exchange(v, near_a + k * (NEAR_ROWS * WIDTH), near_b + l * (NEAR_ROWS * WIDTH))
        if parts & _WITH_J:
            panel.sums.j_ij.set_row(d, panel.sums.j_ij.row(d) + j_ij.value.to(np.float64))
            _add_lane_sums(buffers.products, headers, count, panel.sums.coulomb, start)


class Slabs(NamedTuple):
    """Slabs as the kernels take them. Each is a task."""

    records: np.ndarray  # [slab, field]: `Slab.record`
    first_panels: np.ndarray
    slots: np.ndarray  # [panel, 2, lane], of the whole plan


class SlabView:
    """Traced: one of them."""

    def __init__(self, slabs: Traced, number: Traced) -> None:
        record = slabs.records + RECORD_FIELDS * number
        self.addresses, self.panels, self.tiles = record + ADDRESSES, record[PANELS], record[TILES]
        self.tile_list = Pointer.at(record[TILE_LIST], np.uint16)
        self.slots = slabs.slots + 2 * WIDTH * slabs.first_panels[number]


def _panels(
    slabs: Traced, tasks: Traced, densities: Traced, sums: Traced
) -> Iterator[tuple[SlabView, Traced, Panel]]:
    for task in taken(tasks):
        slab = SlabView(slabs, task)
        for number in span(slab.panels):
            yield slab, number, Panel(slab.slots + 2 * WIDTH * number, densities, sums)


def _precisions(densities: Traced, sums: Traced) -> tuple[tuple[Traced, ...], ...]:
    """The buffers, the densities and the range of classes of each."""
    return (
        (sums.double, densities.double, 0, densities.first_single),
        (sums.single, densities.single, densities.first_single, fmt.CLASSES),
    )


def segments(
    slab: Traced, panel: Panel, number: Traced, t: Traced, classes: Traced, dtype: Any, used: Cell
) -> Iterator[Segment]:
    """Those of tile t that screening lets through. `classes` is a peak |D| and a range."""
    peak, first, end = classes
    for magnitude in span(first, end):
        break_if(peak < panel.densities.limits[magnitude])
        continue_if(slab.addresses[2 * magnitude] == 0)
        segment = Segment(slab, magnitude, number * slab.tiles + t, dtype)
        continue_if(segment.rows == 0)
        used.value += segment.nonzero
        yield segment


@kernel
def contract_one(slabs: Traced, tasks: Traced, densities: Traced, sums: Traced) -> Traced:
    """Add slabs to `sums`, and return the number of integrals that screening let through."""
    used = Cell(0)
    for slab, number, panel in _panels(slabs, tasks, densities, sums):
        pairs = slab.tile_list
        for t in span(slab.tiles):
            tile = pairs[2 * t], pairs[2 * t + 1]
            peak = panel.peak(*tile)
            for buffers, density, *classes in _precisions(densities, sums):
                for x in segments(slab, panel, number, t, (peak, *classes), density.dtype, used):
                    _contract_rows(panel, buffers, density, 0, tile, (x.rows, x.headers, x.decode))
        panel.scatter_exchange(0)
        panel.scatter_coulomb()
    return used.value


@kernel
def contract_stack(
    slabs: Traced, tasks: Traced, densities: Traced, sums: Traced, held: Traced
) -> Traced:
    """Likewise. Many tiles are decoded before any is used, so that only one density's rows of D
    and K need be in the CPU's cache at a time."""
    precisions = list(zip(_precisions(densities, sums), (held.double, held.single), strict=True))
    used = Cell(0)
    for slab, number, panel in _panels(slabs, tasks, densities, sums):
        pairs = slab.tile_list
        counts, tiles = (Cell(0), Cell(0)), Cell(0)
        for t in span(slab.tiles):
            a, b, before = pairs[2 * t], pairs[2 * t + 1], counts[0].value + counts[1].value
            peak = panel.peak(a, b)
            for ((_, density, *classes), decoded), rows in zip(precisions, counts, strict=True):
                for x in segments(slab, panel, number, t, (peak, *classes), density.dtype, used):
                    for n in span(x.rows):
                        decoded.headers[rows.value + n] = header = x.headers[n]
                        decoded.values.set_row(rows.value + n, x.decode(n, header))
                    rows.value += x.rows
                decoded.ends[tiles.value + 1] = rows.value
            with when((total := counts[0].value + counts[1].value) > before):
                held.first_domain[tiles.value], held.second_domain[tiles.value] = a, b
                tiles.value += 1
            continue_if((total < held.enough) & (t + 1 < slab.tiles))
            for d in span(densities.stack):
                for n in span(tiles.value):
                    tile = held.first_domain[n], held.second_domain[n]
                    for (buffers, density, *_), decoded in precisions:
                        first, count = decoded.ends[n], decoded.ends[n + 1] - decoded.ends[n]
                        with when(count > 0):
                            read = _reader(decoded.values + WIDTH * first)
                            run = count, decoded.headers + first, read
                            _contract_rows(panel, buffers, density, d, tile, run)
                panel.scatter_exchange(d)
            counts[0].value = counts[1].value = tiles.value = 0
        panel.scatter_coulomb()
    return used.value


def _reader(decoded: Pointer) -> Callable[[Traced, Traced], Traced]:
    def read(n: Traced, _: Traced) -> Traced:
        for ahead in range(0, WIDTH, 64 // decoded.dtype.itemsize):
            decoded.prefetch(WIDTH * (n + 8) + ahead)
        return decoded.row(n)

    return read
