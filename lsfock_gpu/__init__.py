"""Hartree-Fock and hybrid DFT from compressed two-electron integrals, computed once."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from lsfock_gpu.errors import LsfockError
from lsfock_gpu.moved import keep_old_pickles_loading

if TYPE_CHECKING:
    from lsfock_gpu.adapter.entry import apply
    from lsfock_gpu.fock.builder import FockBuilder

__all__ = ["FockBuilder", "LsfockError", "apply"]
__version__ = "0.1.0"

# Loaded on first use, so that `lsfock-gpu --help` waits for neither numba nor PySCF.
_HOMES = {"FockBuilder": "fock.builder", "apply": "adapter.entry"}

keep_old_pickles_loading()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
