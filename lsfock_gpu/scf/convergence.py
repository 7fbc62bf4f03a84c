"""Converge an SCF by DIIS, and by PySCF's second-order solver where that stalls."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf.scf import rohf, uhf

from lsfock_gpu.methods.lean import with_usual_signs
from lsfock_gpu.runtime.dense import product
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.scf.rotation import turned_orbitals

Callback = Callable[[dict[str, Any]], None]

_WINDOW = 12  # cycles in which DIIS must halve the gradient
_TURNING_FROM = 400  # functions; fewer are diagonalised sooner
_TURNS = 0.1  # the change in an element of D below which turning is tried
_RESULTS = "converged", "e_tot", "mo_energy", "mo_coeff", "mo_occ", "error_estimate"


class _Stalled(Exception):
    pass


class _Diagonaliser:
    """Stands in for a solver's `eig` in the cycles whose orbitals nobody will see."""

    def __init__(self, mf: Any, pool: ThreadPool) -> None:
        self._exact, self._pool = mf.eig, pool
        self._last: Any = None
        self._filled = mf.nelec if isinstance(mf, uhf.UHF) else mf.mol.nelec[:1]
        self.may_turn = False

    def __call__(self, fock: np.ndarray, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        found = self._turned(np.asarray(fock)) if self.may_turn else None
        energies, self._last = found or self._exact(fock, *args, **kwargs)
        return energies, self._last

    def _turned(self, fock: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        spins = []
        for own, last, filled in zip(
            _by_spin(fock), _by_spin(self._last), self._filled, strict=True
        ):
            if (found := turned_orbitals(self._pool, own, last, filled)) is None:
                return None
            spins.append(found)
        energies, orbitals = zip(*spins, strict=True)
        return spins[0] if fock.ndim == 2 else (np.array(energies), np.array(orbitals))


def _by_spin(matrices: Any) -> np.ndarray:
    return np.reshape(matrices, (-1, *np.shape(matrices)[-2:]))


class _Watch:
    """Remembers the orbitals of the lowest energy, and stops a DIIS that is getting nowhere."""

    def __init__(self, mf: Any, callback: Callback, eig: _Diagonaliser) -> None:
        self._mf, self._callback, self._eig = mf, callback, eig
        self.gradients: list[float] = []
        self.lowest, self.orbitals = np.inf, (None, None)
        self.converged_fock: np.ndarray | None = None

    def __call__(self, state: dict[str, Any]) -> None:
        self._callback(state)
        self.gradients.append(state["norm_gorb"])
        if state["e_tot"] < self.lowest:
            self.lowest, self.orbitals = state["e_tot"], (state["mo_coeff"], state["mo_occ"])
        self.converged_fock = state["fock"] if state["scf_conv"] else None
        done, allowed = len(self.gradients), self._mf.max_cycle
        is_last = state["scf_conv"] or done + 1 >= allowed
        self._eig.may_turn = not is_last and np.abs(state["dm"] - state["dm_last"]).max() < _TURNS
        if state["scf_conv"] or done <= _WINDOW or allowed - done < _WINDOW // 2:
            return
        # A level shift makes slow progress on purpose, so it is judged only after half the cycles.
        stuck = min(self.gradients[-_WINDOW:]) > min(self.gradients[:-_WINDOW]) / 2
        recent = self.gradients[-1] / max(self.gradients[-_WINDOW], 1e-300)
        at_this_rate = self.gradients[-1] * min(recent, 1) ** ((allowed - done) / _WINDOW / 2)
        too_slow = 2 * done >= allowed and at_this_rate > state["conv_tol_grad"]
        if too_slow or (stuck and not self._mf.level_shift):
            raise _Stalled


def _make_canonical(mf: Any, fock: Any, pool: ThreadPool) -> None:
    """Within the occupied orbitals and within the empty ones, so that the density stays."""
    orbitals, energies = np.array(mf.mo_coeff), np.empty(np.shape(mf.mo_occ))
    for own, levels, matrix, numbers in zip(
        _by_spin(orbitals),
        np.atleast_2d(energies),
        _by_spin(fock),
        np.atleast_2d(mf.mo_occ),
        strict=True,
    ):
        for space in (numbers > 0, numbers == 0):
            part = own[:, space]
            levels[space], turn = np.linalg.eigh(product(pool, part.T, product(pool, matrix, part)))
            own[:, space] = product(pool, part, turn)
        own[:] = with_usual_signs(own)
    mf.mo_energy, mf.mo_coeff = energies, orbitals


def descend(mf: Any, orbitals: Any, occupations: Any, max_cycles: int, callback: Callback) -> int:
    """Minimise from these orbitals with the second-order solver. Returns its number of cycles."""
    solver, cycles = mf.newton().set(max_cycle=max_cycles, level_shift=0), set()

    def each_once(state: dict[str, Any]) -> None:
        if state["imacro"] not in cycles:
            cycles.add(state["imacro"])
            callback(state)

    solver.callback = each_once
    solver.kernel(orbitals, occupations)
    mf.set(**{name: getattr(solver, name) for name in _RESULTS})
    return len(cycles)


def converge(
    mf: Any, guess: Any, callback: Callback, pool: ThreadPool, reporter: Reporter, foreseen: bool
) -> bool:
    """Within `mf.max_cycle` cycles in all. Returns whether the second-order solver took over.

    After `foreseen` steps, PySCF's last plain one would only set the charge sloshing again.
    """
    eig, checked = _Diagonaliser(mf, pool), mf.conv_check
    mf.conv_check = checked and not foreseen
    mf.callback = watch = _Watch(mf, callback, eig)
    if mf.mol.nao >= _TURNING_FROM and not isinstance(mf, rohf.ROHF):
        mf.eig = eig
    try:
        mf.kernel(guess)
        if mf.converged and foreseen:
            _make_canonical(mf, watch.converged_fock, pool)
        if mf.converged or len(watch.gradients) >= mf.max_cycle:
            return False
        cause = (
            "DIIS seemed converged, but the last check"
            + ", with no level shift," * bool(mf.level_shift)
            + " failed"
        )
    except _Stalled:
        cause = "DIIS has stalled"
    finally:
        mf.callback, mf.conv_check = None, checked
        vars(mf).pop("eig", None)
    done = len(watch.gradients)
    reporter.note(f"{cause} after {done} cycles. Going on with the second-order solver.")
    mf.cycles = done + descend(mf, *watch.orbitals, mf.max_cycle - done, callback)
    return True
