"""Put off the imports that PySCF and SciPy make at start-up and that an SCF seldom needs."""

import sys
import threading
from importlib import import_module
from types import ModuleType
from typing import Any

_SELDOM_USED: tuple[str, ...] = (
    "numpy.f2py",
    "numpy.testing",
    "scipy.optimize",
    "scipy.spatial.transform",
)
# PySCF loads the gradients of every method together, and those methods with them.
_CORRELATED = "casci kscasci ucasci ukscasci casscf sacasscf ccsd uccsd cisd ucisd mp2 ump2"
_SELDOM_USED += tuple(f"pyscf.grad.{name}" for name in _CORRELATED.split())
_lock = threading.Lock()


class _Deferred(ModuleType):
    """Gives way to the real module at its first use.

    `importlib.util.LazyLoader` would load it at the next `import` statement that names it.
    """

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name not in ("__path__", "__all__"):
            raise AttributeError(name)  # tools that look through every module ask for these
        with _lock:
            if sys.modules.get(self.__name__) is self:
                del sys.modules[self.__name__]
        return getattr(import_module(self.__name__), name)


def defer_imports() -> None:
    for name in _SELDOM_USED:
        if not name.startswith("pyscf"):  # which is to find the others deferred
            import_module(name.partition(".")[0])
        if name not in sys.modules:
            sys.modules[name] = _Deferred(name)
            package, _, child = name.rpartition(".")
            if package in sys.modules:
                setattr(sys.modules[package], child, sys.modules[name])
