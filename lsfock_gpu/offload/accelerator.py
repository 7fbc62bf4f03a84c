"""A card with what this process knows of it: it compiles, checks, runs and times stages."""

import threading
import time
from typing import Any

import numpy as np

from lsfock_gpu.errors import DamageError, StageError
from lsfock_gpu.offload.compiling import Compiler
from lsfock_gpu.offload.experience import Experience
from lsfock_gpu.offload.routes import Level, Route
from lsfock_gpu.runtime.reporting import Reporter

_TASK = "Compiling the GPU's kernels"
# In a real job: how many terms as large as the cutoff may differ, and single precision's share.
_TERMS, _ROUNDING = 1e4, 3e-5


def difference(route: Route, found: Any, expected: Any, arguments: tuple) -> tuple[float, float]:
    """The largest, which is infinite if a number is not one; and the largest expected value."""
    try:
        ours, theirs = (route.comparable(x, *arguments) for x in (found, expected))
    except DamageError:
        return np.inf, 0.0
    worst = np.max([np.abs(x - y).max(initial=0) for x, y in zip(ours, theirs, strict=True)])
    return float(np.nan_to_num(worst, nan=np.inf)), max(np.abs(x).max(initial=0) for x in theirs)


class Accelerator:
    """Any thread may call it. One stage at a time has the card."""

    def __init__(self, card: Any) -> None:
        self.card, self._lock, self._compiler = card, threading.RLock(), Compiler(card)
        self.experience = Experience(card.record.with_suffix(".json"))
        tuned = (self.experience.get("launch", name) for name in card.sizes._fields)
        card.sizes = card.sizes._make(int(x or y) for x, y in zip(tuned, card.sizes, strict=True))

    @classmethod
    def of(cls, card: Any) -> "Accelerator":
        card.accelerator = card.accelerator or cls(card)
        return card.accelerator

    def run(self, route: Route, *arguments: Any) -> Any:
        from lsfock_gpu.gpu.work import Work

        with self._lock, self.card.current(), Work(self.card).scope() as work:
            return route.on_card(work, *arguments)

    def is_compiled(self, route: Route, level: Level) -> bool:
        """If not, that is begun."""
        if self.experience.get("passed", route.stage.name, *level):
            return True
        return all(x.done() for x in self._compiler.ask(route.programs(*level), True))

    def ensure_passed(self, route: Route, level: Level, reporter: Reporter) -> None:
        """Raises an error if the stage fails. A pass is remembered."""
        with self._lock:
            if not self.experience.get("passed", route.stage.name, *level):
                self.check(route, level, reporter)

    def check(self, route: Route, level: Level, reporter: Reporter) -> None:
        """The self-test, whatever is remembered."""
        if self.experience.get("passed", route.stage.name, *level):
            self.experience.set(0, "passed", route.stage.name, *level)
        compiled = self._compiler.ask(route.programs(*level), False)
        is_slow = not all(x.done() for x in compiled)
        for n, future in enumerate(compiled):
            if is_slow:
                reporter.progress(_TASK, n / len(compiled))
            future.exception()
        if is_slow:
            reporter.progress(_TASK, 1)
        for future in compiled:
            future.result()
        for arguments, allowed in route.samples(*level):
            found, expected = self.run(route, *arguments), route.stage.on_cpu(*arguments)
            if not (worst := difference(route, found, expected, arguments)[0]) <= allowed:
                raise StageError(
                    f'on the GPU, the stage "{route.stage.name}" fails its self-test by {worst:.1e}'
                )
        self.experience.set(1, "passed", route.stage.name, *level)

    def race(self, route: Route, *arguments: Any) -> tuple[Any, dict[str, float]]:
        """The CPU's result, and each device's seconds. Raises an error if they disagree."""
        with self._lock:
            self.run(route, *arguments)  # which loads its kernels
            self.card.forget()  # for the card to be timed with its copies
            start, found = time.perf_counter(), self.run(route, *arguments)
        middle, expected = time.perf_counter(), route.stage.on_cpu(*arguments)
        seconds = {"gpu": middle - start, "cpu": time.perf_counter() - middle}
        worst, size = difference(route, found, expected, arguments)
        if not worst <= _TERMS * route.cutoff(*arguments) + _ROUNDING * size:
            raise StageError(
                f'on the GPU, the stage "{route.stage.name}" differs from the CPU by {worst:.1e}'
            )
        return expected, seconds
