"""Which step an SCF takes, and the watch on a large molecule's gap."""

import numpy as np

from lsfock_gpu.fock.accuracy import is_large
from lsfock_gpu.scf.diis import Diis, has_one_state, is_preconditioned
from lsfock_gpu.scf.quasi_newton import QuasiNewton
from lsfock_gpu.scf.solution import AnyOrbitals, State, Stepper
from lsfock_gpu.spelling import option
from lsfock_gpu.terms.hamiltonian import Hamiltonian

_CLOSED_GAP = 0.01  # hartree, below which levels may cross at any step


class WhileGapped(Stepper):
    """Lean steps, until the gap closes. Only diagonalising then tells which levels to fill."""

    def __init__(self, hamiltonian: Hamiltonian, max_cycles: int) -> None:
        self._hamiltonian, self._max_cycles = hamiltonian, max_cycles
        self._current: Stepper = QuasiNewton(hamiltonian)
        self._was_closed = False

    def step(self, state: State) -> AnyOrbitals:
        if isinstance(lean := self._current, QuasiNewton) and state.orbitals is not None:
            # A crude guess's first step may close it for one cycle.
            is_closed = lean.gap_at(state, self._was_closed) < _CLOSED_GAP
            if is_closed and self._was_closed:
                self._warn()
                self._current = Diis(self._hamiltonian, self._max_cycles)
            self._was_closed = is_closed
        return self._current.step(state)

    def _warn(self) -> None:
        hamiltonian = self._hamiltonian
        remedies = [f"{option('solvent', 'water')}"] * (
            not any(term.is_solvent for term in hamiltonian.terms)
        ) + [f"a range-separated functional such as {option('method', 'wb97x-d')}"] * (
            hamiltonian.exchange.far < 0.5
        )
        hamiltonian.integrals.reporter.warn(
            "the gap between filled and empty orbitals has closed, so this SCF will be slow and "
            "may not converge. Charged groups do that where nothing screens them. "
            + (
                f"Use {', or '.join(remedies)}."
                if remedies
                else "Check the charge and the hydrogens."
            )
        )

    def leave_rough_cycles(self) -> None:
        self._current.leave_rough_cycles()

    @property
    def remembers(self) -> bool:
        return self._current.remembers

    def correct(self, mended: np.ndarray | None, dms: np.ndarray) -> None:
        self._current.correct(mended, dms)


def usual_stepper(
    hamiltonian: Hamiltonian, max_cycles: int, level_shift: float = 0.0, space: int = 8
) -> Stepper:
    mol, spin = hamiltonian.mol, hamiltonian.spin
    is_plain = has_one_state(mol, spin) and is_preconditioned(mol, spin, level_shift, max_cycles)
    has_room = hamiltonian.electrons[0] < mol.nao - 1 and not hamiltonian.integrals.plan.dropped
    if is_large(mol) and is_plain and has_room:
        return WhileGapped(hamiltonian, max_cycles)
    return Diis(hamiltonian, max_cycles, level_shift, space)
