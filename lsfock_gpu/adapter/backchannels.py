"""The only places where we tag an array or read the call stack, each for want of an argument."""

import inspect
import sys
from typing import Any

from pyscf import lib

from lsfock_gpu.fock.purpose import Purpose
from lsfock_gpu.scf.history import History
from lsfock_gpu.scf.request import STEERING, FockRequest

_SECOND_ORDER = "pyscf.soscf.newton_ah", "pyscf.scf.stability"
_SCF_MODULES = "pyscf.scf.", "pyscf.dft.", "pyscf.soscf.", "lsfock_gpu."
_LOOSEST = 1e-5  # keeps excitation energies to about 1e-7
_DEPTH = 8


def with_history(potential: Any, history: History) -> Any:
    """All that PySCF, or a script's own loop, hands from one build to the next is `vhf_last`."""
    return lib.tag_array(potential, lsfock_history=history)


def history_of(potential: Any) -> History | None:
    return getattr(potential, "lsfock_history", None)


def as_crude_guess(dm: Any) -> Any:
    """`kernel(dm0)` is not told whether its start is so poor that shortcuts cost nothing."""
    return lib.tag_array(dm, lsfock_guess=True)


def is_crude_guess(dm: Any) -> bool:
    return getattr(dm, "lsfock_guess", False)


def demand_of_caller(mf: Any) -> FockRequest:
    """PySCF's solvers do not tell `gen_response` who they are, or how precise it must be.

    An unknown caller, such as a CPHF solver, gets the object's own `conv_tol_cpscf`.
    """
    frame, tolerance = inspect.currentframe(), getattr(mf, "conv_tol_cpscf", 0)
    for _ in range(_DEPTH):
        if frame is None or (frame := frame.f_back) is None:
            break
        module = frame.f_globals.get("__name__", "")
        if module in _SECOND_ORDER:
            return STEERING
        if module.startswith("pyscf.tdscf.") and hasattr(frame.f_locals.get("self"), "nstates"):
            tolerance = getattr(frame.f_locals["self"], "conv_tol", 0)
            break
    return FockRequest(Purpose.TRIAL, min(float(tolerance), _LOOSEST))


def reader_wants_integrals() -> bool:
    """For the property `_eri`. An SCF reads it only to learn which way J and K are built."""
    # A frame that named itself would keep its callers' matrices until the collector runs.
    return not sys._getframe(2).f_globals.get("__name__", "").startswith(_SCF_MODULES)
