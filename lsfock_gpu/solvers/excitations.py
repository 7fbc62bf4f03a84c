"""Excited states by PySCF's TDHF and TDDFT solvers."""

from typing import Any, NamedTuple

import numpy as np
from pyscf import scf

from lsfock_gpu.errors import InputError
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.spelling import option


class ExcitedState(NamedTuple):
    energy: float  # hartree above the ground state
    oscillator_strength: float
    converged: bool


def check_excitations(mf: Any, count: int) -> None:
    if isinstance(mf, scf.rohf.ROHF):
        raise InputError(
            "excited states need a restricted closed-shell or an unrestricted method. "
            f"Leave the prefix ro out of {option('method')}."
        )
    occupied = mf.mol.nelec if isinstance(mf, scf.uhf.UHF) else mf.mol.nelec[:1]
    if count > (most := sum(n * (mf.mol.nao - n) for n in occupied)):
        raise InputError(
            f"this basis has only {most} single excitations. Ask for fewer "
            f"{option('excited_states')}."
        )


def excite(
    mf: Any, count: int, tda: bool, max_cycles: int, reporter: Reporter
) -> list[ExcitedState]:
    """Fewer than `count` if the solver breaks down or finds no more."""
    import pyscf.tdscf  # noqa: F401

    solver = mf.TDA() if tda else mf.TDDFT() if isinstance(mf, scf.hf.KohnShamDFT) else mf.TDHF()
    solver.nstates, solver.max_cycle = count, max_cycles
    if isinstance(mf, scf.hf.KohnShamDFT) and mf.do_nlc():
        reporter.note(
            "The response of the VV10 term is left out of the excited states, as in PySCF."
        )
    reporter.note(f"Solving for {count} excited state{'s' * (count > 1)}.")
    try:
        solver.kernel()
        strengths = solver.oscillator_strength()
    except (RuntimeError, ValueError, IndexError, np.linalg.LinAlgError) as error:
        reporter.warn(f"the excited-state solver broke down ({error}).")
        return []
    found = zip(solver.e, strengths, np.atleast_1d(solver.converged), strict=False)
    return [
        ExcitedState(float(energy), float(strength), bool(converged))
        for energy, strength, converged in found
        if np.isfinite([energy, strength]).all()
    ]
