"""Run work on several threads so that an error or Ctrl-C stops them all."""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

T = TypeVar("T")
R = TypeVar("R")

_STRIP, _LEAST_ROWS = 128, 1000  # fewer rows do not repay the threads' start


class Stopped(Exception):
    """The work was called off."""


class ThreadPool:
    """Threads that live only while there is work. Kernels watch `stop` too."""

    def __init__(self, size: int) -> None:
        self.size, self.stop = size, np.zeros(1, np.int64)

    def check(self) -> None:
        if self.stop[0]:
            raise Stopped

    def run(self, work: Callable[[], R]) -> list[R]:
        """Call `work` once on each thread."""
        self.stop[0] = 0
        with ThreadPoolExecutor(self.size, "lsfock") as executor:
            try:
                futures = [executor.submit(work) for _ in range(self.size)]
                for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                    future.result()
            except BaseException:
                self.stop[0] = 1
                raise
        return [future.result() for future in futures]

    def share(self, count: int, size: int, work: Callable[[Iterator[range]], R]) -> list[R]:
        """Call `work` on each thread, with the runs of range(count) that the thread takes."""
        starts = iter(range(0, count, size))

        def runs() -> Iterator[range]:
            for start in starts:
                self.check()
                yield range(start, min(start + size, count))

        return self.run(lambda: work(runs()))

    def map(self, function: Callable[[T], R], items: Iterable[T]) -> list[R]:
        queue, lock, results = enumerate(items), threading.Lock(), {}

        def work() -> None:
            while True:
                with lock:
                    entry = next(queue, None)
                if entry is None:
                    return
                self.check()
                results[entry[0]] = function(entry[1])

        self.run(work)
        return [results[n] for n in range(len(results))]

    def in_strips(self, rows: int, work: Callable[[int, int], R]) -> list[R]:
        """Call `work(first, end)` for strips of a matrix's rows. They start at multiples of 32."""
        if rows < _LEAST_ROWS:
            return [work(0, rows)]
        return self.map(
            lambda first: work(first, min(first + _STRIP, rows)), range(0, rows, _STRIP)
        )
