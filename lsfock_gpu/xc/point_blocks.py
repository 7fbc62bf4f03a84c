"""Cut a grid into compact blocks, and list the shells that matter in each, largest first."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lsfock_gpu.integrals.sites import starts_of
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.simd.control import Cell, break_if, continue_if, either, span, when
from lsfock_gpu.simd.elementary import decay
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.sharing import taken
from lsfock_gpu.simd.values import Pointer, Traced, maximum, minimum, select, splat
from lsfock_gpu.xc.basis_values import BLOCK, BlockPoints, Shells

_LEAST_PEAK = 1e-11
_LEAST_TASK = 8192  # points to be put in order
_CHUNK = 64  # blocks whose peaks with every shell are held at once


class Blocks(NamedTuple):
    """A block that is not full repeats its last point, with no weight."""

    number: int
    points: np.ndarray  # [axis, block, point], in bohr
    weights: np.ndarray
    middle: np.ndarray  # [block, axis] of the box around the points
    half_width: np.ndarray


class ShellLists(NamedTuple):
    first: np.ndarray  # [block]
    shell: np.ndarray
    peak: np.ndarray  # bounds sqrt(sum of |weight| value^2) over the block, for each function


class _Ordering(NamedTuple):
    records: np.ndarray  # [point, (x, y, z, its number as an integer)], in single precision
    starts: np.ndarray  # of each task's points
    size: int
    wholly: bool  # or else each task is halved once


def _first_half(count: Traced, size: Traced) -> Traced:
    return (count + size) // (2 * size) * size


def _halve(records: Pointer, start: Traced, end: Traced, cut: Traced) -> None:
    """Move the points that lie lowest along the widest axis before `cut`, by Hoare's selection."""
    least, most = Cell(records.load(4 * start, 4)), Cell(records.load(4 * start, 4))
    for n in span(start, end):
        point = records.load(4 * n, 4)
        least.value, most.value = minimum(least.value, point), maximum(most.value, point)
    width, words = Pointer.local(np.float32, 4), records.view(np.int32)
    width.store(0, most.value - least.value)
    widest = maximum(width[0], maximum(width[1], width[2]))
    keys = records + select(width[0] == widest, 0, select(width[1] == widest, 1, 2))
    low, high = Cell(start), Cell(end - 1)
    for _ in span(end):
        break_if(low.value >= high.value)
        pivot, i, j = keys[4 * cut], Cell(low.value), Cell(high.value)
        for _ in span(end):
            for _ in span(end):
                break_if(~(keys[4 * i.value] < pivot))
                i.value += 1
            for _ in span(end):
                break_if(~(pivot < keys[4 * j.value]))
                j.value -= 1
            with when(i.value <= j.value):
                one, other = (words.load(4 * x.value, 4) for x in (i, j))
                words.store(4 * i.value, other)
                words.store(4 * j.value, one)
                i.value, j.value = i.value + 1, j.value - 1
            break_if(i.value > j.value)
        low.value = select(j.value < cut, i.value, low.value)
        high.value = select(cut < i.value, j.value, high.value)


@kernel
def _order(job: Traced, tasks: Traced) -> None:
    """Halve runs of the points' records in place, until each part is a compact block."""
    waiting = Pointer.local(np.int64, 128)  # the ends of the parts still to be halved
    for task in taken(tasks):
        start, top, waiting[0] = Cell(job.starts[task]), Cell(0), job.starts[task + 1]
        for _ in span(1 << 62):
            break_if(top.value < 0)
            count = waiting[top.value] - start.value
            for small in either(count <= job.size):
                if small:
                    start.value, top.value = waiting[top.value], top.value - 1
                    continue
                waiting[top.value + 1] = cut = start.value + _first_half(count, job.size)
                _halve(job.records, start.value, waiting[top.value], cut)
                top.value += 1
            break_if(~job.wholly)


def compact_order(points: np.ndarray, pool: ThreadPool, size: int = BLOCK) -> np.ndarray:
    """An order of points [n, axis] in which each `size` of them lies close together."""
    records, starts = np.empty((len(points), 4), np.float32), np.array([0, len(points)])
    records[:, :3], numbers = points, records.view(np.int32)[:, 3]
    numbers[:] = np.arange(len(points))
    while True:
        counts = np.diff(starts)
        wholly = bool(counts.max() <= max(size, _LEAST_TASK) or len(counts) >= 2 * pool.size)
        pool.launch(counts, partial(_order, _Ordering(records, starts, size, wholly)))
        if wholly:
            return numbers.astype(np.int64)
        starts = np.union1d(starts, (starts[:-1] + _first_half(counts, size))[counts > size])


def make_blocks(points: np.ndarray, weights: np.ndarray) -> Blocks:
    """From points [axis, n] in compact order."""
    padding = -len(weights) % BLOCK
    points = np.pad(points, ((0, 0), (0, padding)), "edge") if padding else points
    points = np.ascontiguousarray(points).reshape(3, -1, BLOCK)
    low, high = points.min(2).T, points.max(2).T
    middle, half_width = (np.ascontiguousarray(x / 2) for x in (high + low, high - low))
    return Blocks(points.shape[1], points, np.pad(weights, (0, padding)), middle, half_width)


@kernel
def _find_peaks(shells: Traced, blocks: Traced, first: Traced, end: Traced, peaks: Traced) -> None:
    """peaks[block - first, shell], from the radial function times r^l; left alone if far away."""
    for block in span(first, end):
        points = BlockPoints(blocks, block, np.float32)
        lanes, weights = points.lanes, blocks.weights + block * BLOCK
        for shell in span(shells.number):
            offset = points.offset_of(shells.centre + 3 * shell)
            nearest, start = points.least_squared_distance(offset), shells.first_primitive[shell]
            continue_if(shells.exponent[start] * nearest > 30.0 + 2 * shells.momentum[shell])
            total = Cell(splat(0, np.float32, lanes))
            for n in span(0, BLOCK, lanes):
                x, y, z = points.apart(offset, n)
                squared, radial = x * x + y * y + z * z, Cell(splat(0, np.float32, lanes))
                for p in span(start, shells.first_primitive[shell + 1]):
                    break_if((p > start) & (shells.exponent[p] * nearest > 30.0))
                    term = decay(minimum(squared * shells.exponent[p], 80.0), np.float32)
                    radial.value += term * abs(shells.coefficient[p])
                value = Cell(radial.value * radial.value)
                for _ in span(shells.momentum[shell]):
                    # Not zero at the nucleus, where a p function still has a slope.
                    value.value *= squared + 0.01
                total.value += value.value * abs(weights.load(n, lanes)).to(np.float32)
            angular = (2 * shells.momentum[shell] + 1) * (0.25 / np.pi)
            peak = (total.value.total() * angular).apply("sqrt")
            peaks[(block - first) * shells.number + shell] = peak


def list_shells(shells: Shells, blocks: Blocks, pool: ThreadPool) -> ShellLists:
    def of_chunk(first: int) -> tuple[np.ndarray, ...]:
        end = min(first + _CHUNK, blocks.number)
        peaks = np.zeros((end - first, shells.number), np.float32)
        _find_peaks(shells, blocks, first, end, peaks)
        near = np.flatnonzero(peaks.max(0, initial=0) > _LEAST_PEAK)
        order = near[np.argsort(-peaks[:, near], axis=1)]
        peaks = np.take_along_axis(peaks, order, 1)
        kept = peaks > _LEAST_PEAK
        return kept.sum(1), order[kept].astype(np.int32), peaks[kept]

    chunks = pool.map(of_chunk, range(0, max(blocks.number, 1), _CHUNK))
    counts, shell, peak = map(np.concatenate, zip(*chunks, strict=True))
    return ShellLists(starts_of(counts), shell, peak)
