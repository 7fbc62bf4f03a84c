"""Cut a grid into compact blocks, and list the shells that matter in each, largest first."""

from typing import NamedTuple

import numpy as np

from lsfock_gpu.integrals.sites import starts_of
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.simd.control import Cell, break_if, continue_if, span
from lsfock_gpu.simd.elementary import decay
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.values import Traced, minimum, splat
from lsfock_gpu.xc.basis_values import BLOCK, BlockPoints, Shells

_LEAST_PEAK = 1e-11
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


def compact_order(points: np.ndarray, pool: ThreadPool, size: int = BLOCK) -> np.ndarray:
    """An order of points [axis, n] in which each `size` of them lies close together."""
    order, points = np.arange(points.shape[1]), points.astype(np.float32)

    def halves(part: slice) -> list[slice]:
        if (count := part.stop - part.start) <= size:
            return []
        own, cut = points[:, part], (count + size) // (2 * size) * size
        split = np.argpartition(own[(own.max(1) - own.min(1)).argmax()], cut)
        points[:, part], order[part] = own.take(split, 1), order[part].take(split)
        return [slice(part.start, part.start + cut), slice(part.start + cut, part.stop)]

    def finish(part: slice) -> None:
        for half in halves(part):
            finish(half)

    parts = [slice(0, len(order))]
    while 0 < len(parts) < pool.size:
        parts = [half for part in parts for half in halves(part)]
    pool.map(finish, parts)
    return order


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
