"""Any matrices as real symmetric and antisymmetric parts, which are all that the kernels take."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from lsfock_gpu.runtime.threads import UNPOOLED, ThreadPool
from lsfock_gpu.simd.control import Cell, either, span
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.values import Traced, maximum, minimum

_SQUARE = 32  # a square and its mirror image stay in the first cache
_NOISE = 1e-12
_SIGNS = 1, -1


def _mirror_pairs(size: Traced, first: Traced, end: Traced) -> Iterator[tuple[Traced, Traced]]:
    """The offsets of [i, j] and [j, i], for every j <= i in a strip of rows."""
    for top in span(first, end, _SQUARE):
        for left in span(0, top + 1, _SQUARE):
            for i in span(top, minimum(top + _SQUARE, size)):
                for j in span(left, minimum(left + _SQUARE, i + 1)):
                    yield i * size + j, j * size + i


@kernel
def _find_peaks(matrix: Traced, size: Traced, first: Traced, end: Traced, peaks: Traced) -> None:
    """peaks = the largest |M + M^T| / 2 and |M - M^T| / 2 in a strip of M[size, size]."""
    largest = [Cell(0.0) for _ in _SIGNS]
    for lower, upper in _mirror_pairs(size, first, end):
        for peak, sign in zip(largest, _SIGNS, strict=True):
            part = 0.5 * matrix[lower] + 0.5 * sign * matrix[upper]
            peak.value = maximum(peak.value, abs(part))
    for n, peak in enumerate(largest):
        peaks[n] = peak.value


def _peaks(matrix: np.ndarray, first: int, end: int) -> np.ndarray:
    """Of the symmetric and the antisymmetric part."""
    _find_peaks(matrix, len(matrix), first, end, peaks := np.zeros(len(_SIGNS)))
    return peaks


class _Mirroring(NamedTuple):
    """`target` becomes, or gains, factor (matrix + sign matrix^T)."""

    matrix: np.ndarray
    size: int
    sign: float
    factor: float
    target: np.ndarray
    adding: bool


@kernel
def _mirror(job: Traced, first: Traced, end: Traced) -> None:
    """target = factor (M + sign M^T) in a strip and its mirror image, or is added that."""
    matrix, target = job.matrix, job.target
    for adding in either(job.adding):
        for lower, upper in _mirror_pairs(job.size, first, end):
            value = job.factor * matrix[lower] + job.factor * job.sign * matrix[upper]
            below, above = (target[lower], target[upper]) if adding else (0.0, 0.0)
            target[lower], target[upper] = below + value, above + job.sign * value


def plus_transpose(matrices: np.ndarray, factor: float, pool: ThreadPool) -> np.ndarray:
    """factor (M + M^T) of each real matrix of a stack."""
    matrices = np.require(matrices, np.float64, ["C", "A", "W"])
    found, size = np.empty(matrices.shape), matrices.shape[-1]
    for matrix, target in zip(matrices, found, strict=True):
        pool.in_strips(size, partial(_mirror, _Mirroring(matrix, size, 1.0, factor, target, False)))
    return found


class RealParts:
    """Matrices [n, N, N] as real symmetric ones, followed by real antisymmetric ones.

    An antisymmetric part has no J, so it is left out unless K is wanted.
    """

    def __init__(
        self,
        dm: np.ndarray,
        hermi: int,
        with_k: bool,
        pool: ThreadPool = UNPOOLED,
        is_change: bool = False,
    ) -> None:
        self._shape, size = dm.shape, dm.shape[-1]
        self._in_strips = partial(pool.in_strips, size)
        planes = (dm.real, dm.imag) if np.iscomplexobj(dm) else (dm,)
        pieces = [np.require(plane, np.float64, ["C", "A", "W"]) for plane in planes]
        peaks = np.zeros((len(pieces), len(dm), len(_SIGNS)))
        for plane, n in np.ndindex(peaks.shape[:2]):
            peaks[plane, n] = np.max(self._in_strips(partial(_peaks, pieces[plane][n])), axis=0)
        # `hermi` only excuses rounding noise: a wrong one must not give a wrong K.
        largest = peaks.max((0, 2), keepdims=True)
        wanted = peaks > largest * (_NOISE if hermi else 0)
        if is_change and hermi == 1:  # it has the noise of the whole density
            wanted[0, :, 1] &= peaks[0, :, 1] > _NOISE
        wanted[..., 1] &= with_k
        self._planes, self.symmetric = len(pieces), int(wanted[..., 0].sum())
        self._origins = [(_SIGNS[kind], n, plane) for kind, n, plane in np.argwhere(wanted.T)]
        # Symmetric matrices serve as they are, and their sums become the results in place.
        self.is_plain = self._planes == 1 and self.symmetric == len(dm) and not peaks[..., 1].any()
        if self.is_plain:
            self.matrices = pieces[0]
            return
        self.matrices = np.empty((len(self._origins), size, size))
        for part, (sign, n, plane) in zip(self.matrices, self._origins, strict=True):
            job = _Mirroring(pieces[plane][n], size, float(sign), 0.5, part, False)
            self._in_strips(partial(_mirror, job))

    def combine(self, halves: list[np.ndarray], factor: float) -> np.ndarray:
        """Results for the original matrices, from unsymmetrised ones for the first parts."""
        if self.is_plain and len(halves) == 1 and halves[0].flags.c_contiguous:
            (half,) = halves
            self._in_strips(partial(_mirror, _Mirroring(half, len(half), 1.0, factor, half, False)))
            return half[None]
        total, begun = np.zeros((self._planes, *self._shape)), set()
        for half, (sign, n, plane) in zip(halves, self._origins, strict=False):
            job = _Mirroring(
                half, len(half), float(sign), factor, total[plane, n], (n, plane) in begun
            )
            self._in_strips(partial(_mirror, job))
            begun.add((n, plane))
        return total[0] if self._planes == 1 else total[0] + 1j * total[1]
