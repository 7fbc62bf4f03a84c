"""A thin store keeps only what a large molecule's model of K needs.

Exchange joins a bra and a ket through the density, which dies away with distance. So the cutoff
of their block grows with the gap between their nearest atoms, and the store as the molecule does.
"""

import numpy as np
from scipy.spatial.distance import cdist

from lsfock_gpu.integrals.sites import DOMAIN
from lsfock_gpu.integrals.source import Source

_DECAY = 2.5  # bohr, in which an insulator's density matrix falls by e: a decade in 3 angstrom
_MOST = 1e4  # times the threshold: large integrals stay, for a density that reaches further


class Cutoffs:
    """Of the blocks between a batch and a tile. Unless it is `thin`, all have the threshold."""

    def __init__(self, source: Source, threshold: float, thin: bool) -> None:
        self._source, self.threshold, self._thin = source, threshold, thin
        if thin:
            domain = source.arrangement.site_slots // DOMAIN
            centres, order = source.sites.centre, np.argsort(domain)
            firsts = np.searchsorted(domain[order], np.arange(domain.max() + 1))
            of_sites = np.minimum.reduceat(cdist(centres, centres[order]), firsts, axis=1)
            self._of_sites = of_sites.astype(np.float32)

    def of(self, batch: int, tiles: np.ndarray) -> np.ndarray:
        if not self._thin:
            return np.full(len(tiles), self.threshold)
        _, a, b, starts = self._source.arrangement
        own = slice(starts[batch], starts[batch + 1])
        gaps = self._of_sites[np.append(a[own], b[own])].min(0)
        factors = np.exp(np.minimum(gaps / _DECAY, np.log(_MOST)), dtype=np.float64)
        return self.threshold * np.minimum(*factors[self._source.tile_domains[tiles].T])
