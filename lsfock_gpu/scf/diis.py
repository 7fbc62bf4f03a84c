"""The usual step: extrapolate the Fock matrices by DIIS, and fill their lowest levels."""

from collections import deque
from functools import cached_property, partial

import numpy as np
from pyscf import gto
from pyscf.scf.diis import CDIIS

from lsfock_gpu.integrals.source import is_within_engine
from lsfock_gpu.runtime.dense import product, weighted_sum
from lsfock_gpu.scf.loop import MOST_ROUGH_CYCLES
from lsfock_gpu.scf.orbitals import MolecularOrbitals, eigenvectors, fock_of_each_set, lowest_filled
from lsfock_gpu.scf.preconditioner import Preconditioner
from lsfock_gpu.scf.rotation import turned_orbitals
from lsfock_gpu.scf.solution import State, Stepper
from lsfock_gpu.terms.hamiltonian import Hamiltonian, Spin

_PRECONDITIONED_FROM = 100  # functions; with fewer, a cycle costs less than saving one
_TURNED_FROM = 400  # likewise, fewer are diagonalised sooner than turned
_DECIDED = 0.1  # the norm of DIIS's error, below which the SCF has chosen its state
_MAIN_GROUP = {*range(21), *range(31, 39), *range(49, 57), *range(81, 89)}


FastDIIS = CDIIS  # pickled objects of earlier releases name it here


def has_one_state(mol: gto.Mole, spin: Spin) -> bool:
    """Open shells and transition metals have many, and the first cycles choose among them."""
    return spin is Spin.CLOSED and _MAIN_GROUP.issuperset(map(gto.charge, mol.elements))


def is_preconditioned(mol: gto.Mole, spin: Spin, level_shift: float, max_cycles: int) -> bool:
    """Whoever asks for a level shift, or for only a few cycles, gets PySCF's own steps."""
    pays = mol.nao >= _PRECONDITIONED_FROM and mol.natm > 2 and min(mol.nelec) > 0
    is_usual = not level_shift and max_cycles > 2 * MOST_ROUGH_CYCLES
    return pays and is_usual and spin is not Spin.RESTRICTED_OPEN and is_within_engine(mol)


def least_error_weights(overlaps: np.ndarray) -> np.ndarray:
    """Of error vectors with these overlaps. They add up to 1."""
    sizes = np.sqrt(overlaps.diagonal()).clip(1e-100)
    # Scaled to length 1, small errors do not pass for linearly dependent ones.
    alike = overlaps / np.outer(sizes, sizes) + 1e-10 * np.eye(len(sizes))
    weights = np.linalg.solve(alike, 1 / sizes) / sizes
    return weights / weights.sum()


class Diis(Stepper):
    """Without `may_turn`, every cycle's orbitals are eigenvectors."""

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        max_cycles: int,
        level_shift: float = 0.0,
        space: int = 8,
        may_turn: bool = True,
    ) -> None:
        self._hamiltonian, self.level_shift = hamiltonian, level_shift
        mol, spin = hamiltonian.mol, hamiltonian.spin
        self._focks, self._errors = (deque[np.ndarray](maxlen=space) for _ in range(2))
        self._overlaps, self._times = np.zeros((0, 0)), partial(product, hamiltonian.pool)
        self._may_precondition = is_preconditioned(mol, spin, level_shift, max_cycles)
        self._is_decided = has_one_state(mol, spin)
        self._may_turn = may_turn and mol.nao >= _TURNED_FROM and spin is not Spin.RESTRICTED_OPEN
        self._mended: np.ndarray | None = None

    @cached_property
    def _preconditioner(self) -> Preconditioner:
        return Preconditioner(self._hamiltonian)

    @property
    def _preconditions(self) -> bool:
        return self._may_precondition and self._is_decided and not self.level_shift

    def step(self, state: State) -> MolecularOrbitals:
        hamiltonian, last = self._hamiltonian, state.whole_orbitals(self._hamiltonian.pool)
        focks = fock_of_each_set(hamiltonian, state.focks, state.densities)
        if last is not None:
            weights = self._remember(focks, last)
            focks = weighted_sum(hamiltonian.pool, weights, self._focks)
            if self._may_precondition:
                errors = weighted_sum(hamiltonian.pool, weights, self._errors)
                self._is_decided |= bool(np.linalg.norm(errors) < _DECIDED)
                if self._preconditions:
                    focks = self._preconditioner.later(focks, errors, last)
        elif self._preconditions:
            focks = self._preconditioner.first(focks, state.densities)
        if self.level_shift:
            dms, overlap = state.densities, hamiltonian.overlap
            filled = dms if hamiltonian.spin is Spin.UNRESTRICTED else dms.sum(0) / 2
            focks = focks + self.level_shift * (overlap - overlap @ filled @ overlap)
        solved = [self._solved(fock, last, n) for n, fock in enumerate(focks)]
        return lowest_filled(hamiltonian, solved, state.focks[0])

    def _solved(
        self, fock: np.ndarray, last: MolecularOrbitals | None, n: int
    ) -> tuple[np.ndarray, np.ndarray]:
        hamiltonian, turned = self._hamiltonian, None
        if self._may_turn and last is not None:
            turned = turned_orbitals(
                hamiltonian.pool, fock, last.coefficients[n], hamiltonian.electrons[n]
            )
        return turned or eigenvectors(hamiltonian, fock)

    def _error(self, focks: np.ndarray, orbitals: MolecularOrbitals) -> np.ndarray:
        """[set, M, M]: F D S - S D F, in the orthonormal functions."""
        times, x, halves = self._times, self._hamiltonian.orthonormal, []
        for fock, own, numbers in zip(focks, *orbitals[1:], strict=True):
            filled = own[:, numbers > 0]
            left = times(x.T, times(self._hamiltonian.overlap, filled * numbers[numbers > 0]))
            halves.append(times(left, times(times(filled.T, fock), x)))
        return np.array([half.T - half for half in halves])

    def _remember(self, focks: np.ndarray, orbitals: MolecularOrbitals) -> list[float]:
        """Returns the weights whose sum of errors is the least."""
        keep = self._hamiltonian.integrals.shelf.keep
        if (mended := self._mended) is not None:
            shift, self._mended = self._error(mended, orbitals), None
            for n in range(len(self._focks)):
                self._focks[n], self._errors[n] = (
                    keep(self._focks[n] + mended),
                    keep(self._errors[n] + shift),
                )
            self._overlaps = np.array([[np.vdot(x, y) for x in self._errors] for y in self._errors])
        self._focks.append(keep(focks))
        self._errors.append(keep(error := self._error(focks, orbitals)))
        count = len(self._errors)
        overlaps = np.empty((count, count))
        overlaps[:-1, :-1] = self._overlaps[
            len(self._overlaps) + 1 - count :, len(self._overlaps) + 1 - count :
        ]
        overlaps[-1] = overlaps[:, -1] = [np.vdot(x, error) for x in self._errors]
        self._overlaps = overlaps
        return list(least_error_weights(overlaps))

    def leave_rough_cycles(self) -> None:
        """Preconditioned steps learn little from old cycles, and would be misled by rough ones."""
        if self._preconditions:
            self._focks.clear()
            self._errors.clear()

    @property
    def remembers(self) -> bool:
        return bool(self._focks)

    def correct(self, mended: np.ndarray | None, dms: np.ndarray) -> None:
        if mended is not None and self._focks:
            own = fock_of_each_set(self._hamiltonian, mended, dms)
            self._mended = own if self._mended is None else self._mended + own
