"""What a solver tells the quadrature about the call that it is making."""

from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any


@dataclass
class XcHistory:
    """One SCF's increments. While it is `rough`, a coarser grid may stand in."""

    rough: bool = False
    stood_in: bool = False  # in the last build
    increments: dict[str, Any] = field(default_factory=dict)  # by quadrature
    coarse: Any = None


current_history: ContextVar[XcHistory | None] = ContextVar("history", default=None)
# The relative error that a response solver can bear in its trial vectors.
response_tolerance: ContextVar[float] = ContextVar("tolerance", default=0.0)
