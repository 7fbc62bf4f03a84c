"""The energy's large traces, summed with less rounding than PySCF's.

A protein's are some 1e5 hartree. Added up term by term they scatter by 1e-9 hartree, as much as
the convergence tolerance, and the SCF would end only by luck.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from lsfock_gpu.runtime.threads import ThreadPool

_ROUNDING = 1e-12  # a larger relative gap means that the solver sums something else


def trace(pool: ThreadPool, matrix: Any, dm: Any) -> float:
    """Of the product, over all spins."""

    def of_rows(first: int, end: int) -> np.ndarray:
        rows, columns = np.asarray(matrix)[..., first:end, :], np.asarray(dm)[..., first:end]
        return np.einsum("...ij,...ji->...i", rows, columns).real.ravel()

    return math.fsum(np.concatenate(pool.in_strips(np.shape(dm)[-1], of_rows)))


def _mend(summary: dict[str, float], name: str, value: float) -> float:
    if name not in summary or not abs(summary[name] - value) <= _ROUNDING * abs(value):
        return 0.0
    gap, summary[name] = value - summary[name], value
    return gap


def electronic_energy(
    pool: ThreadPool,
    plain: Callable[..., Any],
    summary: dict[str, float],
    dm: Any,
    core: Any,
    vhf: Any,
) -> tuple[float, float]:
    """What `plain`, a solver's `energy_elec`, returns and puts in `summary`, summed again."""
    # Kohn-Sham objects keep the Coulomb part apart; their other terms are a hundredth of it.
    name, potential = ("coul", vhf.vj) if _is_kohn_sham(vhf) else ("e2", vhf)
    for stale in ("e1", name):
        summary.pop(stale, None)
    energy, two_electron = plain(dm, core, vhf)
    gap = _mend(summary, name, trace(pool, potential, dm) / 2)
    return energy + (_mend(summary, "e1", trace(pool, core, dm)) + gap), two_electron + gap


def _is_kohn_sham(potential: Any) -> bool:
    return hasattr(potential, "exc") and getattr(potential, "vj", None) is not None
