"""Find out whether a GPU can be used, in an order in which nothing can hang."""

import ctypes
import math
import warnings
from functools import cache
from importlib import import_module
from typing import Any, NamedTuple

from lsfock_gpu.cpu.device import Cpu, Device
from lsfock_gpu.errors import LsfockError
from lsfock_gpu.fock.failover import Failover
from lsfock_gpu.offload.dispatch import Dispatcher
from lsfock_gpu.options import Options
from lsfock_gpu.runtime.offload import LEAST_WORK
from lsfock_gpu.runtime.ranks import Ranks
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.team import Team
from lsfock_gpu.slabs.factory import SlabFactory
from lsfock_gpu.spelling import option

_INSTALL = "In the checkout, run pip install '.[cuda13]', or '.[cuda12]' for a driver before 580."
_LEAST_CAPABILITY = 7, 5


class Finding(NamedTuple):
    """The outcome of looking for a GPU. Without a `card`, `reason` says what is missing."""

    reason: str
    remedy: str = ""
    card: Any = None
    name: str | None = None
    driver: str | None = None
    cards: int = 0
    self_test: str = "not run"


def _brief(error: BaseException) -> str:
    return (str(error).strip() or type(error).__name__).splitlines()[0][:200]


def _load(module: str) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return import_module(module)


def _has_driver() -> bool:
    try:
        ctypes.CDLL("libcuda.so.1")
    except OSError:
        return False
    return True


@cache
def find_gpu(local_rank: int, remembered: bool = True) -> Finding:
    """With `remembered`, an earlier pass of the self-test counts."""
    if not _has_driver():
        return Finding(
            "no NVIDIA driver is installed", f"With an NVIDIA card, install its driver. {_INSTALL}"
        )
    # The libraries fail in many ways, and none of them may end the run.
    try:
        runtime = _load("cupy").cuda.runtime
    except Exception as error:
        return Finding(f"CuPy cannot be loaded ({_brief(error)})", _INSTALL)
    try:
        if not (cards := runtime.getDeviceCount()):
            raise RuntimeError("there is none")
        version, properties = (
            runtime.driverGetVersion(),
            runtime.getDeviceProperties(local_rank % cards),
        )
    except Exception as error:
        remedy = "Check nvidia-smi and CUDA_VISIBLE_DEVICES, and that the extra fits the driver."
        return Finding(f"no CUDA device can be opened ({_brief(error)})", remedy)
    name = properties["name"].decode()
    found = Finding(
        "", name=name, driver=f"CUDA {version // 1000}.{version % 1000 // 10}", cards=cards
    )
    if (properties["major"], properties["minor"]) < _LEAST_CAPABILITY:
        return found._replace(
            reason=f"the {name} is too old", remedy="Use a card of compute capability 7.5 or more."
        )
    try:  # only now: without a device, kvikio can spin for ever
        card = _load("lsfock_gpu.gpu.driver").Card(local_rank % cards)
        _load("lsfock_gpu.gpu.self_test").ensure_passed(
            card, [name, version, str(properties.get("uuid"))], remembered
        )
    except Exception as error:
        return found._replace(
            reason=f"the {name} failed its self-test ({_brief(error)})",
            remedy="Check that the card has free memory, and update the driver and the CUDA extra.",
            self_test="failed",
        )
    return found._replace(reason=f"the {name} passed its self-test", card=card, self_test="passed")


def choose_gpu(
    options: Options, ranks: Ranks, reporter: Reporter, work: float = math.inf
) -> Finding | None:
    """Decided before any work, so that `gpu` fails at once where there is none."""
    if options.device == "cpu":
        return None
    if options.device == "auto" and work < LEAST_WORK and _has_driver():
        reporter.note("Using the CPU: this job would be done before a GPU has started.")
        return None
    found = find_gpu(ranks.local_rank)
    if found.card is not None:
        return found
    if options.device == "gpu":
        raise LsfockError(
            f"no GPU can be used: {found.reason}. {found.remedy} Or use {option('device', 'cpu')}."
        )
    say = reporter.warn if found.self_test == "failed" else reporter.note
    say(f"Using the CPU: {found.reason}.")
    return None


def offload_stages(team: Team, options: Options, reporter: Reporter) -> None:
    """Let a GPU take the stages that run on this team's threads, if the options allow one."""
    if options.device == "gpu" or (options.device == "auto" and _has_driver()):
        ranks, pool = team.ranks, team.pool

        def find_card() -> Any:
            if (
                found := find_gpu(ranks.local_rank)
            ).self_test == "failed" or options.device == "gpu":
                choose_gpu(
                    options, ranks, pool.offload.reporter
                )  # which says why, if there is none
            return found.card

        pool.offload = Dispatcher(find_card, options.device == "gpu", pool, reporter)


def _is_faster(
    card: Any, factory: SlabFactory, numbers: list[int], options: Options, sharing: int
) -> bool:
    from lsfock_gpu.gpu.device import STORE_SHARE
    from lsfock_gpu.offload.accelerator import Accelerator
    from lsfock_gpu.offload.contraction import card_contracts_sooner

    with card.current():
        room = int(STORE_SHARE * card.free_bytes() / sharing)
    room = room if options.gpu_cache is None else min(room, options.gpu_cache)
    return card_contracts_sooner(card, Accelerator.of(card).experience, factory, numbers, room)


def open_device(
    found: Finding | None,
    factory: SlabFactory,
    numbers: list[int],
    memory: int,
    options: Options,
    ranks: Ranks,
    reporter: Reporter,
) -> Device:
    """For the slabs with these numbers. `memory` is what the host has for stacks of densities."""
    cpu = Cpu(factory, memory)
    if found is None:
        return cpu
    from lsfock_gpu.gpu.device import Gpu

    sharing = len(range(ranks.local_rank % found.cards, ranks.local_size, found.cards))
    try:
        if options.device == "auto" and not _is_faster(
            found.card, factory, numbers, options, sharing
        ):
            reporter.note(
                f"The CPU contracts the store, since it does so sooner than the {found.name}."
            )
            return cpu
        gpu = Gpu(found.card, factory, numbers, options.gpu_cache, cpu.most_densities(), sharing)
    except (LsfockError, MemoryError) as error:
        if options.device == "gpu":
            raise
        reporter.warn(f"Using the CPU: {error}")
        return cpu
    reporter.note(f"Using the GPU: {found.reason}.")
    return Failover(gpu, found.card, cpu if options.device == "auto" else None, reporter)
