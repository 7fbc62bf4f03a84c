"""The energy to second order in a rotation of the orbitals, C -> C exp(X), for any kind of spin."""

import numpy as np
import scipy.linalg

from lsfock_gpu.scf.orbitals import MolecularOrbitals
from lsfock_gpu.terms.hamiltonian import Hamiltonian
from lsfock_gpu.terms.term import Trial

STACK_BYTES = 1 << 30  # that the trial densities of one pass take, with all their copies


def stacks(count: int, elements: int) -> list[slice]:
    """Runs of trial vectors that fit it: some twelve copies of each, in whole sets of 16 lanes."""
    step = max(STACK_BYTES // (12 * 8 * elements) // 16, 1) * 16
    return [slice(first, first + step) for first in range(0, count, step)]


def _commutator(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Of a symmetric and an antisymmetric matrix."""
    half = a @ b
    return half + half.swapaxes(-1, -2)


class OrbitalHessian:
    """A vector has X[p, q] of each set, wherever orbital p holds fewer electrons than q."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        orbitals: MolecularOrbitals,
        dms: np.ndarray,
        focks: np.ndarray,
        trial: Trial,
    ) -> None:
        self._orbitals, self._elements = orbitals, 2 * dms.size  # in the orbitals too
        self._response, spins = hamiltonian.response(dms, trial), orbitals.by_spin(hamiltonian.spin)
        self._free = orbitals.occupations[:, :, None] < orbitals.occupations[:, None]
        self._coefficients = np.array([c for c, _ in spins])[:, None]
        self._focks = self._coefficients.swapaxes(2, 3) @ focks[:, None] @ self._coefficients
        # Times this, element by element, a matrix becomes its commutator with the occupations.
        self._steps = np.array([n - n[:, None] for _, n in spins])[:, None]
        levels = self._focks.diagonal(axis1=2, axis2=3)
        self.gradient = self._vectors(self._focks * self._steps)[0]
        self.diagonal = self._vectors((levels[..., None] - levels[:, :, None]) * self._steps)[0]

    def _vectors(self, of_spins: np.ndarray) -> np.ndarray:
        """From [spin, n, M, M]."""
        of_sets = of_spins if len(of_spins) == len(self._free) else of_spins.sum(0, keepdims=True)
        return 2 * of_sets.swapaxes(0, 1)[:, self._free]

    def _matrices(self, vectors: np.ndarray) -> np.ndarray:
        """[set, n, M, M]."""
        lower = np.zeros((len(vectors), *self._free.shape))
        lower[:, self._free] = vectors
        return (lower - lower.swapaxes(2, 3)).swapaxes(0, 1)

    def products(self, vectors: np.ndarray, tolerance: float) -> list[np.ndarray]:
        found, c = np.empty_like(vectors), self._coefficients
        for part in stacks(len(vectors), self._elements):
            turns = self._matrices(vectors[part])
            moved = turns * self._steps
            felt = c.swapaxes(2, 3) @ self._response(c @ moved @ c.swapaxes(2, 3), tolerance) @ c
            half = self._focks @ moved
            own = (felt + _commutator(self._focks, turns) / 2) * self._steps
            found[part] = self._vectors(own + (half - half.swapaxes(2, 3)) / 2)
        return [found]

    def turned(self, vector: np.ndarray) -> MolecularOrbitals:
        turns = scipy.linalg.expm(self._matrices(vector[None])[:, 0])
        return self._orbitals._replace(coefficients=self._orbitals.coefficients @ turns)
