"""Whether a script has put its own version in place of a method that our code stands in for."""

from types import FunctionType
from typing import Any


def _is_foreign(method: Any) -> bool:
    """By where it was defined, since a wrapper takes the name of what it wraps."""
    function = getattr(method, "__func__", method)
    if not isinstance(function, FunctionType):
        return False
    return not function.__globals__.get("__name__", "").startswith(("pyscf.", "lsfock_gpu."))


def is_patched(owner: Any, *names: str) -> bool:
    """On the object, in a subclass, or on PySCF's own class."""
    found = (vars(cls).get(name) for cls in type(owner).__mro__ for name in names)
    return bool(vars(owner).keys() & set(names)) or any(map(_is_foreign, found))
