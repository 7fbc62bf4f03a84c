"""Let each diagonalisation allow for how the electrons will answer its step.

A plain cycle turns the orbitals by x = -g / gaps, as if the Fock matrix stayed as it is. Charge
then sloshes, and DIIS takes many cycles to learn why. Here (gaps + C) x = -g is solved with a
rough coupling C, and C x is added to the matrix that is diagonalised. That vanishes with g, so
the solution stays the same.
"""

from functools import partial

import numpy as np

from lsfock_gpu.densities.parts import plus_transpose
from lsfock_gpu.runtime.dense import product
from lsfock_gpu.scf.coupling import Coupling, Spaces
from lsfock_gpu.scf.orbitals import MolecularOrbitals, eigenvectors
from lsfock_gpu.terms.hamiltonian import Hamiltonian

_STEPS = 8  # of conjugate gradients, at most: together they cost about one cycle
_LEAST_GAP, _FIRST_GAP = 0.02, 0.1  # hartree: smaller ones would promise too long a step
_LEAST_CURVATURE = 0.15  # over that of the gaps alone; below it the model's K has overshot


def _dot(a: list[np.ndarray], b: list[np.ndarray]) -> float:
    return sum(float(np.einsum("ij,ij", x, y)) for x, y in zip(a, b, strict=True))


class Preconditioner:
    """Matrices are [spin, N, N], with one spin for a closed shell."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._hamiltonian, self._coupling = hamiltonian, Coupling(hamiltonian)
        self._pool, self._times = hamiltonian.pool, partial(product, hamiltonian.pool)
        self._rough_overlap = hamiltonian.overlap.astype(dtype := self._coupling.dtype, copy=False)
        self._into_orthonormal = self._times(
            hamiltonian.orthonormal.T.astype(dtype), self._rough_overlap
        )

    def first(self, focks: np.ndarray, dms: np.ndarray) -> np.ndarray:
        """For a closed shell's guess, which need not come from orbitals."""
        (levels, orbitals), dm = eigenvectors(self._hamiltonian, focks[0]), dms[0]
        pairs = self._hamiltonian.electrons[0]
        spins = [self._coupling.orbitals(orbitals, np.arange(len(levels)) < pairs)]
        gaps, occupied = levels[pairs:, None] - levels[:pairs], orbitals[:, :pairs]
        change = self._times(occupied, occupied.T) - dm / 2
        (gradient,) = self._coupling.of_changes(spins, [change])
        (answer,) = self._answers(spins, [gaps], _FIRST_GAP, [gradient])
        return self._added(focks, spins, [gradient + answer])

    def later(self, focks: np.ndarray, errors: np.ndarray, last: MolecularOrbitals) -> np.ndarray:
        """From DIIS's matrices with their commutators, and the last orbitals."""
        times, into, spins, gaps, gradients = self._times, self._into_orthonormal, [], [], []
        for fock, error, own, numbers in zip(focks, errors, *last[1:], strict=True):
            own, filled = own.astype(into.dtype, copy=False), numbers > 0
            levels = np.einsum("pi,pi->i", own, times(fock.astype(into.dtype, copy=False), own))
            spins.append(spin := self._coupling.orbitals(own, filled))
            gaps.append(levels[~filled, None] - levels[filled])
            felt = times(into.T, times(error.astype(into.dtype), times(into, spin.occupied)))
            gradients.append(times(spin.empty.T, felt) * (len(focks) / 2))
        return self._added(focks, spins, self._answers(spins, gaps, _LEAST_GAP, gradients))

    def _answers(
        self,
        spins: list[Spaces],
        levels_apart: list[np.ndarray],
        least: float,
        gradients: list[np.ndarray],
    ) -> list[np.ndarray]:
        """C x, by conjugate gradients, where no gap counts as less than `least`."""
        gaps = [np.maximum(x, least).astype(self._coupling.dtype) for x in levels_apart]
        residuals, answers = [-x for x in gradients], [np.zeros_like(x) for x in gradients]
        directions = [x / gap for x, gap in zip(residuals, gaps, strict=True)]
        first = size = _dot(residuals, directions)
        for _ in range(_STEPS):
            if not size > self._coupling.error**2 * first:
                break
            plain = [x * gap for x, gap in zip(directions, gaps, strict=True)]
            coupled = self._coupling.of_turns(spins, directions)
            curvature = (alone := _dot(directions, plain)) + _dot(directions, coupled)
            if not curvature > _LEAST_CURVATURE * alone:
                break
            for n in range(len(spins)):
                answers[n] += size / curvature * coupled[n]
                residuals[n] -= size / curvature * (plain[n] + coupled[n])
            steps = [x / gap for x, gap in zip(residuals, gaps, strict=True)]
            last, size = size, _dot(residuals, steps)
            directions = [x + size / last * y for x, y in zip(steps, directions, strict=True)]
        for answer, gradient, real, gap in zip(answers, gradients, levels_apart, gaps, strict=True):
            if real.min(initial=least) < least:  # the diagonalisation divides by the real ones
                answer -= (gradient + answer) * (1 - np.abs(real) / gap).clip(0, 0.9)
        return answers

    def _added(
        self, focks: np.ndarray, spins: list[Spaces], answers: list[np.ndarray]
    ) -> np.ndarray:
        """Only from occupied to empty: the model's noise could sink a nearly dependent level."""
        times, found = self._times, np.array(focks)
        for fock, spin, answer in zip(found, spins, answers, strict=True):
            left, right = (
                times(self._rough_overlap, x) for x in (times(spin.empty, answer), spin.occupied)
            )
            fock += plus_transpose(times(left, right.T)[None], 1.0, self._pool)[0]
        return found
