"""The threads of BLAS and of PySCF's OpenMP, held to our own setting while we work."""

import os
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

import scipy.linalg  # noqa: F401  # its own BLAS must be loaded before they are looked for
from pyscf import lib
from threadpoolctl import ThreadpoolController


@cache
def _blas() -> list[Any]:
    """Those with threads of their own. The others follow OpenMP, or have none."""
    found: list[Any] = ThreadpoolController().select(user_api="blas").lib_controllers
    return [x for x in found if getattr(x, "threading_layer", "") not in ("disabled", "openmp")]


class _State:
    """A BLAS has one setting for the whole process, so the least of the callers' wishes holds."""

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self.wishes: list[list[int]] = []  # each for each library
        self.before: list[int] = []
        self.used_openmp = self.is_forked = False

    def after_fork(self) -> None:
        self.lock = threading.RLock()
        # GNU's OpenMP would wait for ever for the threads that stayed with the parent.
        self.is_forked |= self.used_openmp
        if self.is_forked:
            lib.num_threads(1)

    def settle(self) -> None:
        wanted = map(min, zip(*self.wishes, strict=True)) if self.wishes else self.before
        for library, count in zip(_blas(), wanted, strict=True):
            if library.num_threads != count:
                library.set_num_threads(count)


_state = _State()
os.register_at_fork(after_in_child=_state.after_fork)


@contextmanager
def _blas_threads(count: int, may_raise: bool) -> Iterator[None]:
    with _state.lock:
        if not _state.wishes:
            _state.before = [library.num_threads for library in _blas()]
        wish = [count if may_raise else min(count, usual) for usual in _state.before]
        _state.wishes.append(wish)
        _state.settle()
    try:
        yield
    finally:
        with _state.lock:
            _state.wishes.remove(wish)
            _state.settle()


def single_blas_thread() -> AbstractContextManager[None]:
    """While our own threads have the cores."""
    return _blas_threads(1, False)


@contextmanager
def library_threads(count: int, chosen: bool) -> Iterator[None]:
    """Unless the user has `chosen` the number, a lower one from the environment stays."""
    usual = lib.num_threads()
    openmp = 1 if _state.is_forked else count if chosen else min(count, usual)
    _state.used_openmp |= openmp > 1
    try:
        if openmp != usual:
            lib.num_threads(openmp)  # for this thread alone
        with _blas_threads(count, chosen):
            yield
    finally:
        if openmp != usual:
            lib.num_threads(usual)
