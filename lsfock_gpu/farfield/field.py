"""J and K of the blocks that a store leaves out, or of all blocks, for any density."""

from functools import cached_property, partial

import numpy as np

from lsfock_gpu.coulomb.potentials import near_coulomb
from lsfock_gpu.densities.layout import Pass, largest_elements, screening_for
from lsfock_gpu.farfield.coulomb import FarCoulomb
from lsfock_gpu.integrals.direct import slot_densities
from lsfock_gpu.integrals.direct_jk import Weighing, add_direct, direct_exchange
from lsfock_gpu.integrals.source import Source, is_within_engine
from lsfock_gpu.options import DEFAULT_THRESHOLD
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.runtime.threads import ThreadPool

_SHARE, _LEAST = 0.2, 1e-300
_TOGETHER = 12  # densities whose charges stay in the cache
_CUTOFF = 1e-10  # each matrix is scaled so that its own cutoff becomes this


def cutoffs_for(
    contraction: Pass, screening: float, threshold: float, pool: ThreadPool
) -> np.ndarray:
    """For each matrix: what a store with this screening and threshold would leave out."""
    peaks = largest_elements(contraction.matrices, pool)
    screening = screening_for(contraction, screening, peaks.max())
    if contraction.is_change:
        return np.maximum(screening, _SHARE * threshold * peaks).clip(_LEAST)
    # Unlike rounding, a cutoff is not the same from one density to the next, so it stays fine.
    relative = _SHARE * min(threshold, DEFAULT_THRESHOLD) * peaks
    if contraction.tolerance:  # a tight solver needs less noise than rounding would leave
        relative = np.minimum(relative, screening * peaks)
    return np.maximum(screening * np.minimum(peaks, 1), relative).clip(_LEAST)


class UnstoredBlocks:
    def __init__(
        self, source: Source, far: np.ndarray | None, threshold: float, with_near: bool
    ) -> None:
        self.source, self._far, self._threshold = source, far, threshold
        self._with_near = with_near
        # The short-range operator has died away where the clouds are apart.
        self._with_far = far is not None and source.tables.omega >= 0

    @cached_property
    def _multipoles(self) -> FarCoulomb:
        assert self._far is not None
        return FarCoulomb(self.source, self._far, self._threshold)

    def sums(
        self,
        member: Member,
        contraction: Pass,
        cutoffs: np.ndarray,
        energy: float = np.inf,
        onto: np.ndarray | None = None,
        looser_exchange: float = 1.0,
    ) -> np.ndarray:
        """This rank's part of each j and then each k, unsymmetrised, and added `onto` others.

        Integrals count if they reach a matrix's cutoff times one of its elements, or `energy`
        times two. For K, both may be looser.
        """
        count, matrices = contraction.coulomb_count, contraction.matrices
        shape = count + len(matrices) * contraction.with_k, *matrices.shape[1:]
        sums = np.zeros(shape) if onto is None else onto
        given = member, contraction, cutoffs, energy
        if self._with_near and self._with_far and count and member.pool.offload.has_card:
            # The CPU is idle while the card works.
            far_j = np.zeros_like(sums[:count])
            with member.pool.meanwhile(partial(self._add_multipoles, *given, far_j)) as wait:
                self._add_integrals(*given, looser_exchange, sums)
                wait()
            sums[:count] += far_j
        else:
            self._add_integrals(*given, looser_exchange, sums)
            self._add_multipoles(*given, sums[: count * self._with_far])
        return sums

    def _add_multipoles(
        self, member: Member, contraction: Pass, cutoffs: np.ndarray, energy: float, j: np.ndarray
    ) -> None:
        for dm, cutoff, half in zip(contraction.matrices, cutoffs, j, strict=False):
            self._multipoles.add(member, dm, min(cutoff, 10 * energy), half)

    def _add_integrals(
        self,
        member: Member,
        contraction: Pass,
        cutoffs: np.ndarray,
        energy: float,
        looser_exchange: float,
        sums: np.ndarray,
    ) -> None:
        count, matrices, scales = contraction.coulomb_count, contraction.matrices, cutoffs / _CUTOFF
        coulomb, exchange, near = sums[:count], sums[count:], self.source.only(self._far)
        of_energy = energy / scales.max() ** 2 if energy < np.inf else energy
        parts = [near] * self._with_near + [self.source.only(self._far, True)] * self._with_far
        if self._with_near and count and not is_within_engine(near.mol):  # J and K in one pass
            for_k = matrices[: len(exchange)]
            for_j = for_k if count == len(for_k) else matrices[:count]
            densities = slot_densities(near, for_j, for_k, member.pool, scales)
            weighing = Weighing(_CUTOFF, of_energy)
            add_direct(member, parts.pop(0), densities, scales, weighing, coulomb, exchange)
        else:
            for first in range(0, count * self._with_near, _TOGETHER):
                own = slice(first, min(first + _TOGETHER, count))
                scale = scales[own, None, None]
                halves = near_coulomb(member, near, matrices[own] / scale, _CUTOFF, of_energy)
                coulomb[own] += np.multiply(halves, scale, out=halves)
        weighing = Weighing(_CUTOFF * looser_exchange, of_energy * looser_exchange)
        for part in parts * contraction.with_k:
            exchange += direct_exchange(member, part, matrices, scales, weighing)
