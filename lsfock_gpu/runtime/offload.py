"""Stages: the functions that a GPU may run in the CPU's place.

Each returns its result and changes nothing else, so it can be run on either, or on both.
"""

from collections.abc import Callable
from functools import update_wrapper
from typing import Any, Generic, ParamSpec, TypeVar

from lsfock_gpu.runtime.reporting import Reporter

P = ParamSpec("P")
R = TypeVar("R")

LEAST_WORK = 1e8  # multiplications; fewer take no longer than their launches and copies


class Offload:
    """Decides where each stage runs, and keeps the record. This one knows only the CPU."""

    has_card = False  # that has run a stage
    may_fall_back = True  # to the CPU, if that fails

    def __init__(self) -> None:
        self.reporter = Reporter()
        self._devices: dict[str, set[str]] = {}

    def offers(self, stage: "Stage", *arguments: Any) -> bool:
        """Whether `run` would try a GPU."""
        return False

    def run(self, stage: "Stage[..., R]", *arguments: Any) -> R:
        self.record(stage.name, "cpu")
        return stage.on_cpu(*arguments)

    def record(self, name: str, device: str) -> None:
        self._devices.setdefault(name, set()).add(device)

    @property
    def places(self) -> dict[str, str]:
        """Of each stage that has run: "cpu", "gpu" or "both"."""
        return {k: "both" if len(x) > 1 else min(x) for k, x in list(self._devices.items())}


class Stage(Generic[P, R]):
    """Its first argument is a thread pool, or has one. That pool's `offload` runs it."""

    def __init__(
        self, name: str, on_cpu: Callable[P, R], work: Callable[..., float], is_dense: bool
    ) -> None:
        self.name, self.on_cpu, self.work, self.is_dense = name, on_cpu, work, is_dense
        update_wrapper(self, on_cpu)

    def __call__(self, *arguments: P.args, **_: P.kwargs) -> R:
        return _offload_of(arguments[0]).run(self, *arguments)

    def is_offered(self, *arguments: P.args, **_: P.kwargs) -> bool:
        return _offload_of(arguments[0]).offers(self, *arguments)


def _offload_of(holder: Any) -> Offload:
    return getattr(holder, "pool", holder).offload


def stage(
    name: str, work: Callable[..., float], is_dense: bool = False
) -> Callable[[Callable[P, R]], Stage[P, R]]:
    """`work` takes the same arguments, and roughly counts the multiplications.

    Small dense algebra stays on the CPU even where the GPU is asked for.
    """
    return lambda function: Stage(name, function, work, is_dense)
