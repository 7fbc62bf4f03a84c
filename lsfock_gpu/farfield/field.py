"""J and K of the blocks that a store leaves out, or of all blocks, for any density."""

from functools import cached_property

import numpy as np

from lsfock_gpu.coulomb.hermite_form import add_matrices, charges_of
from lsfock_gpu.coulomb.potentials import near_potentials
from lsfock_gpu.densities.layout import Pass, largest_elements, screening_for
from lsfock_gpu.farfield.coulomb import FarCoulomb
from lsfock_gpu.integrals.direct import slot_densities
from lsfock_gpu.integrals.direct_jk import Weighing, add_direct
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
    return np.maximum(screening * np.minimum(peaks, 1), relative).clip(_LEAST)


class UnstoredBlocks:
    def __init__(
        self, source: Source, far: np.ndarray | None, threshold: float, with_near: bool
    ) -> None:
        self.source, self._far, self._threshold = source, far, threshold
        self._with_near = with_near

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
        source, count, scales = self.source, contraction.coulomb_count, cutoffs / _CUTOFF
        matrices = contraction.matrices
        shape = count + len(matrices) * contraction.with_k, *matrices.shape[1:]
        sums = np.zeros(shape) if onto is None else onto
        coulomb, exchange = sums[:count], sums[count:]
        # The short-range operator has died away where the clouds are apart.
        with_far = self._far is not None and source.tables.omega >= 0
        of_energy = energy / scales.max() ** 2 if energy < np.inf else energy
        by_engine = count * self._with_near * is_within_engine(source.mol)
        for first in range(0, by_engine, _TOGETHER):
            own = slice(first, min(first + _TOGETHER, count))
            charges = charges_of(source, matrices[own] / scales[own, None, None], member.pool)
            found = near_potentials(member, source.only(self._far), charges, 0, _CUTOFF, of_energy)
            add_matrices(source, found, scales[own], member.pool, coulomb[own])
        for_j, for_k = matrices[: count * self._with_near - by_engine], matrices[: len(exchange)]
        if len(for_j) or (len(for_k) and (self._with_near or with_far)):
            for_j = for_k if len(for_j) == len(for_k) else for_j
            looser = 1.0 if len(for_j) else looser_exchange
            weighing = Weighing(_CUTOFF * looser, of_energy * looser)
            given = slot_densities(source, for_j, for_k, member.pool, scales), scales, weighing
            if self._with_near:
                add_direct(member, source.only(self._far), *given, coulomb[: len(for_j)], exchange)
            if with_far and contraction.with_k:
                far = source.only(self._far, sweep_far=True)
                add_direct(member, far, *given, coulomb[:0], exchange)
        for dm, cutoff, half in zip(matrices, cutoffs, coulomb[: count * with_far], strict=False):
            self._multipoles.add(member, dm, min(cutoff, 10 * energy), half)
        return sums
