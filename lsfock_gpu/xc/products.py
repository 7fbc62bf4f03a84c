"""Traced: the matrix products of one block. Each skips the pairs of functions that are too small.

Functions come largest first, so the pairs that matter form a staircase in the matrix.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.simd.control import Cell, break_if, cases, span, when
from lsfock_gpu.simd.jit import register_lanes
from lsfock_gpu.simd.private import private
from lsfock_gpu.simd.sharing import locked
from lsfock_gpu.simd.values import Pointer, Traced, minimum, select, splat, transpose
from lsfock_gpu.xc.basis_values import BLOCK, STRIDE, BlockPoints, evaluate_shell, strip_lanes

GROUP = 6  # rows of D that share each load of the functions
_ROWS, _COLUMNS = 4, 3  # of the part of V that is summed in registers
_PADDING = 12  # a multiple of all three


class BlockBuffers(NamedTuple):
    """One thread's: `Private` buffers, or arrays for Python to read."""

    plane: int  # elements in each derivative's values
    values: Any  # [derivative, function, point]
    weighted: Any  # likewise: functions times the potential
    function: Any  # the number of each in PySCF's order
    peak: Any
    partners: Any  # [group]: how many functions its rows meet
    packed: Any  # D as [group, partner, row]
    found: Any  # [partner, row]: a few rows of V


def new_buffers(
    most_functions: int, derivatives: int, dtype: Any, allocate: Callable[..., Any] = private
) -> BlockBuffers:
    rows = most_functions + _PADDING
    return BlockBuffers(
        plane=rows * STRIDE,
        values=allocate(derivatives * rows * STRIDE, dtype),
        weighted=allocate(4 * rows * STRIDE, dtype),
        function=allocate(rows, np.int64),
        peak=allocate(rows),
        partners=allocate(rows, np.int64),
        packed=allocate(rows * rows, dtype),
        found=allocate(rows * _ROWS),
    )


class BlockFunctions:
    """The functions whose product with the block's largest one reaches `cutoff`, evaluated."""

    def __init__(
        self,
        grid: Traced,
        block: Traced,
        cutoff: Traced,
        order: Traced,
        orders: tuple[int, ...],
        buffers: Traced,
    ) -> None:
        """`order` of derivatives is one of `orders` at run time."""
        self.buffers, self.dtype = buffers, buffers.values.dtype
        self.lanes, self.plane = strip_lanes(self.dtype), buffers.plane
        shells, lists, count = grid.shells, grid.lists, Cell(0)
        points, first = BlockPoints(grid.blocks, block, self.dtype), lists.first[block]
        for n in span(first, lists.first[block + 1]):
            break_if(lists.peak[n] * lists.peak[first] < cutoff)
            shell, out = lists.shell[n], buffers.values + count.value * STRIDE
            for known in cases(order, orders[:-1]):
                evaluate_shell(
                    shells, shell, points, orders[-1] if known is None else known, out, self.plane
                )
            for function in span(shells.first_function[shell], shells.first_function[shell + 1]):
                buffers.function[count.value], buffers.peak[count.value] = function, lists.peak[n]
                count.value += 1
        self.count = count.value
        self.padded = (self.count + _PADDING - 1) // _PADDING * _PADDING
        for function in span(self.count, self.padded):
            buffers.function[function] = buffers.peak[function] = 0
            for derivative in span((order + 1) * (order + 2) * (order + 3) // 6):
                for n in span(0, BLOCK, self.lanes):
                    zeros = splat(0, self.dtype, self.lanes)
                    self.values(derivative, function).store(n, zeros)

    def values(self, derivative: Traced, function: Traced = 0) -> Pointer:
        return self.buffers.values + (derivative * self.plane + function * STRIDE)

    def weighted(self, plane: Traced, function: Traced = 0) -> Pointer:
        return self.buffers.weighted + (plane * self.plane + function * STRIDE)

    def _narrow(self, partners: Cell, row: Traced, cutoff: Traced) -> None:
        peak = self.buffers.peak
        for last in span(partners.value - 1, -1, -1):
            break_if(peak[last] * peak[row] >= cutoff)
            partners.value = last

    def pack(self, matrix: Pointer, size: Traced, cutoff: Traced) -> Traced:
        """Take the block's part of a matrix for `times_matrix`. Returns its number of groups."""
        buffers, partners, start, groups = self.buffers, Cell(self.count), Cell(0), Cell(0)
        for first in span(0, self.count, GROUP):
            self._narrow(partners, first, cutoff)
            break_if(partners.value == 0)
            rows = [matrix + buffers.function[first + n] * size for n in range(GROUP)]
            for j in span(partners.value):
                column = buffers.function[j]
                for n, row in enumerate(rows):
                    buffers.packed[start.value + j * GROUP + n] = row[column]
            buffers.partners[groups.value] = partners.value
            start.value += partners.value * GROUP
            groups.value += 1
        return groups.value

    def times_matrix(
        self, groups: Traced, source: Pointer
    ) -> Iterator[tuple[Traced, list[Traced]]]:
        """For each group, its first row i and sum over j of D[i + n, j] source[j], on one strip."""
        start = Cell(0)
        for group in span(groups):
            sums = [Cell(splat(0, self.dtype, self.lanes)) for _ in range(GROUP)]
            packed, partners = self.buffers.packed + start.value, self.buffers.partners[group]
            for j in span(partners):
                value, factors = source.load(j * STRIDE, self.lanes), packed + j * GROUP
                for n, total in enumerate(sums):
                    total.value += value * factors[n]
            start.value += partners * GROUP
            yield group * GROUP, [total.value for total in sums]

    def density(self, groups: Traced, components: Traced, out: Pointer, stride: Traced) -> None:
        """out[component * stride + point]: rho, then its gradient, then tau, of the packed D."""
        lanes, slopes = self.lanes, minimum(components, 4)
        for n in span(0, BLOCK, lanes):
            sums = Pointer.local(self.dtype, 5 * lanes)
            for component in range(5):
                sums.store(component * lanes, splat(0, self.dtype, lanes))
            for source in span(select(components == 5, 4, 1)):
                first, end = source, select(source == 0, slopes, source + 1)
                for row, products in self.times_matrix(groups, self.values(source) + n):
                    for derivative in span(first, end):
                        own = self.values(derivative, row) + n
                        terms = [x * own.load(k * STRIDE, lanes) for k, x in enumerate(products)]
                        target = select(source == 0, derivative, 4) * lanes
                        sums.accumulate(target, sum(terms[1:], terms[0]))
            factors = Pointer.constant(np.array([1, 2, 2, 2, 0.5], self.dtype))
            for component in span(components):
                value = sums.load(component * lanes, lanes) * factors[component]
                out.store(component * stride + n, value)

    def weigh(self, potential: Pointer, components: Traced, own_share: Traced) -> None:
        """weighted[0] = own_share v[0] f + v[1:4] . grad f, and weighted[1:4] = v[4] grad f / 2."""
        lanes = register_lanes(self.dtype)
        for known in cases(components, (1, 4)):
            for function in span(self.padded):
                for n in span(0, BLOCK, lanes):
                    v = [potential.load(k * BLOCK + n, lanes) for k in range(known or 5)]
                    f = [self.values(k, function).load(n, lanes) for k in range(min(len(v), 4))]
                    terms = (x * y for x, y in zip(f[1:], v[1:], strict=False))
                    self.weighted(0, function).store(n, sum(terms, f[0] * v[0] * own_share))
                    for k in range(1, 4 * (len(v) == 5)):
                        self.weighted(k, function).store(n, f[k] * v[4] * 0.5)

    def add_matrix(
        self,
        potential: Pointer,
        components: Traced,
        cutoff: Traced,
        sums: Traced,
        half: Pointer,
        size: Traced,
    ) -> None:
        """Add to `half`, where half + half^T is the matrix of a potential [component, point].

        It lies within the shared `sums`, whose parts are rows.
        """
        self.weigh(potential, components, select(components == 1, 1.0, 0.5))
        buffers, lanes, partners = self.buffers, register_lanes(self.dtype), Cell(self.count)
        terms = select(components == 1, 1, select(components == 4, 2, 5))
        for i in span(0, self.count, _ROWS):
            self._narrow(partners, i, cutoff)
            end = minimum(partners.value, i + _ROWS)
            for j in span(0, end, _COLUMNS):
                found = buffers.found + j * _ROWS
                totals = [
                    [Cell(splat(0, self.dtype, lanes)) for _ in range(_ROWS)]
                    for _ in range(_COLUMNS)
                ]
                for term in span(terms):
                    plane = select(term < 2, 0, term - 1)
                    one, other = self.weighted(plane), self.values(plane)
                    left = one.or_else(term != 1, other) + i * STRIDE
                    right = other.or_else(term != 1, one) + j * STRIDE
                    for n in span(0, BLOCK, lanes):
                        columns = [right.load(k * STRIDE + n, lanes) for k in range(_COLUMNS)]
                        for r in range(_ROWS):
                            value = left.load(r * STRIDE + n, lanes)
                            for column, cells in zip(columns, totals, strict=True):
                                cells[r].value += value * column
                for k, cells in enumerate(totals):
                    quarters = [cell.value.split(_ROWS) for cell in cells]
                    parts = transpose([sum(x[1:], x[0]) for x in quarters])
                    found.store(k * _ROWS, (parts[0] + parts[1]) + (parts[2] + parts[3]))
                with when(j + _COLUMNS > i):  # on the diagonal
                    for n in span(_ROWS * _COLUMNS):
                        below = i + n % _ROWS - j - n // _ROWS
                        found[n] *= select(below > 0, 1.0, select(below == 0, 0.5, 0.0))
            for r in span(minimum(_ROWS, self.count - i) * (end > 0).to(np.int64)):
                row = half + buffers.function[i + r] * size
                with locked(sums, buffers.function[i + r]):
                    for j in span((end + _COLUMNS - 1) // _COLUMNS * _COLUMNS):
                        row[buffers.function[j]] += buffers.found[j * _ROWS + r]
