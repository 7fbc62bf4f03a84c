"""Where each stage runs, on a machine that may have a GPU."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from lsfock_gpu.errors import DeviceError, StageError
from lsfock_gpu.runtime.offload import LEAST_WORK, Offload, Stage
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.runtime.threads import ThreadPool, is_within_task
from lsfock_gpu.spelling import option

if TYPE_CHECKING:
    from lsfock_gpu.offload.accelerator import Accelerator
    from lsfock_gpu.offload.routes import Route

R = TypeVar("R")


def _is_shared(arguments: tuple) -> bool:
    """The CPU and the card cut a stage into other parts, so all ranks must take the same."""
    return isinstance(arguments[0], Member) and arguments[0].size > 1


class Dispatcher(Offload):
    """One that is forced takes the card for all that it can do, and waits for its kernels.

    Otherwise a stage stays on the CPU until its kernels are compiled. Then it runs once on both,
    whose results must agree, and the faster is remembered.
    """

    def __init__(
        self, find_card: Callable[[], Any], is_forced: bool, pool: ThreadPool, reporter: Reporter
    ) -> None:
        """The card is looked for only when there is enough work for it."""
        super().__init__()
        self._find_card, self._threads, self.reporter = find_card, pool.size, reporter
        self.may_fall_back, self._is_broken, self._failed = not is_forced, False, set[str]()
        self._crowded = set[str]()

    @cached_property
    def _accelerator(self) -> "Accelerator | None":
        if (card := self._find_card()) is None:
            return None
        from lsfock_gpu.offload.accelerator import Accelerator

        return Accelerator.of(card)

    def _choice(self, stage: Stage, arguments: tuple) -> "tuple[Route, bool] | None":
        """Its route and whether it is to be timed, or None for the CPU."""
        if self._is_broken or stage.name in self._failed or is_within_task():
            return None
        if self.may_fall_back and _is_shared(arguments):
            return None
        work = stage.work(*arguments)
        is_small = work < LEAST_WORK and (self.may_fall_back or stage.is_dense)
        if is_small or (accelerator := self._accelerator) is None:
            return None
        from lsfock_gpu.offload.routes import ROUTES

        route, faster = ROUTES[stage.name], None
        if (level := route.level(*arguments)) is None:
            return None
        if self.may_fall_back:
            faster = accelerator.experience.faster(stage.name, self._threads, work)
            if faster == "cpu" or not accelerator.is_compiled(route, level):
                return None
        accelerator.ensure_passed(route, level, self.reporter)
        return route, self.may_fall_back and faster is None

    def offers(self, stage: Stage, *arguments: Any) -> bool:
        try:
            return stage.name not in self._crowded and self._choice(stage, arguments) is not None
        except (DeviceError, MemoryError) as error:
            self._give_up(stage, error)
            return False

    def run(self, stage: Stage[..., R], *arguments: Any) -> R:
        try:
            if choice := self._choice(stage, arguments):
                return self._on_card(*choice, arguments)
        except (DeviceError, MemoryError) as error:
            if isinstance(error, MemoryError) and _is_shared(arguments):
                error = DeviceError(f'the GPU has too little memory for "{stage.name}"')
            self._give_up(stage, error)
        return super().run(stage, *arguments)

    def _on_card(self, route: "Route", is_timed: bool, arguments: tuple) -> Any:
        accelerator, name, device = self._accelerator, route.stage.name, "gpu"
        assert accelerator
        if is_timed:
            (result, seconds), device = accelerator.race(route, *arguments), "cpu"
            faster, work = min(seconds, key=seconds.__getitem__), route.stage.work(*arguments)
            accelerator.experience.learn(name, self._threads, work, faster)
        else:
            try:
                result = accelerator.run(route, *arguments)
            except MemoryError:  # other stages' tables may be in the way
                accelerator.card.forget()
                result = accelerator.run(route, *arguments)
        self.has_card = True
        self.record(name, device)
        return result

    def _give_up(self, stage: Stage, error: Exception) -> None:
        if isinstance(error, MemoryError):
            if self._accelerator:
                self._accelerator.card.forget()
            if stage.name not in self._crowded:
                self._crowded.add(stage.name)
                self.reporter.note(
                    f'The GPU has too little memory for "{stage.name}", so the CPU runs it.'
                )
        elif not self.may_fall_back:
            raise DeviceError(
                f"{error}. Run 'lsfock-gpu doctor', or use {option('device', 'cpu')}."
            ) from error
        else:
            self._failed.add(stage.name)
            self._is_broken = not isinstance(error, StageError)
            self.reporter.warn(f"{error}. Going on with the CPU.")
