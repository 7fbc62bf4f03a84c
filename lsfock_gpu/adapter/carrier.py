"""Takes a demand past PySCF, whose `get_veff` and response functions have no argument for one.

Here too are the only looks at the call stack, each for want of such an argument.
"""

import inspect
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from lsfock_gpu.adapter.guest import FixedAnchors

_SECOND_ORDER = "pyscf.soscf.newton_ah", "pyscf.scf.stability"
_SCF_MODULES = "pyscf.scf.", "pyscf.dft.", "pyscf.soscf.", "lsfock_gpu."
_LOOSEST = 1e-5  # keeps excitation energies to about 1e-7
_DEPTH = 8


class Demand(NamedTuple):
    """What the `get_jk` and the quadrature that PySCF calls next are for."""

    tolerance: float = 0.0  # the relative error that a solver can bear in its trial vectors
    rough: bool = False  # they only choose a direction
    refined: bool = False
    anchors: FixedAnchors | None = None  # for the potential of a cycle


class Carrier(threading.local):
    """One for an object of `apply` and its copies. Each thread sees its own calls alone."""

    demand = Demand()
    running: FixedAnchors | None = None  # of the SCF that PySCF's loop is running

    def __reduce__(self) -> tuple:
        return Carrier, ()

    @contextmanager
    def carrying(self, demand: Demand, running: FixedAnchors | None) -> Iterator[None]:
        before = self.demand, self.running
        self.demand, self.running = demand, running
        try:
            yield
        finally:
            self.demand, self.running = before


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
