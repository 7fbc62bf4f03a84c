"""Contract a slab with many densities: they lie across the lanes, and each integral is broadcast.

The sums are those of `contraction.py`. A tile's rows are decoded and put in order of (k, l). For
one pair (i, j), K[i, k] and K[j, k] then stay in registers while l runs.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.cpu.contraction import SlabView, segments
from lsfock_gpu.cpu.panel import Panel
from lsfock_gpu.densities.layout import Densities
from lsfock_gpu.integrals.sites import DOMAIN
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.simd.control import Cell, break_if, continue_if, span, when
from lsfock_gpu.simd.jit import aligned, kernel, register_lanes
from lsfock_gpu.simd.private import Private, private_zeros
from lsfock_gpu.simd.sharing import locked, taken
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced, bit_length, select, splat, transpose
from lsfock_gpu.store import format as fmt

ACROSS = 16  # densities in a group
FEWEST = 5  # that repay it
_TOGETHER = 4  # rows, or lanes, that share each load in J
_ROWS, _SKEW = fmt.TILE + 16, 5  # strides that are no multiples of the cache's ways


class Groups(NamedTuple):
    """The densities as [group, slot, slot, density]. So are the sums."""

    number: int
    slots: int
    double: np.ndarray
    single: np.ndarray


class _Room(NamedTuple):
    """One thread's, in one precision."""

    decoded: Private  # [(k, l), lane]
    values: Private  # [lane, row], in order
    d_ij: Private  # [lane, density]
    rows: Private  # [function of the panel, slot, density]: its sums for K
    touched: Private  # [domain]


class Room(NamedTuple):
    double: _Room
    single: _Room
    j_ij: Private


def new_room(slots: int) -> Room:
    sizes = _ROWS * WIDTH, _ROWS * WIDTH, WIDTH * ACROSS, 2 * WIDTH * (slots + _SKEW) * ACROSS
    double, single = (
        _Room._make([*(private_zeros(n, x) for n in sizes), private_zeros(slots, np.int64)])
        for x in (np.float64, np.float32)
    )
    return Room(double, single, private_zeros(WIDTH * ACROSS))


class _Turn(NamedTuple):
    """Between [density, domain, domain, k, l] and [group, slot, slot, density]."""

    blocked: np.ndarray
    across: np.ndarray
    stack: int
    domains: int


def _squares(job: Traced, tasks: Traced) -> Iterator[tuple[list[Pointer], list[Pointer], list]]:
    """Four densities' rows of four elements, those elements' places across, and which exist."""
    slots = job.domains * DOMAIN
    for task in taken(tasks):
        group, i = task // slots, task % slots
        for first in span(group * ACROSS, (group + 1) * ACROSS, 4):
            present = [first + n < job.stack for n in range(4)]
            for j in span(0, slots, 4):
                place = (i // DOMAIN * job.domains + j // DOMAIN) * fmt.TILE
                place += i % DOMAIN * DOMAIN + j % DOMAIN
                numbers = (select(x, first + n, 0) for n, x in enumerate(present))
                blocked = [job.blocked + (n * slots * slots + place) for n in numbers]
                across = job.across + ((task * slots + j) * ACROSS + first % ACROSS)
                yield blocked, [across + n * ACROSS for n in range(4)], present


@kernel
def _lay_across(job: Traced, tasks: Traced) -> None:
    """From one blocked matrix after another to the matrices side by side in the lanes."""
    for blocked, across, present in _squares(job, tasks):
        rows = [x.load(0, 4) * y.to(x.dtype) for x, y in zip(blocked, present, strict=True)]
        for place, row in zip(across, transpose(rows), strict=True):
            place.store(0, row)


@kernel
def _lay_back(job: Traced, tasks: Traced) -> None:
    """The reverse of `_lay_across`, for the matrices that exist."""
    for blocked, across, present in _squares(job, tasks):
        rows = transpose([x.load(0, 4) for x in across])
        for place, row, exists in zip(blocked, rows, present, strict=True):
            with when(exists):
                place.store(0, row)


def group_shape(densities: Densities, count: int) -> tuple[int, ...]:
    return -(-count // ACROSS), *[densities.domains * DOMAIN] * 2, ACROSS


def grouped(densities: Densities, pool: ThreadPool) -> Groups:
    shape = group_shape(densities, densities.stack)

    def laid(blocked: np.ndarray, wanted: bool) -> np.ndarray:
        across = aligned(int(np.prod(shape)) * wanted, blocked.dtype)
        job = _Turn(blocked, across, densities.stack, densities.domains)
        pool.launch(shape[0] * shape[1] * wanted, lambda tasks: _lay_across(job, tasks))
        return across

    double = laid(densities.double, densities.first_single > 0)
    return Groups(shape[0], shape[1], double, laid(densities.single, True))


def ungrouped(densities: Densities, sums: np.ndarray, count: int, pool: ThreadPool) -> np.ndarray:
    blocked = np.empty((count, *densities.double.shape[1:]))
    job = _Turn(blocked, sums.reshape(-1), count, densities.domains)
    pool.launch(len(sums) * sums.shape[1], lambda tasks: _lay_back(job, tasks))
    return blocked


class _Tile:
    """Traced: one panel's rows in one tile, of one precision."""

    def __init__(self, room: Traced, density: Pointer, slots: Traced, a: Traced, b: Traced) -> None:
        self.room, self.density, self.slots, self.a, self.b = room, density, slots, a, b
        self.dtype, self.width = density.dtype, min(ACROSS, 2 * register_lanes(density.dtype))
        self._present = Pointer.local(np.int64, DOMAIN)  # for each k, a bit for each l
        self._present.set_row(0, 0)
        self._starts = Pointer.local(np.int32, DOMAIN + 1)
        self._l = Pointer.local(np.int32, _ROWS)  # each row's, times ACROSS
        self._decoded = Pointer.local(np.int32, _ROWS)  # its place as it was decoded
        self._kl = Pointer.local(np.int64, _ROWS)  # its place in a group

    def take(self, header: Traced, row: Traced) -> None:
        k, bit = (place := header % fmt.TILE) // DOMAIN, 1 << header % DOMAIN
        value = Cell(row)
        with when(self._present[k] & bit != 0, likely=False):
            value.value += self.room.decoded.row(place)
        self.room.decoded.set_row(place, value.value)
        self._present[k] |= bit

    def put_in_order(self, halves: Pointer) -> None:
        count = Cell(0)
        for k in span(DOMAIN):
            self._starts[k], left = count.value, Cell(self._present[k])
            for _ in span(DOMAIN):
                break_if(left.value == 0)
                l = bit_length(left.value & (0 - left.value)) - 1
                left.value &= left.value - 1
                self._decoded[count.value] = WIDTH * (k * DOMAIN + l)
                self._l[count.value] = l * ACROSS
                self._kl[count.value] = (
                    (self.a * DOMAIN + k) * self.slots + self.b * DOMAIN + l
                ) * ACROSS
                count.value += 1
        self._starts[DOMAIN] = self.count = count.value
        size = register_lanes(self.dtype)
        for n in span(self.count, self.count + size):
            self._decoded[n], self._kl[n] = WIDTH * fmt.TILE, self._kl[0]  # a row of zeros
        for first in span(0, self.count, size):
            places = [self.room.decoded + self._decoded[first + n] for n in range(size)]
            for lane in span(0, WIDTH, size):
                weights = halves.load(lane, size).to(self.dtype)
                for n, row in enumerate(transpose([x.load(lane, size) * weights for x in places])):
                    self.room.values.store((lane + n) * _ROWS + first, row)

    def _zeros(self, count: int) -> list[Cell]:
        return [Cell(splat(0, self.dtype, self.width)) for _ in range(count)]

    def add_coulomb(self, sums: Traced, group: Pointer, j_ij: Pointer) -> None:
        room, width = self.room, self.width
        for part in span(0, ACROSS, width):
            with locked(sums, self.a * self.slots + self.b):
                for n in span(0, self.count, _TOGETHER):
                    totals, values = self._zeros(_TOGETHER), room.values + n
                    for lane in span(WIDTH):
                        density = room.d_ij.load(lane * ACROSS + part, width)
                        for k, total in enumerate(totals):
                            total.value += density * values[lane * _ROWS + k]
                    for k, total in enumerate(totals):
                        group.accumulate(self._kl[n + k] + part, total.value)
            for lane in span(0, WIDTH, _TOGETHER):
                totals, values = self._zeros(_TOGETHER), room.values + lane * _ROWS
                for n in span(self.count):
                    density = self.density.load(self._kl[n] + part, width)
                    for k, total in enumerate(totals):
                        total.value += density * values[k * _ROWS + n]
                for k, total in enumerate(totals):
                    j_ij.accumulate((lane + k) * ACROSS + part, total.value)

    def add_exchange(self, slots: Pointer, functions: Pointer, order: Pointer) -> None:
        room, width, row = self.room, self.width, self.slots * ACROSS
        at_a, at_b = (x * DOMAIN * ACROSS for x in (self.a, self.b))
        room.touched[self.a] = room.touched[self.b] = 1
        used, runs = Pointer.local(np.int64, DOMAIN), Cell(0)
        for k in span(DOMAIN):
            used[runs.value] = k
            runs.value += (self._present[k] != 0).to(np.int64)
        for turn in span(WIDTH):
            values = room.values + (lane := order[turn]) * _ROWS
            for part in span(0, ACROSS, width):
                d_i, d_j = (self.density + (slots[x + lane] * row + part) for x in (0, WIDTH))
                k_i, k_j = (
                    room.rows + (functions[x + lane] * (row + _SKEW * ACROSS) + part)
                    for x in (0, WIDTH)
                )
                d_il, d_jl, k_il, k_jl = ((x + at_b).pinned() for x in (d_i, d_j, k_i, k_j))
                for run in span(runs.value):
                    at_k, (ik, jk) = at_a + (k := used[run]) * ACROSS, self._zeros(2)
                    d_ik, d_jk = d_i.load(at_k, width), d_j.load(at_k, width)
                    for n in span(self._starts[k], self._starts[k + 1]):
                        value, l = (
                            splat(values[n], self.dtype, width),
                            self._l[n],
                        )
                        ik.value += value * d_jl.load(l, width)
                        jk.value += value * d_il.load(l, width)
                        k_il.accumulate(l, value * d_jk)
                        k_jl.accumulate(l, value * d_ik)
                    k_i.accumulate(at_k, ik.value)
                    k_j.accumulate(at_k, jk.value)


def _distinct(slots: Pointer) -> tuple[Pointer, Pointer, Traced]:
    """The number of each lane's i and j among the panel's functions, their slots, and how many."""
    numbers, distinct, count = *(Pointer.local(np.int64, 2 * WIDTH) for _ in range(2)), Cell(0)
    for n in span(2 * WIDTH):
        distinct[count.value] = slots[n]
        for other in span(count.value + 1):
            numbers[n] = other
            break_if(distinct[other] == slots[n])
        count.value += (numbers[n] == count.value).to(np.int64)
    return numbers, distinct, count.value


def _lane_order(slots: Pointer) -> Pointer:
    """By i and then j, so that one lane leaves rows of D and K in the cache for the next."""
    order, keys = Pointer.local(np.int64, WIDTH), Pointer.local(np.int64, WIDTH)
    for lane in span(WIDTH):
        keys[lane] = (slots[lane] << 36) + (slots[WIDTH + lane] << 5) + lane
    for lane in span(WIDTH):
        order[(keys.row(0) < keys[lane]).to(np.int64).total()] = lane
    return order


def _flush_exchange(
    room: Traced, slots: Traced, distinct: Pointer, count: Traced, sums: Traced, group: Pointer
) -> None:
    for domain in span(slots // DOMAIN):
        continue_if(room.touched[domain] == 0)
        room.touched[domain] = 0
        with locked(sums, domain):
            for n in span(count):
                own = room.rows + (n * (slots + _SKEW) + domain * DOMAIN) * ACROSS
                target = group + (distinct[n] * slots + domain * DOMAIN) * ACROSS
                for place in span(0, DOMAIN * ACROSS, ACROSS):
                    target.accumulate(place, own.load(place, ACROSS))
                    own.store(place, splat(0, own.dtype, ACROSS))


class Given(NamedTuple):
    densities: Densities
    groups: Groups


def _add_panel(
    slab: Any, number: Traced, group: Traced, given: Traced, sums: Traced, room: Traced
) -> Traced:
    densities, groups, own, used = (
        given.densities,
        given.groups,
        slab.slots + 2 * WIDTH * number,
        Cell(0),
    )
    panel, slots = Panel(own, densities, sums), groups.slots
    start = group * slots * slots * ACROSS
    with_j: Traced = group * ACROSS < densities.coulomb_count
    (numbers, distinct, count), order = _distinct(own), _lane_order(own)
    precisions: tuple[tuple[Traced, ...], ...] = (
        (room.double, groups.double + start, 0, densities.first_single),
        (room.single, groups.single + start, densities.first_single, fmt.CLASSES),
    )
    for buffers, density, first, end in precisions:
        for lane in span(select(end > first, WIDTH, 0)):
            element = (own[lane] * slots + own[WIDTH + lane]) * ACROSS
            buffers.d_ij.store(lane * ACROSS, density.load(element, ACROSS))
    for t in span(slab.tiles):
        a, b = slab.tile_list[2 * t], slab.tile_list[2 * t + 1]
        peak = panel.peak(a, b)
        for buffers, density, *classes in precisions:
            tile, rows = _Tile(buffers, density, slots, a, b), Cell(0)
            for x in segments(slab, panel, number, t, (peak, *classes), density.dtype, used):
                rows.value += x.rows
                for n in span(x.rows):
                    tile.take(x.headers[n], x.decode(n, x.headers[n]))
            with when(rows.value > 0):
                tile.put_in_order(panel.weights)
                with when(with_j):
                    tile.add_coulomb(sums.coulomb, sums.coulomb.values + start, room.j_ij)
                with when(densities.exchange_count > 0):
                    tile.add_exchange(own, numbers, order)
    for buffers, *_ in precisions:
        _flush_exchange(
            buffers, slots, distinct, count, sums.exchange, sums.exchange.values + start
        )
    for lane in span(select(with_j, WIDTH, 0)):
        i, j = own[lane], own[WIDTH + lane]
        with locked(sums.coulomb, i // DOMAIN * slots + j // DOMAIN):
            sums.coulomb.values.accumulate(
                start + (i * slots + j) * ACROSS, room.j_ij.load(lane * ACROSS, ACROSS)
            )
        room.j_ij.store(lane * ACROSS, splat(0, np.float64, ACROSS))
    return used.value


@kernel
def contract_across(
    slabs: Traced, tasks: Traced, given: Traced, sums: Traced, room: Traced
) -> Traced:
    """Add slabs to `sums`, and return the number of integrals that screening let through."""
    used = Cell(0)
    for task in taken(tasks):
        slab = SlabView(slabs, task)
        for group in span(given.groups.number):
            for number in span(slab.panels):
                found = _add_panel(slab, number, group, given, sums, room)
                used.value += select(group == 0, found, 0)
    return used.value
