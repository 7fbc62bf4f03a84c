"""The only places where we read the call stack, each for want of an argument."""

import inspect
import sys
from typing import Any

from lsfock_gpu.adapter.carrier import Demand

_SECOND_ORDER = "pyscf.soscf.newton_ah", "pyscf.scf.stability"
_SCF_MODULES = "pyscf.scf.", "pyscf.dft.", "pyscf.soscf.", "lsfock_gpu."
_LOOSEST = 1e-5  # keeps excitation energies to about 1e-7
_DEPTH = 8


def demand_of_caller(mf: Any) -> Demand:
    """PySCF's solvers do not tell `gen_response` who they are, or how precise it must be.

    An unknown caller, such as a CPHF solver, gets the object's own `conv_tol_cpscf`.
    """
    frame, tolerance = inspect.currentframe(), getattr(mf, "conv_tol_cpscf", 0)
    for _ in range(_DEPTH):
        if frame is None or (frame := frame.f_back) is None:
            break
        module = frame.f_globals.get("__name__", "")
        if module in _SECOND_ORDER:
            return Demand(1e-6, rough=True)  # instability starts at -1e-5
        if module.startswith("pyscf.tdscf.") and hasattr(frame.f_locals.get("self"), "nstates"):
            tolerance = getattr(frame.f_locals["self"], "conv_tol", 0)
            break
    return Demand(min(float(tolerance), _LOOSEST))


def reader_wants_integrals() -> bool:
    """For the property `_eri`. An SCF reads it only to learn which way J and K are built."""
    # A frame that named itself would keep its callers' matrices until the collector runs.
    return not sys._getframe(2).f_globals.get("__name__", "").startswith(_SCF_MODULES)
