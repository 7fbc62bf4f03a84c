"""What threads share in traced code: a queue of tasks, and sums behind locks."""

import itertools
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.simd.control import FOR_EVER, break_if, continue_if, span, when
from lsfock_gpu.simd.crew import thread_nanoseconds
from lsfock_gpu.simd.jit import aligned, kernel
from lsfock_gpu.simd.private import Copies
from lsfock_gpu.simd.values import I32, I64, Traced, Value, call, convert, emitter, minimum

SPARE_COPY_BYTES = 48 << 20  # for more copies of small sums, which spare threads the waiting
_LOCKS, _LINE = 1024, 16  # each has a cache line to itself
_RUN = 1 << 14  # numbers that one task adds up
_SPINS = 2048
_PER_COPY = 4  # threads, once there are many


def _thread_seconds() -> Traced:
    return thread_nanoseconds().to(np.float64) * 1e-9


def is_stopped(tasks: Traced) -> Traced:
    return tasks.stop.reread(0) != 0


def taken(tasks: Traced) -> Iterator[Traced]:
    """The numbers that this thread takes of the pool's `Tasks`, until none is left."""
    for _ in span(FOR_EVER):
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
    for _ in span(FOR_EVER):
        break_if(Value(emit.atomic_rmw("xchg", lock.ir, I32(1), "acquire")) == 0)
        for spins in span(1, FOR_EVER):
            break_if(lock.reread(0) == 0)
            continue_if(spins % _SPINS != 0)
            call("sched_yield", I32)  # its holder may be waiting for a core
    yield
    emit.store_atomic(convert(0, I32), lock.ir, "release", 4)


class Sums(NamedTuple):
    """Numbers that several threads add to, each part within `locked`."""

    values: Copies
    locks: Copies


@kernel
def _add_copies(tasks: Traced, values: Traced, copies: Traced, size: Traced, total: Traced) -> None:
    """total[n] += sum over the copies of values[copy, n]."""
    for task in taken(tasks):
        start, end = task * _RUN, minimum((task + 1) * _RUN, size)
        whole = end - (end - start) % 8
        for copy in span(copies):
            for n in span(start, whole, 8):
                total.accumulate(n, values.load(copy * size + n, 8))
            for n in span(whole, end):
                total[n] += values[copy * size + n]


class SharedSums:
    """Zeros of a shape, for threads to add to. Its memory does not grow with their number."""

    def __init__(self, shape: tuple[int, ...], threads: int) -> None:
        self._shape, self._turns, size = shape, itertools.count(), int(np.prod(shape))
        wanted = min(threads, max(_PER_COPY, threads // _PER_COPY))
        copies = min(wanted, 1 + SPARE_COPY_BYTES // max(8 * size, 1))
        self._values = aligned(copies * size).reshape(copies, size)
        self._locks = aligned(copies * _LOCKS * _LINE, np.int32).reshape(copies, -1)

    def for_kernel(self) -> Sums:
        turn = next(self._turns)
        return Sums(Copies.of(self._values, turn), Copies.of(self._locks, turn))

    def total(self, pool: Any) -> np.ndarray:
        """Once the threads are done. The pool's threads add the copies up."""
        copies, size = self._values.shape
        if copies == 1:
            return self._values.reshape(self._shape)
        given, total = (self._values, copies, size), aligned(size)
        pool.launch(-(-size // _RUN), lambda tasks: _add_copies(tasks, *given, total))
        return total.reshape(self._shape)
