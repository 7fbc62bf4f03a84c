"""Algorithm II: J and K from the change in the density since the last build."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lsfock_gpu.fock.from_store import JK
from lsfock_gpu.runtime.dense import weighted_sum
from lsfock_gpu.runtime.threads import ThreadPool

_MOST_STEPS, _FAR = 40, 0.05
_MOST_DRIFT = 20  # in rounding errors of the energy


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.vdot(a, b).real)


def is_far(dm: np.ndarray, last: np.ndarray) -> bool:
    """Whether an exact build of their difference would be no cheaper than a whole one."""
    return bool(np.linalg.norm(dm - last) > _FAR * np.linalg.norm(dm))


def _restore_symmetry(
    dm: np.ndarray, potential: np.ndarray, change: np.ndarray, response: np.ndarray
) -> tuple[float, float]:
    """The multiple of `potential` that makes <D, G[dD]> = <dD, G[D]>, and the gap it closes.

    The two are equal for exact integrals. Screening spoils the left one in first order and the
    right one only in second, so the correction keeps screening noise out of the energy. It is a
    multiple of the potential, since nearly dependent functions would amplify any other matrix.
    """
    gap, energy = _dot(change, potential) - _dot(dm, response), _dot(dm, potential)
    return (gap / energy if abs(energy) > 1e3 * abs(gap) else 0.0), abs(gap)


class Increments:
    """The last Hermitian density of an SCF, or a pair of them, with its J and K."""

    def __init__(self, threshold: float, pool: ThreadPool) -> None:
        self._sum = partial(weighted_sum, pool)
        self._steps, self._drift = 0, 0.0
        self._most_drift = _MOST_DRIFT * threshold
        self._dm: np.ndarray | None = None
        self._jk: JK = None, None

    @property
    def exchange(self) -> np.ndarray | None:
        return self._jk[1]

    def jk(self, dm: np.ndarray, build: Callable[[np.ndarray, bool], JK]) -> JK:
        """`build(matrix, is_change)` contracts with the store."""
        last, size = self._dm, _dot(dm, dm)
        if (
            last is None
            or (last.shape, last.dtype) != (dm.shape, dm.dtype)
            or _dot(change := self._sum((1, -1), (dm, last)), change) >= size
            or self._steps >= _MOST_STEPS
            or self._drift > self._most_drift * size
        ):
            # A large molecule drifts faster, and one rebuild after the large steps is enough.
            self._most_drift *= 10 if self._drift > self._most_drift * size else 1
            self._jk, self._steps, self._drift = build(dm, False), 0, 0.0
        else:
            self._jk = self._advanced(last, change, *build(change, True))
            self._steps += 1
        return self._arrived(dm)

    def unchecked(
        self, dm: np.ndarray, build: Callable[[np.ndarray, bool], JK], exactly: bool = False
    ) -> JK:
        """As `jk`, but with no rebuild: anchors see to those."""
        if self._dm is None or (exactly and is_far(dm, self._dm)):
            return self.anchor(dm, build(dm, not exactly))
        change = self._sum((1, -1), (dm, self._dm))
        self._jk = self._advanced(self._dm, change, *build(change, True))
        return self._arrived(dm)

    def anchor(self, dm: np.ndarray, exact: JK) -> JK:
        self._jk = exact
        return self._arrived(dm)

    def _arrived(self, dm: np.ndarray) -> JK:
        # Copies, since PySCF scales J and K in place.
        self._dm, j, k = (None if x is None else self._sum((1,), (x,)) for x in (dm, *self._jk))
        return j, k

    def _advanced(
        self, last: np.ndarray, change: np.ndarray, dj: np.ndarray | None, dk: np.ndarray | None
    ) -> JK:
        j, k = self._jk
        shape = -1, *last.shape[-2:]
        if j is not None and dj is not None:
            # Only the total density meets the total J in an energy.
            spins = len(last.reshape(shape))
            totals = [x.reshape(shape).sum(0) if spins > 1 else x for x in (last, j, change, dj)]
            share, gap = _restore_symmetry(*totals)
            j = self._sum((1, 1, share / spins), (j, dj, np.broadcast_to(totals[1], j.shape)))
            self._drift += gap
        if k is not None and dk is not None:
            share, gap = _restore_symmetry(last, k, change, dk)
            k = self._sum((1, 1, share), (k, dk, k))
            self._drift += gap
        return j, k
