"""How precisely the solver that asks for a response function needs it."""

import inspect
from typing import Any, NamedTuple

_SECOND_ORDER = "pyscf.soscf.newton_ah", "pyscf.scf.stability", "lsfock_gpu.scf.stability"
_SECOND_ORDER_TOLERANCE = 1e-6  # a Hessian only steers the steps, and instability starts at -1e-5
_LOOSEST = 1e-5  # keeps excitation energies to about 1e-7
_DEPTH = 8


class Demand(NamedTuple):
    tolerance: float
    only_steers: bool = False  # so that a coarse store will do


def demand_of_caller(mf: Any) -> Demand:
    """`gen_response` is not told who asks, so the calling frames are looked at.

    An unknown caller, such as a CPHF solver, gets the solver's own `conv_tol_cpscf`.
    """
    frame = inspect.currentframe()
    for _ in range(_DEPTH):
        if frame is None or (frame := frame.f_back) is None:
            break
        module = frame.f_globals.get("__name__", "")
        if module in _SECOND_ORDER:
            return Demand(_SECOND_ORDER_TOLERANCE, only_steers=True)
        if module.startswith("pyscf.tdscf.") and hasattr(frame.f_locals.get("self"), "nstates"):
            return Demand(min(float(getattr(frame.f_locals["self"], "conv_tol", 0)), _LOOSEST))
    return Demand(min(float(getattr(mf, "conv_tol_cpscf", 0)), _LOOSEST))
