"""One pool of threads for a calculation. An error or Ctrl-C stops them all."""

import itertools
import os
import threading
import time
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple, TypeVar

import numpy as np

from lsfock_gpu.runtime.libraries import single_blas_thread
from lsfock_gpu.runtime.offload import Offload
from lsfock_gpu.simd.crew import ALONE, Crew, call_back, help_until_called, new_board
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.values import Traced

T = TypeVar("T")
R = TypeVar("R")

TASKS_PER_THREAD = 16  # so that the last task to end is a small part of a thread's share
_STRIP, _LEAST_ROWS = 64, 700  # fewer rows do not repay waking the threads
_NEVER = np.zeros(1, np.int64)
_hiring = threading.Lock()
os.register_at_fork(
    before=_hiring.acquire, after_in_parent=_hiring.release, after_in_child=_hiring.release
)
_own = threading.local()  # `stop`, on a pool's thread while it works


class Stopped(Exception):
    """The work was called off."""


class Tasks(NamedTuple):
    """Numbers that threads take in turn: in a kernel, by `simd.sharing.taken`."""

    number: int
    order: np.ndarray  # the dearest first
    begun: np.ndarray  # [1]: how many a kernel has taken
    stop: np.ndarray  # [1]
    timed: bool
    seconds: np.ndarray  # if timed, the CPU time of each place in `order`
    crew: Crew = ALONE


def new_tasks(costs: int | np.ndarray, timed: bool = False) -> Tasks:
    """`costs` may be the number of tasks instead, which then run in order."""
    order = np.argsort(-costs, kind="stable") if isinstance(costs, np.ndarray) else np.arange(costs)
    begun, stop = np.zeros((2, 16), np.int64)  # in cache lines of their own
    return Tasks(len(order), order, begun[:1], stop[:1], timed, np.zeros(len(order) * timed))


def stop_flag() -> np.ndarray:
    """For a kernel to watch: its one element is set when this thread's work is called off."""
    return getattr(_own, "stop", _NEVER)


def is_within_task() -> bool:
    return hasattr(_own, "stop")


def check_stop() -> None:
    if stop_flag()[0]:
        raise Stopped


@kernel
def _idle(board: Traced) -> None:
    """Join in the kernels that are launched, until the board calls this thread back to Python."""
    help_until_called(board)


def _next_job(jobs: SimpleQueue, board: np.ndarray) -> Any:
    while True:
        _idle(board)
        with suppress(Empty):
            return jobs.get_nowait()


def _serve(jobs: SimpleQueue, board: np.ndarray) -> None:
    while (job := _next_job(jobs, board)) is not None:
        work, stop, outcomes = job
        _own.stop = stop
        outcome: tuple[Any, BaseException | None]
        try:
            outcome = work(), None
        except BaseException as error:
            stop[0], outcome = 1, (None, error)
        del _own.stop, job, work  # or this thread could be the last to hold its own pool
        outcomes.put(outcome)
        del outcome, outcomes


def _dismiss(
    jobs: SimpleQueue, board: np.ndarray, threads: list[threading.Thread], process: int
) -> None:
    if process == os.getpid():
        for _ in threads:
            jobs.put(None)
        call_back(board, len(threads))
        for thread in threads if not is_within_task() else ():
            if thread is not threading.current_thread():
                thread.join()


def _results(outcomes: SimpleQueue, count: int, stop: np.ndarray) -> list[Any]:
    """No thread is still at the work when this returns or raises."""
    found: list[Any] = []
    try:
        while len(found) < count:
            found.append(outcomes.get())
    except BaseException:
        stop[0] = 1
        for _ in range(count - len(found)):
            outcomes.get()
        raise
    if errors := [error for _, error in found if error is not None]:
        raise min(errors, key=lambda error: isinstance(error, Stopped))
    if stop[0]:
        raise Stopped
    return [result for result, _ in found]


class ThreadPool:
    """Threads start when they are first needed, and end with the pool. Any thread may call it.

    The caller only waits, so that it hears Ctrl-C. A task's own calls run on its thread.
    """

    timed = False  # for benchmarks/scaling.py
    launched: tuple[int | np.ndarray, Tasks] | None = None  # the last, with its costs

    def __init__(self, size: int) -> None:
        self.size, self._process, self.offload = size, 0, Offload()

    def _hire(self, count: int) -> None:
        with _hiring:
            self._add_threads(count)

    def _add_threads(self, count: int) -> None:
        if self._process != os.getpid():  # a forked child has none of its parent's threads
            self._jobs: SimpleQueue = SimpleQueue()
            self._threads: list[threading.Thread] = []
            self.board, self._launching = new_board(), threading.Lock()
            call_back(self.board, 1)
            _idle(self.board)  # compiled here, where an error is heard
            parts = self._jobs, self.board, self._threads, os.getpid()
            weakref.finalize(self, _dismiss, *parts).atexit = False
            self._process = os.getpid()
        try:
            while len(self._threads) < count:
                thread = threading.Thread(
                    target=_serve, args=(self._jobs, self.board), name="lsfock", daemon=True
                )
                thread.start()
                self._threads.append(thread)
        except RuntimeError:  # the system allows no more: those that run take all the jobs
            if not self._threads:
                raise

    def _start(self, work: Callable[[], Any], count: int, stop: np.ndarray) -> SimpleQueue:
        outcomes = SimpleQueue[Any]()
        for _ in range(count):
            self._jobs.put((work, stop, outcomes))
            call_back(self.board, 1)
        return outcomes

    def launch(self, costs: int | np.ndarray, work: Callable[[Tasks], R]) -> R:
        """`work` makes one call of a kernel with these tasks, and all the threads join in it."""
        return self.drain(costs, work, once=True)[0]

    def drain(
        self, costs: int | np.ndarray, work: Callable[[Tasks], R], once: bool = False
    ) -> list[R]:
        """Call `work` on each thread that is needed, with the tasks that they all take from."""
        tasks = new_tasks(costs, self.timed)
        if self is UNPOOLED or is_within_task():
            results = [work(tasks._replace(stop=stop_flag()))]
            check_stop()
            return results
        count = max(1, min(self.size, tasks.number))
        if stops := getattr(_own, "stops", None):  # within `meanwhile`
            stops[1:] = [tasks.stop]
            tasks.stop[0] |= stops[0][0]
        self._hire(count)
        self.launched = costs, tasks
        if once:
            tasks, count = tasks._replace(crew=Crew(self.board, count - 1)), 1
        with self._launching if once else single_blas_thread():
            try:
                outcomes = self._start(partial(work, tasks), count, tasks.stop)
            except BaseException:
                tasks.stop[0] = 1
                raise
            return _results(outcomes, count, tasks.stop)

    def share(self, costs: int | np.ndarray, work: Callable[[Iterator[int]], R]) -> list[R]:
        """As `drain`, for Python: `work` gets the numbers of the tasks that its thread takes."""
        places = itertools.count()

        def each(tasks: Tasks) -> Iterator[int]:
            while (place := next(places)) < tasks.number:
                check_stop()
                start = time.thread_time() if tasks.timed else 0.0
                yield int(tasks.order[place])
                if tasks.timed:
                    tasks.seconds[place] = time.thread_time() - start

        return self.drain(costs, lambda tasks: work(each(tasks)))

    def map(
        self, function: Callable[[T], R], items: Iterable[T], costs: np.ndarray | None = None
    ) -> list[R]:
        listed = list(items)
        results: list[Any] = [None] * len(listed)

        def work(numbers: Iterator[int]) -> None:
            for n in numbers:
                results[n] = function(listed[n])

        if listed:
            self.share(len(listed) if costs is None else costs, work)
        return results

    @contextmanager
    def meanwhile(self, work: Callable[[], R]) -> Iterator[Callable[[], R]]:
        """Start `work`, which may use the pool, and yield a function that waits for its result.

        Leaving the block calls off what is left of it.
        """
        called_off: list[np.ndarray] = [np.zeros(1, np.int64)]

        def aside() -> R:
            _own.stops = called_off
            return work()

        with ThreadPoolExecutor(1, "lsfock-aside") as executor:
            try:
                yield executor.submit(aside).result
            finally:
                called_off[0][0] = called_off[-1][0] = 1

    def ahead(self, function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
        """The results in order, made a few at a time while the caller uses the last few."""
        step, stop = 2 * self.size, np.zeros(1, np.int64)
        waiting: list[SimpleQueue] = []
        self._hire(min(self.size, len(items)))

        def attempt(item: T) -> Future[R]:
            """An error waits for its turn, and stops no earlier item."""
            outcome = Future[R]()
            try:
                outcome.set_result(function(item))
            except Exception as error:
                outcome.set_exception(error)
            return outcome

        try:
            for n in range(len(items) + step):
                if n >= step:
                    yield _results(waiting.pop(0), 1, stop)[0].result()
                if n < len(items):
                    waiting.append(self._start(partial(attempt, items[n]), 1, stop))
        finally:
            stop[0] = 1
            for outcomes in waiting:
                outcomes.get()

    def in_strips(self, rows: int, work: Callable[[int, int], R]) -> list[R]:
        """Call `work(first, end)` for strips of a matrix's rows. They start at multiples of 32."""
        if rows < _LEAST_ROWS:
            return [work(0, rows)]
        firsts = range(0, rows, _STRIP)[::-1]  # the last rows of a triangle are the longest
        return self.map(lambda first: work(first, min(first + _STRIP, rows)), firsts)[::-1]


UNPOOLED = ThreadPool(1)  # for work so brief that its caller does it
