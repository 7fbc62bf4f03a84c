"""Algorithm II: J and K from the change in the density since the last build."""

from collections.abc import Callable
from functools import partial

import numpy as np

from lsfock_gpu.fock.from_store import JK
from lsfock_gpu.runtime.dense import weighted_sum
from lsfock_gpu.runtime.threads import ThreadPool

_MOST_DRIFT = 20  # in rounding errors of the energy

Builder = Callable[[np.ndarray, bool], JK]  # of densities, and whether they are a change


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.vdot(a, b).real)


def _restore_symmetry(
    dm: np.ndarray, potential: np.ndarray, change: np.ndarray, response: np.ndarray
) -> tuple[float, float]:
    """The multiple of `potential` that makes <D, G[dD]> = <dD, G[D]>, and the gap it closes.

    The two are equal for exact integrals. A model spoils the left one in first order and the
    right one only in second, so the correction keeps its error out of the energy. It is a
    multiple of the potential, since nearly dependent functions would amplify any other matrix.
    """
    gap, energy = _dot(change, potential) - _dot(dm, response), _dot(dm, potential)
    return (gap / energy if abs(energy) > 1e3 * abs(gap) else 0.0), abs(gap)


class Increments:
    """Hermitian densities with their J and K. None of the arrays may be changed in place."""

    def __init__(self, pool: ThreadPool) -> None:
        self._sum = partial(weighted_sum, pool)
        self._drift, self._patience = 0.0, _MOST_DRIFT
        self.dms: np.ndarray | None = None
        self.jk: JK = None, None

    def restart(self, dms: np.ndarray, jk: JK) -> JK:
        self.dms, self.jk, self._drift = dms, jk, 0.0
        return jk

    def reach(self, dms: np.ndarray, build: Builder) -> JK:
        """J and K of other densities, by way of the difference."""
        if self.dms is None:
            return build(dms, False)
        if dms is self.dms:
            return self.jk
        last, change = self.dms, self._sum((1, -1), (dms, self.dms))
        (j, k), (dj, dk), shape = self.jk, build(change, True), (-1, *last.shape[-2:])
        if j is not None and dj is not None:
            # Only the total density meets the total J in an energy.
            stacks = (x.reshape(shape) for x in (last, j, change, dj))
            totals = [x.sum(0) if len(x) > 1 else x[0] for x in stacks]
            share, gap = _restore_symmetry(*totals)
            weights = 1, 1, share / len(j.reshape(shape))
            j = self._sum(weights, (dj, j, np.broadcast_to(totals[1], j.shape)), True)
            self._drift += gap
        if k is not None and dk is not None:
            share, gap = _restore_symmetry(last, k, change, dk)
            k = self._sum((1, 1, share), (dk, k, k), True)
            self._drift += gap
        return j, k

    def advance(self, dms: np.ndarray, build: Builder) -> JK:
        self.jk, self.dms = self.reach(dms, build), dms
        return self.jk

    def advance_within(self, threshold: float, dms: np.ndarray, build: Builder) -> JK:
        """From the whole densities again, once screening has added up to more than rounding."""
        size = _dot(dms, dms)
        if self._drift > self._patience * threshold * size:
            self._patience *= 10  # a large molecule drifts faster, but only on its large steps
        elif self.dms is not None and 2 * _dot(dms, self.dms) > _dot(self.dms, self.dms):
            return self.advance(dms, build)  # the change is smaller than the densities
        return self.restart(dms, build(dms, False))
