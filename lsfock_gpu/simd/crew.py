"""One call of a kernel on many threads, none of which needs Python's lock.

Idle threads sleep in `help_until_called`. The caller posts its kernel and some tickets on their
board. Each thread that takes a ticket wakes two more, and the caller waits for all that took one.
"""

import ctypes
import time
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from lsfock_gpu.simd.control import FOR_EVER, NULL, Cell, break_if, span, when
from lsfock_gpu.simd.values import I32, I64, Pointer, Traced, Value, call, convert, emitter, maximum

WORKER = ir.FunctionType(I64, [NULL.type, I64])  # from the arguments' address and a thread's seat
# The board's fields. BUSY counts the threads' nanoseconds in kernels, and JOINED the threads.
_WORKER, _ARGUMENTS, _HELPERS, _TICKETS, _RESULT, BUSY, JOINED = range(7)
_WAKE, _DONE, _FIELDS = 16, 32, 48  # two semaphores

_libc = ctypes.PyDLL(None)


class Crew(NamedTuple):
    """Among a kernel's arguments, this has so many more threads run it, and sums their results."""

    board: np.ndarray
    helpers: int


ALONE = Crew(np.zeros(_FIELDS, np.int64), 0)


def new_board() -> np.ndarray:
    board = np.zeros(_FIELDS, np.int64)
    for field in (_WAKE, _DONE):
        _libc.sem_init(ctypes.c_void_p(board[field:].ctypes.data), 0, 0)
    return board


def call_back(board: np.ndarray, count: int) -> None:
    """Have so many threads return from `help_until_called`."""
    semaphore = ctypes.c_void_p(board[_WAKE:].ctypes.data)
    for _ in range(count):
        _libc.sem_post(semaphore)


def thread_nanoseconds() -> Traced:
    now = Pointer.local(np.int64, 2)
    call("clock_gettime", I32, I32(time.CLOCK_THREAD_CPUTIME_ID), now.ir)
    return now[0] * 10**9 + now[1]


def _atomic(operation: str, place: Pointer, value: Traced) -> Value:
    return Value(emitter.get().atomic_rmw(operation, place.ir, convert(value, I64), "seq_cst"))


def _wait(semaphore: Pointer) -> None:
    for _ in span(FOR_EVER):  # a signal interrupts it
        break_if(call("sem_wait", I32, semaphore.ir) == 0)


def _wake_two(board: Pointer, seat: Traced, helpers: Traced) -> None:
    for other in span(2 * seat + 1, 2 * seat + 3):
        with when(other <= helpers):
            call("sem_post", I32, (board + _WAKE).ir)


def _count_time(board: Pointer, start: Traced) -> None:
    _atomic("add", board + BUSY, thread_nanoseconds() - start)
    _atomic("add", board + JOINED, 1)


def help_until_called(board: Pointer) -> None:
    """Traced. It may also return uncalled, if it woke for a ticket that was withdrawn."""
    emit = emitter.get()
    for _ in span(FOR_EVER):
        start = thread_nanoseconds()
        _wait(board + _WAKE)
        break_if((left := _atomic("sub", board + _TICKETS, 1)) <= 0)
        _wake_two(board, seat := board[_HELPERS] - left + 1, board[_HELPERS])
        worker = emit.inttoptr(board[_WORKER].ir, WORKER.as_pointer())
        result = emit.call(worker, [emit.inttoptr(board[_ARGUMENTS].ir, NULL.type), seat.ir])
        _atomic("add", board + _RESULT, maximum(Value(result), 0))
        _count_time(board, start)
        call("sem_post", I32, (board + _DONE).ir)


def lead(crew: Traced, worker: ir.Function, arguments: ir.Value) -> Traced:
    """Traced: the sum of the threads' results. A helper that gets no memory takes no task."""
    emit, board, start = emitter.get(), crew.board, Cell(0)
    with when(crew.helpers > 0):
        board[_WORKER] = Value(emit.ptrtoint(worker, I64))
        board[_ARGUMENTS] = Value(emit.ptrtoint(arguments, I64))
        board[_HELPERS], board[_RESULT], start.value = crew.helpers, 0, thread_nanoseconds()
        _atomic("xchg", board + _TICKETS, crew.helpers)
        _wake_two(board, 0, crew.helpers)
    result = Cell(Value(emit.call(worker, [arguments, I64(0)])))
    with when(crew.helpers > 0):
        for _ in span(crew.helpers - maximum(_atomic("xchg", board + _TICKETS, 0), 0)):
            _wait(board + _DONE)
        _count_time(board, start.value)
        with when(result.value >= 0):
            result.value += board[_RESULT]
    return result.value
