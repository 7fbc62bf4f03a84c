"""Compile kernels on threads of their own. CuPy keeps them on the disk for later runs."""

import threading
from collections import deque
from collections.abc import Iterable
from concurrent.futures import Future
from typing import Any

from lsfock_gpu.offload.programs import Program
from lsfock_gpu.runtime import machine


class Compiler:
    """What is left when the program ends is dropped, so that it ends soon."""

    def __init__(self, card: Any) -> None:
        self._card, self._lock, self._threads = card, threading.Lock(), 0
        self._asked: dict[Program, Future[None]] = {}
        self._waiting = deque[Program]()

    def ask(self, programs: Iterable[Program], in_background: bool) -> list["Future[None]"]:
        """In the background, half of the cores are left to the job."""
        most = max(machine.usable_cores() // (1 + in_background), 1)
        with self._lock:
            for program in (programs := list(programs)):
                if program not in self._asked:
                    self._asked[program] = Future()
                    self._waiting.append(program)
            for _ in range(min(most - self._threads, len(self._waiting))):
                self._threads += 1
                threading.Thread(target=self._serve, name="lsfock-compile", daemon=False).start()
            return [self._asked[program] for program in programs]

    def _next(self) -> Program | None:
        with self._lock:
            if self._waiting and threading.main_thread().is_alive():
                return self._waiting.popleft()
            self._threads -= 1
            return None

    def _serve(self) -> None:
        while program := self._next():
            try:
                with self._card.current():
                    self._card.function(program)
                self._asked[program].set_result(None)
            except Exception as error:
                self._asked[program].set_exception(error)
