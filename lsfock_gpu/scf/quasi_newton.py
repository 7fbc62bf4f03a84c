"""A large closed shell's step, with one rough diagonalisation in the whole SCF.

The filled orbitals gain `empty @ turn`. DIIS works on those turns and their gradients, which are a
ninth as large as a Fock matrix. What it leaves of the gradient g is then taken off by

  F_empty turn - turn F_filled + coupling(turn) = -g.

All of that only steers, so it is in single precision wherever the basis bears it.
"""

from collections import deque
from functools import partial

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse.linalg import LinearOperator, eigsh

from lsfock_gpu.runtime.dense import product, weighted_sum
from lsfock_gpu.scf.diis import least_error_weights
from lsfock_gpu.scf.lowdin import LocalCoupling
from lsfock_gpu.scf.occupied_space import OccupiedSpace
from lsfock_gpu.scf.orbitals import rough_eigenvectors
from lsfock_gpu.scf.solution import State, Stepper
from lsfock_gpu.terms.hamiltonian import Hamiltonian

_HISTORY = 5
_STEPS = 8  # of conjugate gradients, at most
_LEAST_GAP = 0.1  # hartree: a smaller one would promise too long a step
_LEAST_CURVATURE = 0.15  # over that without the coupling; below it the model's K has overshot
_LONGEST = 0.5  # radians, of any one orbital in a step
_STALE = 0.01  # radians for each orbital, after which F_empty is made again
_SETTLED = 0.03  # the residual below which no level moves any further
_NOTHING = np.zeros((0, 0))


def _dot(a: np.ndarray, b: np.ndarray) -> float:
    return float(np.einsum("ai,ai->a", a, b).sum(dtype=float))


def _extreme(matrix: np.ndarray, which: str) -> float:
    """An eigenvalue, to a millihartree or so."""
    start = np.random.default_rng(0).normal(size=len(matrix)).astype(matrix.dtype)
    shifted = LinearOperator(matrix.shape, lambda x: matrix @ x + 2 * x, dtype=matrix.dtype)
    return float(eigsh(shifted, 1, which=which, v0=start, tol=2e-3, ncv=40)[0][0]) - 2


def softest_mode(lengths: list[float], ratios: list[float]) -> float:
    """The least Ritz value that conjugate gradients have met, from their alphas and betas.

    In a large molecule one false soft mode hides in a direction's mean curvature, but not here.
    """
    alpha, beta = np.array(lengths), np.array(ratios)
    diagonal = 1 / alpha + np.append(0, beta / alpha[:-1])
    return float(eigvalsh_tridiagonal(diagonal, np.sqrt(beta) / alpha[:-1])[0])


class QuasiNewton(Stepper):
    """It never fills another level, so the gap must be watched."""

    def __init__(self, hamiltonian: Hamiltonian) -> None:
        self._hamiltonian, self._coupling = hamiltonian, LocalCoupling(hamiltonian)
        self._times, self._sum = (partial(x, hamiltonian.pool) for x in (product, weighted_sum))
        # Of earlier cycles: their gradients, and the turns that lead from here back to them.
        self._gradients, self._turns = (deque[np.ndarray](maxlen=_HISTORY) for _ in range(2))
        self._among_empty = _NOTHING  # F's block
        self._space: OccupiedSpace | None = None
        self._turned, self._gap, self._is_settled = np.inf, np.inf, False

    def gap_at(self, state: State, insist: bool) -> float:
        """Before each later `step`. It is renewed after long turns, and once more near the end."""
        last, dtype = state.orbitals, self._coupling.dtype
        assert isinstance(last, OccupiedSpace)
        is_near = state.residual < _SETTLED
        is_stale = self._turned > _STALE * len(last.among_filled) ** 0.5
        if insist or is_stale or (is_near and not self._is_settled):
            self._among_empty = _NOTHING
            last.empty[:] = last.without_filled(last.empty)
            felt = self._times(state.focks[0].astype(dtype, copy=False), last.empty)
            self._among_empty, self._turned = self._times(last.empty.T, felt), 0.0
            del felt
            self._is_settled = is_near
            highest = _extreme(last.among_filled.astype(dtype), "LA")
            self._gap = _extreme(self._among_empty, "SA") - highest
        return self._gap

    def step(self, state: State) -> OccupiedSpace:
        if not isinstance(last := state.orbitals, OccupiedSpace):
            return self._first(state)
        among_filled = last.among_filled.astype(dtype := self._coupling.dtype)
        self._gradients.append(last.gradient)
        self._turns.append(np.zeros_like(last.gradient))
        overlaps = np.array([[_dot(x, y) for x in self._gradients] for y in self._gradients])
        weights = least_error_weights(overlaps).astype(dtype)
        turn = self._sum(weights, self._turns)
        turn += self._solved(
            last.filled, last.empty, among_filled, self._sum(weights, self._gradients)
        )
        return self._advanced(last.filled, last.empty, turn)

    def _first(self, state: State) -> OccupiedSpace:
        """From a guess, which need not come from orbitals."""
        hamiltonian, dtype = self._hamiltonian, self._coupling.dtype
        levels, orbitals = rough_eigenvectors(hamiltonian, state.focks[0], dtype)
        pairs = hamiltonian.electrons[0]
        filled, empty = (np.array(x, order="C") for x in np.split(orbitals, [pairs], axis=1))
        del orbitals
        change = self._times(filled, filled.T)
        change -= state.densities[0] / 2
        gradient = self._coupling.of_change(self._coupling.spaces(filled, empty), change)
        del change
        self._among_empty = levels[pairs:]
        turn = self._solved(filled, empty, levels[:pairs], gradient)
        return self._advanced(filled.astype(float), empty, turn)

    def _advanced(self, filled: np.ndarray, empty: np.ndarray, turn: np.ndarray) -> OccupiedSpace:
        lengths = np.einsum("ai,ai->i", turn, turn)
        turn *= min(1.0, _LONGEST / (float(lengths.max()) ** 0.5 + 1e-30))
        self._turned += _dot(turn, turn) ** 0.5
        for back in self._turns:
            back -= turn
        hamiltonian = self._hamiltonian
        self._space = OccupiedSpace(
            hamiltonian.pool, hamiltonian.overlap, filled + self._times(empty, turn), empty
        )
        return self._space

    def _solved(
        self, filled: np.ndarray, empty: np.ndarray, among_filled: np.ndarray, gradient: np.ndarray
    ) -> np.ndarray:
        """The turn, by conjugate gradients. F's blocks may be given as their diagonals."""
        times, coupling, among_empty = self._times, self._coupling, self._among_empty
        spaces, shift = coupling.spaces(filled, empty), max(_LEAST_GAP - float(self._gap), 0.0)
        above, below = (x if x.ndim == 1 else x.diagonal() for x in (among_empty, among_filled))
        gaps = np.maximum(above[:, None] - below, _LEAST_GAP)
        turn, residual = np.zeros_like(gradient), -gradient
        direction = residual / gaps
        first = size = _dot(residual, direction)
        lengths, ratios = list[float](), list[float]()
        for n in range(_STEPS):
            if not size > coupling.error**2 * first:
                break
            if among_empty.ndim == 1:
                answer = direction * gaps
            else:
                answer = times(among_empty, direction) - times(direction, among_filled)
                answer += shift * direction
            alone = _dot(direction, answer)
            answer += coupling.of_turn(spaces, direction)
            if not (curvature := _dot(direction, answer)) > _LEAST_CURVATURE * alone > 0:
                return turn if n else direction
            lengths.append(size / curvature)
            if n and softest_mode(lengths, ratios) < _LEAST_CURVATURE:
                break
            turn += size / curvature * direction
            residual -= size / curvature * answer
            last, size = size, _dot(residual, step := residual / gaps)
            ratios.append(size / last)
            direction = step + ratios[-1] * direction
        return turn

    def leave_rough_cycles(self) -> None:
        self._gradients.clear()
        self._turns.clear()

    @property
    def remembers(self) -> bool:
        return bool(self._gradients)

    def correct(self, mended: np.ndarray | None, dms: np.ndarray) -> None:
        if mended is not None and self._gradients and (space := self._space):
            dtype = self._coupling.dtype
            felt = self._times(mended[0].astype(dtype), space.filled.astype(dtype))
            shift = self._times(space.empty.T, felt)
            for gradient in self._gradients:
                gradient += shift
