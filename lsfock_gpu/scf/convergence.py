"""Converge an SCF by DIIS, and by PySCF's second-order solver where that stalls."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lsfock_gpu.runtime.reporting import Reporter

Callback = Callable[[dict[str, Any]], None]

_WINDOW = 12  # cycles in which DIIS must halve the gradient
_RESULTS = "converged", "e_tot", "mo_energy", "mo_coeff", "mo_occ", "error_estimate"


class _Stalled(Exception):
    pass


class _Watch:
    """Remembers the orbitals of the lowest energy, and stops a DIIS that is getting nowhere."""

    def __init__(self, mf: Any, callback: Callback) -> None:
        self._mf, self._callback = mf, callback
        self.gradients: list[float] = []
        self.lowest, self.orbitals = np.inf, (None, None)

    def __call__(self, state: dict[str, Any]) -> None:
        self._callback(state)
        self.gradients.append(state["norm_gorb"])
        if state["e_tot"] < self.lowest:
            self.lowest, self.orbitals = state["e_tot"], (state["mo_coeff"], state["mo_occ"])
        done, allowed = len(self.gradients), self._mf.max_cycle
        if state["scf_conv"] or done <= _WINDOW or allowed - done < _WINDOW // 2:
            return
        # A level shift makes slow progress on purpose, so it is judged only after half the cycles.
        stuck = min(self.gradients[-_WINDOW:]) > min(self.gradients[:-_WINDOW]) / 2
        recent = self.gradients[-1] / max(self.gradients[-_WINDOW], 1e-300)
        at_this_rate = self.gradients[-1] * min(recent, 1) ** ((allowed - done) / _WINDOW / 2)
        too_slow = 2 * done >= allowed and at_this_rate > state["conv_tol_grad"]
        if too_slow or (stuck and not self._mf.level_shift):
            raise _Stalled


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


def converge(mf: Any, guess: Any, callback: Callback, reporter: Reporter) -> bool:
    """Within `mf.max_cycle` cycles in all. Returns whether the second-order solver took over."""
    mf.callback = watch = _Watch(mf, callback)
    try:
        mf.kernel(guess)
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
        mf.callback = None
    done = len(watch.gradients)
    reporter.note(f"{cause} after {done} cycles. Going on with the second-order solver.")
    mf.cycles = done + descend(mf, *watch.orbitals, mf.max_cycle - done, callback)
    return True
