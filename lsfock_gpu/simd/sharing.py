"""What threads share in traced code: a queue of tasks, and sums behind locks."""

import itertools
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.simd.control import break_if, continue_if, span, when
from lsfock_gpu.simd.jit import aligned
from lsfock_gpu.simd.values import I32, I64, Pointer, Traced, Value, call, convert, emitter

SPARE_COPY_BYTES = 48 << 20  # for more copies of small sums, which spare threads the waiting
_LOCKS, _LINE = 1024, 16  # each has a cache line to itself
_RUN = 1 << 16  # numbers that one task adds up
_FOR_EVER, _SPINS = 1 << 62, 2048


def _thread_seconds() -> Traced:
    now = Pointer.local(np.int64, 2)
    call("clock_gettime", I32, I32(time.CLOCK_THREAD_CPUTIME_ID), now.ir)
    return now[0].to(np.float64) + now[1].to(np.float64) * 1e-9


def is_stopped(tasks: Traced) -> Traced:
    return tasks.stop.reread(0) != 0


def taken(tasks: Traced) -> Iterator[Traced]:
    """The numbers that this thread takes of the pool's `Tasks`, until none is left."""
    for _ in span(_FOR_EVER):
        place = Value(emitter.get().atomic_rmw("add", tasks.begun.ir, I64(1), "monotonic"))
        break_if((place >= tasks.number) | is_stopped(tasks))
        with when(tasks.timed, likely=False):
            tasks.seconds[place] = _thread_seconds()
        for _ in span(1):  # so that the body may `continue_if`
            yield tasks.order[place]
        with when(tasks.timed, likely=False):
            tasks.seconds[place] = _thread_seconds() - tasks.seconds[place]


@contextmanager
def locked(sums: Traced, part: Traced) -> Iterator[None]:
    """Meanwhile no other thread is in the part of `Sums` that has this number."""
    emit, lock = emitter.get(), sums.locks + _LINE * (part % _LOCKS)
    for _ in span(_FOR_EVER):
        break_if(Value(emit.atomic_rmw("xchg", lock.ir, I32(1), "acquire")) == 0)
        for spins in span(1, _FOR_EVER):
            break_if(lock.reread(0) == 0)
            continue_if(spins % _SPINS != 0)
            call("sched_yield", I32)  # its holder may be waiting for a core
    yield
    emit.store_atomic(convert(0, I32), lock.ir, "release", 4)


class Sums(NamedTuple):
    """Numbers that several threads add to, each part within `locked`."""

    values: np.ndarray
    locks: np.ndarray


class SharedSums:
    """Zeros of a shape, for threads to add to. Its memory does not grow with their number."""

    def __init__(self, shape: tuple[int, ...], threads: int) -> None:
        self._shape, self._turns = shape, itertools.count()
        self._most = min(threads, 1 + SPARE_COPY_BYTES // max(8 * int(np.prod(shape)), 1))
        self._copies: dict[int, Sums] = {}

    def for_thread(self) -> Sums:
        return self._copy(next(self._turns) % self._most)

    def _copy(self, number: int) -> Sums:
        if number not in self._copies:
            values = aligned(int(np.prod(self._shape))).reshape(self._shape)
            self._copies.setdefault(number, Sums(values, aligned(_LOCKS * _LINE, np.int32)))
        return self._copies[number]

    def total(self, pool: Any) -> np.ndarray:
        """Once the threads are done. The pool's threads add the copies up."""
        first, *others = (self._copy(n).values.reshape(-1) for n in {0, *self._copies})

        def add_up(start: int) -> None:
            for other in others:
                first[start : start + _RUN] += other[start : start + _RUN]

        starts = range(0, len(first) * bool(others), _RUN)
        if len(first) * len(others) > 8 * _RUN:
            pool.map(add_up, starts)
        else:
            for start in starts:
                add_up(start)
        return first.reshape(self._shape)
