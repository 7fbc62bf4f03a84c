"""The surface's operators, which are never held whole.

S[i, j] is the potential at Gaussian i of a unit charge on j, and D[i, j] that of a unit dipole
along j's normal. A kernel sums those of bare points, and a sparse matrix mends the near ones.
"""

from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import erf, gammainc

from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.simd.control import Cell, cases, span
from lsfock_gpu.simd.elementary import inverse_root
from lsfock_gpu.simd.jit import kernel, register_lanes
from lsfock_gpu.simd.sharing import taken
from lsfock_gpu.simd.values import WIDTH, Traced, maximum, splat
from lsfock_gpu.solvation.far_field import FAR_ERROR, FarField, Ranges
from lsfock_gpu.solvation.surface import Surface

_SHARP = 5.5  # beyond which erf is 1
_NEAREST = 0.3  # bohr: bare points count as no nearer, so that mending them loses no digits
_TOGETHER = 8  # columns whose sums fit the registers
_SINGLE_ERROR = 3e-6  # relative, of a product
_FAR_FROM = 2500  # points, from which the far field saves time


class Layer(IntEnum):
    SINGLE = 0  # S
    DOUBLE = 1  # D
    ADJOINT = 2  # D's transpose


class _Sum(NamedTuple):
    layer: int
    places: np.ndarray  # [x, y, z and the normal's, lane]
    lanes: int
    sources: Ranges
    columns: int  # 1, 2 or a multiple of _TOGETHER
    values: np.ndarray  # [lane, column]
    found: np.ndarray  # [column, lane]


def _add_sources(job: Traced, block: Traced, layer: Layer, column: Traced, count: int) -> None:
    dtype, rows = job.places.dtype, [job.places + n * job.lanes for n in range(6)]
    width = min(WIDTH, register_lanes(dtype) * (2 if register_lanes(np.float32) > 8 else 1))
    for lane in span(WIDTH * block, WIDTH * (block + 1), width):
        own, cell = [row.load(lane, width) for row in rows], block // job.sources.blocks
        totals = [Cell(splat(0, dtype, width)) for _ in range(count)]
        for run in span(job.sources.first[cell], job.sources.first[cell + 1]):
            for j in span(job.sources.start[run], job.sources.end[run]):
                x, y, z = (own[n] - rows[n][j] for n in range(3))
                squared = maximum(x * x + y * y + z * z, _NEAREST**2)
                value = (
                    squared.rough_inverse_root() if dtype == np.float32 else inverse_root(squared)
                )
                if layer is not Layer.SINGLE:
                    a, b, c = own[3:] if layer is Layer.ADJOINT else (row[j] for row in rows[3:])
                    value = (x * a + y * b + z * c) * value * (value * value)
                for n, total in enumerate(totals):
                    total.value += value * job.values[j * job.columns + column + n]
        for n, total in enumerate(totals):
            sign = -1.0 if layer is Layer.ADJOINT else 1.0
            job.found.store((column + n) * job.lanes + lane, total.value * sign)


@kernel
def _sum_bare(tasks: Traced, job: Traced) -> None:
    """found[i] = the sum over i's sources j of values[j] / r, or of a normal's derivative of it."""
    for block in taken(tasks):
        for layer in cases(job.layer, (Layer.DOUBLE, Layer.ADJOINT)):
            for few in cases(job.columns, (1, 2)):
                for column in (0,) if few else span(0, job.columns, _TOGETHER):
                    _add_sources(job, block, Layer(layer or 0), column, few or _TOGETHER)


def sum_bare(
    pool: ThreadPool, layer: Layer, places: np.ndarray, sources: Ranges, values: np.ndarray
) -> np.ndarray:
    """[column, lane], of the same, in the precision of the `places`."""
    count, lanes = values.shape
    columns = count if count <= 2 else -(-count // _TOGETHER) * _TOGETHER
    padded, found = (np.zeros(x, places.dtype) for x in ((lanes, columns), (columns, lanes)))
    padded[:, :count] = values.T
    job = _Sum(int(layer), places, lanes, sources, columns, padded, found)
    pool.launch(lanes // WIDTH, lambda tasks: _sum_bare(tasks, job))
    return found[:count]


def repulsions(squares: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Of Gaussians whose distances have these squares, and whose spreads these sums."""
    distances = np.sqrt(squares).clip(1e-20)
    return erf(distances / np.sqrt(spreads)) / distances


class Layers:
    def __init__(self, surface: Surface, pool: ThreadPool) -> None:
        self._surface, self._pool, self._points = surface, pool, surface.points
        self.area = surface.area
        centred = surface.positions - surface.positions.mean(0)
        places = np.hstack([centred, surface.normals])[self._points.in_lanes].T
        self._places = {x: np.ascontiguousarray(places, x) for x in (np.float32, np.float64)}
        reach = max(_SHARP * np.sqrt(2 * surface.spreads.max()), _NEAREST)
        i, j = KDTree(centred).query_pairs(reach, output_type="ndarray").T
        apart, spreads = centred[i] - centred[j], surface.spreads[i] + surface.spreads[j]
        squares = np.einsum("nx,nx->n", apart, apart)
        near = squares < np.maximum(_SHARP**2 * spreads, _NEAREST**2)
        self._near = i[near], j[near], apart[near], squares[near], spreads[near]

    def _sparse(self, above: np.ndarray, below: np.ndarray, diagonal: np.ndarray) -> csr_array:
        i, j = self._near[:2]
        entries = np.append(above, below), (np.append(i, j), np.append(j, i))
        return csr_array(entries, (len(diagonal),) * 2) + diags_array(diagonal)

    @cached_property
    def _single_mend(self) -> csr_array:
        *_, squares, spreads = self._near
        mend = repulsions(squares, spreads) - squares.clip(_NEAREST**2) ** -0.5
        return self._sparse(mend, mend, self._surface.self_repulsion - 1 / _NEAREST)

    @cached_property
    def _double_mend(self) -> csr_array:
        (i, j, apart, squares, spreads), surface = self._near, self._surface
        squares = squares.clip(1e-30)
        mend = gammainc(1.5, squares / spreads) * squares**-1.5 - squares.clip(_NEAREST**2) ** -1.5
        above, below = (mend * np.einsum("nx,nx->n", apart, surface.normals[x]) for x in (j, i))
        own = -surface.sharpness / (np.sqrt(2 * np.pi) * surface.radius)
        return self._sparse(above, -below, own)

    def _mend(self, layer: Layer) -> csr_array:
        if layer is Layer.SINGLE:
            return self._single_mend
        return self._double_mend if layer is Layer.DOUBLE else self._double_mend.T

    @cached_property
    def _far(self) -> FarField | None:
        return FarField(self._places[np.float32]) if len(self._surface) > _FAR_FROM else None

    @property
    def roughest(self) -> float:
        """The relative error of the quickest products."""
        return FAR_ERROR if self._far else _SINGLE_ERROR

    def apply(self, layer: Layer, values: np.ndarray, error: float = 0.0) -> np.ndarray:
        """To rows [n, point], in the quickest way that keeps this relative `error`."""
        dtype: Any = np.float32 if error >= _SINGLE_ERROR else np.float64
        padded, far = self._points.padded(values, dtype), self._far if error >= FAR_ERROR else None
        sources = far.near if far else Ranges.whole(padded.shape[1])
        found = sum_bare(self._pool, layer, self._places[dtype], sources, padded)
        if far:
            gathered = far.gather(padded, layer is Layer.DOUBLE)
            felt = sum_bare(self._pool, Layer.SINGLE, far.places, far.far, gathered)
            found += far.scatter(felt, layer is Layer.ADJOINT)
        return found[:, self._points.place] + (self._mend(layer) @ values.T).T

    def matrix(self, layer: Layer) -> np.ndarray:
        """Of a small surface: S or D."""
        positions, normals = np.split(self._places[np.float64].T[self._points.place], 2, axis=1)
        bare = 1 / cdist(positions, positions).clip(_NEAREST)
        if layer is Layer.DOUBLE:
            bare *= bare * bare * (positions @ normals.T - (positions * normals).sum(1))
        return bare + self._mend(layer)
