"""Second-order steps within a trust radius, and the watch that turns to them when DIIS stalls."""

import numpy as np

from lsfock_gpu.fock.accuracy import Accuracy
from lsfock_gpu.scf.curvature import OrbitalHessian
from lsfock_gpu.scf.large import usual_stepper
from lsfock_gpu.scf.solution import AnyOrbitals, State, Stepper
from lsfock_gpu.solvers.trust_region import TrustRegion
from lsfock_gpu.terms.hamiltonian import Hamiltonian
from lsfock_gpu.terms.term import Trial

_RADIUS = 0.5  # radians: sines and cosines are not quadratic much further
_WINDOW = 12  # cycles in which DIIS must halve the residual: half as many again as it remembers


class Newton(Stepper):
    """Goes down from `start`, whose occupations stay. A step that leads up is taken back."""

    def __init__(self, hamiltonian: Hamiltonian, start: AnyOrbitals) -> None:
        self._hamiltonian, self._radius = hamiltonian, _RADIUS
        self._start: AnyOrbitals | None = start
        self._base: tuple[State, OrbitalHessian, TrustRegion] | None = None
        self._promise = self._length = 0.0  # of the last step

    def step(self, state: State) -> AnyOrbitals:
        if self._start is not None:
            start, self._start = self._start, None
            return start
        if self._base is None or self._accepts(state.energy - self._base[0].energy, state):
            assert state.orbitals is not None
            orbitals = state.orbitals.canonical(state.focks, self._hamiltonian.pool)
            given = orbitals, state.densities, state.focks, Trial(rough=True)
            hessian = OrbitalHessian(self._hamiltonian, *given)
            self._base = (
                state,
                hessian,
                TrustRegion(hessian.products, hessian.diagonal, hessian.gradient),
            )
        _, hessian, region = self._base
        vector, self._promise = region.step(self._radius)
        self._length = float(np.linalg.norm(vector))
        return hessian.turned(vector)

    def _accepts(self, change: float, state: State) -> bool:
        noise = 1e-13 * abs(state.energy) + 1e-10  # of a difference of two energies
        if change > self._promise / 4 + noise:
            self._radius = self._length / 3
        elif change < self._promise * 3 / 4 + noise:
            self._radius = min(2 * self._radius, _RADIUS)
        return change < noise

    def leave_rough_cycles(self) -> None:
        self._base = None  # its energy is no longer one to compare with

    def correct(self, mended: np.ndarray | None, dms: np.ndarray) -> None:
        self._base = None


class DiisThenNewton(Stepper):
    """Newton goes on from the lowest energy that DIIS has seen."""

    def __init__(self, hamiltonian: Hamiltonian, accuracy: Accuracy, level_shift: float) -> None:
        self._hamiltonian, self._accuracy, self._is_shifted = hamiltonian, accuracy, level_shift > 0
        self._current = usual_stepper(hamiltonian, accuracy.max_cycles, level_shift)
        self._residuals: list[float] = []
        self._lowest: tuple[float, AnyOrbitals] | None = None

    @property
    def has_stalled(self) -> bool:
        return isinstance(self._current, Newton)

    def _is_stalling(self) -> bool:
        residuals, done, allowed = self._residuals, len(self._residuals), self._accuracy.max_cycles
        if done <= _WINDOW or allowed - done < _WINDOW // 2:
            return False
        stuck = min(residuals[-_WINDOW:]) > min(residuals[:-_WINDOW]) / 2
        recent = residuals[-1] / max(residuals[-_WINDOW], 1e-300)
        at_this_rate = residuals[-1] * min(recent, 1) ** ((allowed - done) / _WINDOW / 2)
        # A level shift makes slow progress on purpose, so it is judged only after half the cycles.
        too_slow = 2 * done >= allowed and at_this_rate > self._accuracy.residual
        return too_slow or (stuck and not self._is_shifted)

    def step(self, state: State) -> AnyOrbitals:
        if state.orbitals is not None and not self.has_stalled:
            self._residuals.append(state.residual)
            if self._lowest is None or state.energy < self._lowest[0]:
                self._lowest = state.energy, state.orbitals
            if self._is_stalling():
                self._hamiltonian.integrals.reporter.note(
                    f"DIIS has stalled after {len(self._residuals)} cycles. Going on with the "
                    "second-order solver."
                )
                self._current = Newton(self._hamiltonian, self._lowest[1])
        return self._current.step(state)

    def leave_rough_cycles(self) -> None:
        self._current.leave_rough_cycles()

    @property
    def remembers(self) -> bool:
        return self._current.remembers

    def correct(self, mended: np.ndarray | None, dms: np.ndarray) -> None:
        self._current.correct(mended, dms)
