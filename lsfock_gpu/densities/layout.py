"""Density matrices as the kernels take them, and the screening decision for both devices."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.integrals.sites import DOMAIN
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.simd.control import span
from lsfock_gpu.simd.jit import aligned, kernel
from lsfock_gpu.simd.values import Traced
from lsfock_gpu.store import format as fmt

# Screening a change more coarsely than this would put a floor under the SCF's gradient.
_SHARE_OF_CHANGE = 1e-5
SHARE_OF_TOLERANCE = 1e-3  # leaves a quarter of the tolerance as noise in a product
_NOISE = 1e4  # over the tolerance squared: what single precision may add to a tight product
SINGLE_TOLERANCE = 1e-6  # the least that single precision serves


class Pass(NamedTuple):
    """What one pass over the store is asked for."""

    matrices: np.ndarray  # real, each symmetric or antisymmetric
    coulomb_count: int
    with_k: bool
    is_change: bool
    tolerance: float = 0.0  # the relative error that a solver can bear in these trial vectors


class Densities(NamedTuple):
    """A stack of real matrices, each symmetric or antisymmetric, in [a, b, k, l] blocks.

    Each is divided by `scale`, so that single precision neither overflows nor underflows.
    """

    stack: int  # how many
    coulomb_count: int  # the first so many get a J
    exchange_count: int  # all get a K, or none
    domains: int
    double: np.ndarray
    single: np.ndarray
    scale: np.ndarray
    weight: np.ndarray  # turns an element into the |D| that screening judges
    peaks: np.ndarray  # [slot, domain]: the largest |D| between them, or 0 if no K is wanted
    between: np.ndarray  # [domain, domain]: likewise, or 0 if no J is wanted
    limits: np.ndarray  # [class]: the least |D| that makes a class worth contracting
    first_single: int  # the first class that single precision is enough for
    classes: int  # how many classes any element is large enough for

    def some(self, first: int, most: int) -> "Densities":
        """A run of them, screened as all are."""
        part = slice(first, first + most)
        arrays = {
            name: getattr(self, name)[part] for name in ("double", "single", "scale", "weight")
        }
        counts = ("stack", "coulomb_count", "exchange_count")
        sizes = {name: len(range(getattr(self, name))[part]) for name in counts}
        changed: dict[str, Any] = {**arrays, **sizes}
        return self._replace(**changed)


class Blocking(NamedTuple):
    """Where element [i, j], in PySCF's order, lies among the blocks: at rows[i] + columns[j]."""

    domains: int
    functions: int
    rows: np.ndarray
    columns: np.ndarray

    @classmethod
    def of_slots(cls, slots: np.ndarray, domains: int) -> "Blocking":
        domain, place = np.divmod(slots.astype(np.int64), DOMAIN)
        rows = (domain * domains * DOMAIN + place) * DOMAIN
        return cls(domains, len(slots), rows, domain * DOMAIN * DOMAIN + place)


def _elements(blocking: Traced, first: Traced, end: Traced) -> Iterator[tuple[Traced, Traced]]:
    """The offsets of a strip's elements in a plain matrix and in a blocked one."""
    for i in span(first, end):
        row = blocking.rows[i]
        for j in span(blocking.functions):
            yield i * blocking.functions + j, row + blocking.columns[j]


class _Move(NamedTuple):
    """One matrix in both layouts. The one that is written becomes `factor` times the other."""

    plain: np.ndarray
    blocked: np.ndarray
    factor: float


class _Narrowing(NamedTuple):
    domains: int
    double: np.ndarray
    single: np.ndarray
    peaks: np.ndarray  # of each row of each block


@kernel
def _block(blocking: Traced, move: Traced, first: Traced, end: Traced) -> None:
    """blocked[a, b, k, l] = factor plain[i, j], for the rows i from `first` to `end`."""
    for plain, blocked in _elements(blocking, first, end):
        move.blocked[blocked] = move.plain[plain] * move.factor


@kernel
def _narrow(job: Traced, first: Traced, end: Traced) -> None:
    """Copy a strip of blocks to single precision, and note each row's largest |element|."""
    for n in span(first * job.domains, end * job.domains):
        job.single.set_row(n, (row := job.double.row(n)).to(np.float32))
        job.peaks[n] = abs(row).reduce("fmax")


@kernel
def _unblock(blocking: Traced, move: Traced, first: Traced, end: Traced) -> None:
    """plain[i, j] = factor blocked[a, b, k, l], for the rows i from `first` to `end`."""
    for plain, blocked in _elements(blocking, first, end):
        move.plain[plain] = move.blocked[blocked] * move.factor


def unblock(
    blocking: Blocking, densities: Densities, step: float, pool: ThreadPool, *stacks: np.ndarray
) -> np.ndarray:
    """Stacks of a device's sums, as one stack of plain matrices in hartree."""
    parts = [part for stack in stacks for part in zip(stack, densities.scale, strict=False)]
    plain = np.empty((len(parts), blocking.functions, blocking.functions))
    for matrix, (sums, scale) in zip(plain, parts, strict=True):
        move = _Move(matrix, sums, step * scale)
        pool.in_strips(blocking.functions, partial(_unblock, blocking, move))
    return plain


def largest_elements(matrices: np.ndarray, pool: ThreadPool) -> np.ndarray:
    """Of each matrix of a stack, whatever the sign."""

    def of_strip(first: int, end: int) -> np.ndarray:
        strip = matrices[:, first:end]
        return np.maximum(strip.max((1, 2), initial=0), -strip.min((1, 2), initial=0))

    return np.max(pool.in_strips(matrices.shape[1], of_strip), axis=0)


def screening_for(contraction: Pass, screening: float, largest: float) -> float:
    if contraction.is_change:
        screening = min(screening, _SHARE_OF_CHANGE * largest)
    if contraction.tolerance and not contraction.is_change:
        return SHARE_OF_TOLERANCE * contraction.tolerance  # a tight solver needs less than usual
    return max(screening, SHARE_OF_TOLERANCE * contraction.tolerance)


def prepare(
    blocking: Blocking, contraction: Pass, screening: float, step: float, pool: ThreadPool
) -> Densities:
    matrices, coulomb_count, with_k, is_change, tolerance = contraction
    largest = largest_elements(matrices, pool)
    scale = np.ldexp(1.0, np.frexp(largest)[1].clip(-900, 900))
    shape = len(matrices), blocking.domains, blocking.domains, DOMAIN, DOMAIN
    double, single = (aligned(math.prod(shape), x).reshape(shape) for x in (np.float64, np.float32))
    by_row = np.empty(shape[:-1])  # the largest element of each
    for n, matrix in enumerate(matrices):
        move = _Move(matrix, double[n], 1 / scale[n])
        pool.in_strips(blocking.functions, partial(_block, blocking, move))
        narrowing = _Narrowing(blocking.domains, double[n], single[n], by_row[n])
        pool.in_strips(blocking.domains * DOMAIN, partial(_narrow, narrowing))
    # A small density that is not a change to a large one, such as a trial vector, keeps its
    # relative precision.
    weight = scale if is_change else np.maximum(scale, 1)
    by_row *= weight[:, None, None, None]
    screening = screening_for(contraction, screening, largest.max())
    # A small change needs no more: its errors in single precision are below the screening's.
    all_single = is_change and largest.max() * 2.0**-24 < min(screening, step)
    # PySCF's Davidson solver collapses on noise far below its tolerance.
    noises = step * 2.0 ** (np.array(fmt.MOST_WIDTH) - 25)
    too_noisy = int((noises > _NOISE * tolerance**2).sum()) * bool(tolerance)
    limits = np.maximum(
        screening / step / 2.0 ** (np.array(fmt.MOST_WIDTH) - 1), np.finfo(float).tiny
    )
    return Densities(
        stack=len(matrices),
        coulomb_count=coulomb_count,
        exchange_count=len(matrices) * with_k,
        domains=blocking.domains,
        double=double,
        single=single,
        scale=scale,
        weight=weight,
        peaks=np.ascontiguousarray(by_row.max(0).transpose(0, 2, 1) * with_k),
        between=by_row[:coulomb_count].max((0, 3), initial=0.0),
        limits=limits,
        first_single=0 if all_single or tolerance >= SINGLE_TOLERANCE else max(1, too_noisy),
        classes=int((limits <= by_row.max()).sum()),
    )
