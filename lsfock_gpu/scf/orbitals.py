"""Orbitals, the densities that they make, and the ways to get them from a Fock matrix."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from pyscf.scf import hf

from lsfock_gpu.errors import InputError
from lsfock_gpu.fock.accuracy import slow_if_large
from lsfock_gpu.runtime.dense import eigensystem, product
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.terms.hamiltonian import Hamiltonian, Spin


class Frontier(NamedTuple):
    """A closed shell's highest filled and lowest empty levels."""

    filled: np.ndarray
    empty: np.ndarray
    coefficients: np.ndarray  # of both, in that order


class MolecularOrbitals(NamedTuple):
    """One set that both spins share, or a set for each."""

    energies: np.ndarray  # [set, M]
    coefficients: np.ndarray  # [set, N, M]
    occupations: np.ndarray  # [set, M]

    def as_in_pyscf(self) -> list[np.ndarray]:
        return [x[0] if len(x) == 1 else x for x in self]

    def by_spin(self, spin: Spin) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each of the densities: the coefficients, and the electrons that it has in each."""
        if spin is Spin.RESTRICTED_OPEN:
            return [(self.coefficients[0], 1.0 * (self.occupations[0] > n)) for n in (0, 1)]
        return list(zip(self.coefficients, self.occupations, strict=True))

    def densities(self, spin: Spin, pool: ThreadPool) -> np.ndarray:
        halves = (c[:, n > 0] * np.sqrt(n[n > 0]) for c, n in self.by_spin(spin))
        return np.array([product(pool, x, x.T) for x in halves])

    def gradient_norm(self, spin: Spin, focks: np.ndarray, pool: ThreadPool) -> float:
        """As PySCF defines it, whose `conv_tol_grad` we take."""
        times, spins = partial(product, pool), self.by_spin(spin)
        blocks = [
            times(c[:, n == 0].T, times(fock, c[:, n > 0] * n[n > 0]))
            for fock, (c, n) in zip(focks, spins, strict=True)
        ]
        if spin is Spin.RESTRICTED_OPEN:  # both spins turn at once
            blocks, parts = [np.zeros((len(spins[0][1]),) * 2)], blocks
            for part, (_, n) in zip(parts, spins, strict=True):
                blocks[0][np.ix_(n == 0, n > 0)] += part
        return float(np.sqrt(sum(np.vdot(x, x) for x in blocks)))

    def frontier(self, count: int) -> Frontier:
        """Of canonical ones."""
        (energies,), (coefficients,), (numbers,) = self
        filled = np.count_nonzero(numbers)
        first, end = max(filled - count, 0), filled + count
        return Frontier(energies[first:filled], energies[filled:end], coefficients[:, first:end])

    def canonical(self, focks: np.ndarray, pool: ThreadPool) -> "MolecularOrbitals":
        """Diagonal among those of equal occupation, so that the densities stay as they are."""
        times = partial(product, pool)
        energies, coefficients = np.empty_like(self.energies), np.empty_like(self.coefficients)
        for n, fock in enumerate(focks if len(focks) == len(energies) else [focks.mean(0)]):
            for space in (self.occupations[n] == x for x in np.unique(self.occupations[n])):
                part = self.coefficients[n][:, space]
                energies[n, space], turn = eigensystem(pool, times(part.T, times(fock, part)))
                coefficients[n][:, space] = times(part, turn)
            if hasattr(hf, "_adjust_phase_"):  # PySCF's rule for their signs
                coefficients[n] = hf._adjust_phase_(coefficients[n])
        return MolecularOrbitals(energies, coefficients, self.occupations)


def eigenvectors(hamiltonian: Hamiltonian, fock: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energies and the coefficients."""
    with slow_if_large(hamiltonian.integrals.reporter, hamiltonian.mol, "Diagonalising"):
        return eigensystem(hamiltonian.pool, fock, hamiltonian.orthonormal, hamiltonian.overlap)


def rough_eigenvectors(
    hamiltonian: Hamiltonian, fock: np.ndarray, dtype: Any
) -> tuple[np.ndarray, ...]:
    """Likewise, in this precision, of a basis that is independent."""
    if hamiltonian.pool.offload.has_card:
        return tuple(x.astype(dtype) for x in eigenvectors(hamiltonian, fock))
    with slow_if_large(hamiltonian.integrals.reporter, hamiltonian.mol, "Diagonalising"):
        given = (x.astype(dtype).T for x in (fock, hamiltonian.overlap))
        return scipy.linalg.eigh(*given, driver="gvd", overwrite_a=True, overwrite_b=True)


def fock_of_each_set(hamiltonian: Hamiltonian, focks: np.ndarray, dms: np.ndarray) -> np.ndarray:
    """Roothaan's single matrix for a restricted open shell, and else the spins' own."""
    if hamiltonian.spin is not Spin.RESTRICTED_OPEN:
        return focks
    alpha, beta = dms @ hamiltonian.overlap
    closed, single, empty = beta, alpha - beta, np.eye(len(alpha)) - alpha
    # The mean couples all but the single orbitals, which one spin alone can enter or leave.
    half = single.T @ (focks[0] - focks[1]) @ (empty - closed) / 2
    return (focks.mean(0) + half + half.T)[None]


def lowest_filled(
    hamiltonian: Hamiltonian, solved: list[tuple[np.ndarray, np.ndarray]], alpha_fock: np.ndarray
) -> MolecularOrbitals:
    """From each set's rising energies and their coefficients."""
    energies, coefficients = (np.array(x) for x in zip(*solved, strict=True))
    (alpha, beta), order = hamiltonian.electrons, np.arange(energies.shape[1])
    if max(alpha, beta) > len(order):
        raise InputError(
            f"the basis has {len(order)} independent functions, too few for these electrons. "
            "Use a larger basis, and check the geometry."
        )
    if hamiltonian.spin is Spin.UNRESTRICTED:
        return MolecularOrbitals(energies, coefficients, 1.0 * (order < [[alpha], [beta]]))
    occupations = 2.0 * (order < beta)
    if alpha > beta:  # Roothaan's energies say little of where a single electron is lowest
        rest = coefficients[0][:, beta:]
        levels = np.einsum("pi,pi->i", rest, alpha_fock @ rest)
        occupations[beta + np.argsort(levels, kind="stable")[: alpha - beta]] = 1
    return MolecularOrbitals(energies, coefficients, occupations[None])
