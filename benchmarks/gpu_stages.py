"""The part of `gpu.py` that checks and times each stage on a real job, and tunes the launches."""

import time
from contextlib import suppress
from itertools import product
from typing import Any

from pyscf import gto

from lsfock_gpu import LsfockError, apply
from lsfock_gpu.offload.accelerator import Accelerator
from lsfock_gpu.offload.routes import ROUTES, all_levels
from lsfock_gpu.runtime.offload import Offload, Stage
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.threads import is_within_task
from lsfock_gpu.slabs.factory import make_slabs

_TUNED = "Coulomb", "exchange", "exchange forces"
_BLOCK_WARPS, _PROCESSOR_WARPS = (1, 2, 4), (32, 64, 256)


class _Calls(Offload):
    """Runs a job on the CPU, and keeps the arguments of each stage's largest call."""

    def __init__(self) -> None:
        super().__init__()
        self.largest: dict[str, tuple[float, tuple]] = {}

    def offers(self, stage: Stage, *arguments: Any) -> bool:
        return stage is make_slabs

    def run(self, stage: Stage, *arguments: Any) -> Any:
        work = stage.work(*arguments)
        if not is_within_task() and work > self.largest.get(stage.name, (0,))[0]:
            self.largest[stage.name] = work, arguments
        return super().run(stage, *arguments)


def self_tests(accelerator: Accelerator, momentum: int) -> dict[str, str]:
    """These compile every kernel that a basis up to this angular momentum needs."""
    outcomes = dict.fromkeys(ROUTES, "passed")
    for name, route in ROUTES.items():
        try:
            for level in all_levels(name, momentum):
                accelerator.check(route, level, Reporter())
        except (LsfockError, MemoryError) as error:
            outcomes[name] = f"failed: {error}"
    return outcomes


def calls_of_a_job(mol: gto.Mole) -> dict[str, tuple[float, tuple]]:
    """Anchored B3LYP with forces, and one step of response."""
    mf = apply(mol.RKS(xc="b3lyp"), device="cpu", anchor="on")
    mf._lsfock.registry.team.pool.offload = calls = _Calls()
    mf.run().Gradients().set(grid_response=True).kernel()
    mf.gen_response(hermi=1)(mf.make_rdm1()[None] / 100)
    return calls.largest


def tune(accelerator: Accelerator, calls: dict[str, tuple[float, tuple]]) -> dict[str, Any]:
    """The best launch sizes are remembered, for every later job on this card."""
    card, seconds = accelerator.card, {}
    chosen = [(ROUTES[name], *calls[name][1]) for name in _TUNED if name in calls]
    for sizes in (card.sizes, *map(card.sizes._make, product(_BLOCK_WARPS, _PROCESSOR_WARPS))):
        card.sizes, start = sizes, time.perf_counter()
        with suppress(MemoryError):
            for call in chosen:
                accelerator.run(*call)
            seconds[sizes] = time.perf_counter() - start  # the first, which warms up, comes again
    card.sizes = min(seconds, key=seconds.__getitem__)
    for name, value in card.sizes._asdict().items():
        accelerator.experience.set(value, "launch", name)
    tried = [sizes._asdict() | {"seconds": x} for sizes, x in seconds.items()]
    return {"best": card.sizes._asdict(), "tried": tried}


def races(accelerator: Accelerator, calls: dict[str, tuple[float, tuple]]) -> dict[str, Any]:
    """Each device's seconds, or how they disagree."""
    found: dict[str, Any] = {}
    for name, (work, arguments) in calls.items():
        try:
            found[name] = {"work": float(work)} | accelerator.race(ROUTES[name], *arguments)[1]
        except (LsfockError, MemoryError) as error:
            found[name] = {"error": str(error)}
    return found
