"""A closed shell's filled orbitals, of which a large molecule's cycles need only the span."""

from functools import partial

import numpy as np
import scipy.linalg

from lsfock_gpu.runtime.dense import product
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.scf.orbitals import Frontier, MolecularOrbitals
from lsfock_gpu.terms.hamiltonian import Spin


def _inverse_factor(gram: np.ndarray) -> np.ndarray:
    """The upper triangular T with T^T gram T = 1."""
    factor = scipy.linalg.cholesky(gram.T, overwrite_a=True, check_finite=False)
    return scipy.linalg.lapack.dtrtri(factor, overwrite_c=True)[0]


class OccupiedSpace:
    """`filled` is orthonormal in double precision. `empty` only has to span the rest, roughly."""

    def __init__(
        self, pool: ThreadPool, overlap: np.ndarray, spanning: np.ndarray, empty: np.ndarray
    ) -> None:
        self._times, self._overlap, self.empty = partial(product, pool), overlap, empty
        self._duals: np.ndarray | None = self._times(overlap, spanning)
        self._turn = _inverse_factor(self._times(spanning.T, self._duals))
        self.filled = self._times(spanning, self._turn)

    def densities(self, spin: Spin, pool: ThreadPool) -> np.ndarray:
        dm = self._times(self.filled, self.filled.T)
        return np.multiply(dm, 2, out=dm)[None]

    def gradient_norm(self, spin: Spin, focks: np.ndarray, pool: ThreadPool) -> float:
        """Also sets `among_filled`, F's block, and `gradient`, its block [empty, filled]."""
        times, duals = self._times, self._duals
        felt = times(focks[0], self.filled)
        self.among_filled = times(self.filled.T, felt)
        if duals is None:
            felt -= times(self._overlap, times(self.filled, self.among_filled))
        else:
            felt -= times(duals, times(self._turn, self.among_filled))
        self.gradient, self._duals = times(self.empty.T, felt.astype(self.empty.dtype)), None
        return 2 * float(
            np.sqrt(np.einsum("ai,ai->a", self.gradient, self.gradient).sum(dtype=float))
        )

    def without_filled(self, vectors: np.ndarray) -> np.ndarray:
        """In their own precision."""
        times, filled = self._times, self.filled.astype(vectors.dtype, copy=False)
        overlap = self._overlap.astype(vectors.dtype, copy=False)
        if vectors.shape[1] < filled.shape[1]:
            return vectors - times(filled, times(filled.T, times(overlap, vectors)))
        return vectors - times(filled, times(times(overlap, filled).T, vectors))

    def _within(self, matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return self._times(
            vectors.T, self._times(matrix.astype(vectors.dtype, copy=False), vectors)
        )

    def frontier(self, focks: np.ndarray, count: int) -> Frontier:
        """The lowest empty ones are found roughly, which leaves a second-order error in a level."""
        own = self._within(focks[0], self.filled)
        highest = scipy.linalg.eigh(own, subset_by_index=(max(len(own) - count, 0), len(own) - 1))
        empty = self.without_filled(self.empty)
        given = (self._within(x, empty) for x in (focks[0], self._overlap))
        lowest = scipy.linalg.eigh(*given, subset_by_index=(0, min(count, empty.shape[1]) - 1))[1]
        empty = self.without_filled((empty @ lowest).astype(float))
        levels, turn = scipy.linalg.eigh(
            *(self._within(x, empty) for x in (focks[0], self._overlap))
        )
        return Frontier(highest[0], levels, np.hstack([self.filled @ highest[1], empty @ turn]))

    def canonical(self, focks: np.ndarray, pool: ThreadPool) -> MolecularOrbitals:
        empty = self.without_filled(self.empty.astype(float))
        empty = self._times(empty, _inverse_factor(self._within(self._overlap, empty)))
        coefficients = np.hstack([self.filled, empty])[None]
        del empty
        occupations = 2.0 * (np.arange(coefficients.shape[2]) < self.filled.shape[1])[None]
        whole = MolecularOrbitals(np.zeros_like(occupations), coefficients, occupations)
        return whole.canonical(focks, pool)
