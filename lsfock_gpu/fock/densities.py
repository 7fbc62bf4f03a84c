"""Density matrices as the kernels take them, and the screening decision for both devices."""

import math
from typing import NamedTuple

import numpy as np

from lsfock_gpu.integrals.sites import DOMAIN
from lsfock_gpu.simd.jit import aligned
from lsfock_gpu.store import format as fmt


class Request(NamedTuple):
    """What one pass over the store is asked for."""

    matrices: np.ndarray  # real, each symmetric or antisymmetric
    coulomb_count: int
    with_k: bool
    is_change: bool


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


class Blocking:
    """Converts between PySCF's order of functions and padded blocks of domains."""

    def __init__(self, slots: np.ndarray, domains: int) -> None:
        self.domains = domains
        domain, place = np.divmod(slots, DOMAIN)
        self._rows = (domain * domains * DOMAIN + place) * DOMAIN
        self._columns = domain * DOMAIN * DOMAIN + place

    def block(self, matrices: np.ndarray) -> np.ndarray:
        shape = len(matrices), self.domains, self.domains, DOMAIN, DOMAIN
        blocked = _aligned_zeros(shape, np.float64)
        where = self._rows[:, None] + self._columns
        for target, matrix in zip(blocked, matrices, strict=True):
            target.reshape(-1)[where] = matrix
        return blocked

    def unblock(self, blocked: np.ndarray) -> np.ndarray:
        flat = blocked.reshape(len(blocked), (self.domains * DOMAIN) ** 2)
        return flat.take(self._rows[:, None] + self._columns, axis=1)


def _aligned_zeros(shape: tuple[int, ...], dtype: type) -> np.ndarray:
    return aligned(math.prod(shape), dtype).reshape(shape)


def prepare(blocking: Blocking, request: Request, screening: float, step: float) -> Densities:
    matrices, coulomb_count, with_k, is_change = request
    double = blocking.block(matrices)
    by_row = np.array([np.maximum(m.max(-1), -m.min(-1)) for m in double])  # [n, a, b, k]
    largest = by_row.max((1, 2, 3))
    scale = np.ldexp(1.0, np.frexp(largest)[1].clip(-900, 900))
    # A small density that is not a change to a large one, such as a trial vector, keeps its
    # relative precision.
    boost = np.ones_like(scale) if is_change else 1 / np.minimum(scale, 1)
    by_row *= boost[:, None, None, None]
    double /= scale[:, None, None, None, None]
    single = _aligned_zeros(double.shape, np.float32)
    single[:] = double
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
        weight=scale * boost,
        peaks=np.ascontiguousarray(by_row.max(0).transpose(0, 2, 1) * with_k),
        between=by_row[:coulomb_count].max((0, 3), initial=0.0),
        limits=limits,
        # A small change needs no more: its errors in single precision are below the screening's.
        first_single=0 if is_change and largest.max() * 2.0**-24 < min(screening, step) else 1,
        classes=int((limits <= by_row.max()).sum()),
    )


class RealParts:
    """Any matrices [n, N, N] as real symmetric ones, followed by real antisymmetric ones.

    An antisymmetric part has no J, so it is left out unless K is wanted.
    """

    def __init__(self, dm: np.ndarray, hermi: int, with_k: bool) -> None:
        self._like, parts = dm, []
        self._origins: list[tuple[int, complex, int]] = []  # matrix, factor and symmetry
        for sign in (1, -1) if with_k else (1,):
            for n, matrix in enumerate(dm):
                pieces = (
                    [(1, matrix.real), (1j, matrix.imag)] if np.iscomplexobj(dm) else [(1, matrix)]
                )
                # `hermi` only excuses rounding noise: a wrong one must not give a wrong K.
                noise = np.abs(matrix).max() * (1e-12 if hermi else 0)
                for factor, piece in pieces:
                    part = (piece + sign * piece.T) / 2
                    if np.abs(part).max() > noise:
                        parts.append(part)
                        self._origins.append((n, factor, sign))
        self.matrices = np.array(parts, np.float64).reshape(len(parts), *dm.shape[1:])
        self.symmetric = sum(sign == 1 for _, _, sign in self._origins)

    def combine(self, halves: list[np.ndarray]) -> np.ndarray:
        """Results for the original matrices, from unsymmetrised ones for the first parts."""
        total = np.zeros(self._like.shape, self._like.dtype)
        for half, (n, factor, sign) in zip(halves, self._origins, strict=False):
            total[n] += factor * (half + sign * half.T)
        return total
