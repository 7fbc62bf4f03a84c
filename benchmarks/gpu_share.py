"""How much of a job's CPU time lies in stages that a GPU can take. Needs no card.

gpu_share.py MOLECULE [OPTIONS OF RUN...] [--json]

The job runs on one thread of the CPU. Imports count, and compiling does not if it has run before.
"""

import json
import os
import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import redirect_stdout
from typing import Any

from common import table

from lsfock_gpu.cli.main import main as lsfock
from lsfock_gpu.cpu.device import Cpu
from lsfock_gpu.fock.from_store import CONTRACTION
from lsfock_gpu.offload.routes import ROUTES
from lsfock_gpu.runtime.offload import LEAST_WORK, Offload, Stage
from lsfock_gpu.runtime.threads import is_within_task
from lsfock_gpu.slabs.factory import SlabFactory, make_slabs

_seconds = Counter[tuple[str, bool]]()  # by name, and whether a GPU can take it


def _time(owner: type, name: str, judge: Callable[..., tuple[str, bool] | None]) -> None:
    real = getattr(owner, name)

    def timed(*given: Any, **named: Any) -> Any:
        key, before, start = judge(*given), _seconds.total(), time.process_time()
        try:
            return real(*given, **named)
        finally:
            if key:  # less what was timed within it
                _seconds[key] += time.process_time() - start - (_seconds.total() - before)

    setattr(owner, name, timed)


def _of_stage(_: Offload, stage: Stage, *arguments: Any) -> tuple[str, bool] | None:
    if is_within_task():
        return None
    if stage.is_dense and stage.work(*arguments) < LEAST_WORK:
        return "small dense algebra", False
    can = ROUTES[stage.name].level(*arguments) is not None
    return stage.name + " beyond g shells" * (not can), can


def _of_slab(factory: SlabFactory, *_: Any) -> tuple[str, bool] | None:
    return (make_slabs.name, True) if ROUTES[make_slabs.name].level(factory) else None


def main(words: list[str]) -> None:
    _time(Offload, "run", _of_stage)
    _time(SlabFactory, "make", _of_slab)
    _time(Cpu, "contract", lambda *_: (CONTRACTION, True))
    sys.argv = ["lsfock-gpu", "run", *words, "--device", "cpu", "--threads", "1", "--json"]
    with open(os.devnull, "w") as unseen, redirect_stdout(unseen):
        if status := lsfock():
            sys.exit(status)
    whole = time.process_time()
    _seconds["start-up, set-up, libxc and the rest", False] = whole - _seconds.total()
    stages = {name: {"seconds": x, "on_device": can} for (name, can), x in _seconds.most_common()}
    share = sum(x for (_, can), x in _seconds.items() if can) / whole
    if "--json" in words:
        return print(json.dumps({"share": share, "stages": stages}))
    rows = [
        (name, f"{x['seconds']:.2f}", f"{x['seconds'] / whole:.1%}", "yes" * x["on_device"])
        for name, x in stages.items()
    ]
    title = f"{' '.join(words)}: {share:.1%} of {whole:.1f} s has a device path"
    table(title, ("stage", "seconds", "share", "on a GPU"), rows)


if __name__ == "__main__":
    main(sys.argv[1:]) if sys.argv[1:2] not in ([], ["-h"], ["--help"]) else print(__doc__)
