"""All that one Fock build depends on, besides its density and its integrals."""

from dataclasses import dataclass

from lsfock_gpu.fock.purpose import Purpose
from lsfock_gpu.scf.history import History


@dataclass(frozen=True)
class FockRequest:
    purpose: Purpose = Purpose.EXACT
    tolerance: float = 0.0  # the relative error that a solver can bear in its trial vectors
    history: History | None = None  # of earlier builds, if this one may be an increment of them


# An orbital Hessian only steers the steps, and instability starts at -1e-5.
STEERING = FockRequest(Purpose.STEERING, 1e-6)
