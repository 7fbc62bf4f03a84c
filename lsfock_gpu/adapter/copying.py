"""Faithful copies of PySCF objects: their add-ons, their pickles, their results on other ranks."""

import pickle
import sys
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any

import numpy as np
from pyscf import lib

_DEPTH = 8  # add-ons on add-ons


def shared_view(original: Any, kind: type) -> Any:
    """An object of another class that shares the original's attributes, now and later."""
    view = kind.__new__(kind)  # type: ignore[call-overload]
    object.__setattr__(view, "__dict__", vars(original))
    return view


def redirected(value: Any, old: Any, new: Any, depth: int = _DEPTH) -> Any:
    """`value`, or a copy whose closures and bound methods act on `new` in place of `old`."""
    if value is old:
        return new
    if depth == 0:
        return value

    def each(items: Any) -> list[Any] | None:
        found = [redirected(x, old, new, depth - 1) for x in items]
        return found if any(x is not y for x, y in zip(found, items, strict=True)) else None

    if isinstance(value, MethodType) and (parts := each([value.__func__, value.__self__])):
        return MethodType(parts[0], parts[1])
    if isinstance(value, partial) and (parts := each([value.func, *value.args])):
        return partial(parts[0], *parts[1:], **value.keywords)
    if isinstance(value, FunctionType):
        cells, defaults = value.__closure__ or (), value.__defaults__ or ()
        held = [None if cell == CellType() else cell.cell_contents for cell in cells]
        if parts := each([*held, *defaults]):
            closure = (
                c if x is y else CellType(x) for c, x, y in zip(cells, parts, held, strict=False)
            )
            copy = FunctionType(
                value.__code__,
                value.__globals__,
                value.__name__,
                tuple(parts[len(cells) :]),
                tuple(closure),
            )
            copy.__kwdefaults__ = value.__kwdefaults__
            return copy
    return value


def describe_class(cls: type) -> Any:
    """The class itself if pickle can find it by name, else how PySCF mixed it."""
    found: Any = sys.modules.get(cls.__module__)
    for name in cls.__qualname__.split("."):
        found = getattr(found, name, None)
    if found is cls or vars(cls).get("__name_mixin__") != cls.__name__:
        return cls
    return cls.__name__, [describe_class(base) for base in cls.__bases__]


def _class_of(description: Any) -> Any:
    if isinstance(description, type):
        return description
    name, bases = description
    return lib.make_class(tuple(map(_class_of, bases)), name)


def blank_object(description: Any) -> Any:
    cls = _class_of(description)
    return cls.__new__(cls)


class _Tagged:
    """An array whose tags, such as orbital symmetries, survive a pickle."""

    def __init__(self, array: Any) -> None:
        self._array = array

    def __reduce__(self) -> tuple:
        return partial(lib.tag_array, **vars(self._array)), (np.asarray(self._array),)


def _sendable(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_sendable, value))
    return _Tagged(value) if isinstance(value, np.ndarray) and hasattr(value, "__dict__") else value


def _can_be_sent(value: Any) -> bool:
    try:
        pickle.dumps(value, 5, buffer_callback=lambda _: None)
    except Exception:
        return False
    return True


class Changes:
    """The attributes that rank 0 sets on a solver and its solvent, for the other ranks to take."""

    def __init__(self, mf: Any) -> None:
        self._owners = [x for x in (mf, vars(mf).get("with_solvent")) if x is not None]
        self._before = [dict(vars(owner)) for owner in self._owners]

    def collect(self) -> list[dict[str, Any]]:
        return [
            {
                name: sent
                for name, value in vars(owner).items()
                if (isinstance(value, dict) or value is not before.get(name, self))
                and not name.startswith(("_lsfock", "_numint", "_opt"))
                and not isinstance(value, lib.StreamObject)
                and _can_be_sent(sent := _sendable(value))
            }
            for owner, before in zip(self._owners, self._before, strict=True)
        ]

    def take(self, changes: list[dict[str, Any]]) -> None:
        for owner, changed in zip(self._owners, changes, strict=True):
            vars(owner).update(changed)
