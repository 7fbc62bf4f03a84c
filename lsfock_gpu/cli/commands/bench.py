"""`lsfock-gpu bench`: is reading faster than recomputing on this machine?"""

import math
import statistics
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

import numpy as np
from pyscf import gto, scf

from lsfock_gpu.cli import plots
from lsfock_gpu.cli.inputs import describe_molecule, molecule_of, options_of
from lsfock_gpu.cli.terminal import Terminal
from lsfock_gpu.cpu.device import Cpu
from lsfock_gpu.errors import LsfockError
from lsfock_gpu.fock.budget import memory_budget, store_place
from lsfock_gpu.fock.builder import FockBuilder
from lsfock_gpu.fock.choice import choose_gpu, find_gpu
from lsfock_gpu.fock.from_store import StoredIntegrals
from lsfock_gpu.fock.stages import Stages, Timer, timed
from lsfock_gpu.options import Options, check_range
from lsfock_gpu.runtime.ranks import Ranks
from lsfock_gpu.runtime.team import Team
from lsfock_gpu.runtime.units import size_text, time_text
from lsfock_gpu.slabs.factory import SlabFactory

_STAGE_SECONDS = 10  # a stage is not repeated past this
_SCF_BUILDS = 10
_LABELS = {
    "read": "reading the disk alone",
    "checks": "checksums and zstd alone",
    "memory": "J and K from memory",
    "disk": "J and K streamed from disk",
    "recompute": "J and K, recomputed by our engine",
    "libcint": "J and K, direct with libcint (PySCF)",
    "gpu_memory": "GPU: J and K from video memory",
    "gpu_host": "GPU: J and K from host memory",
    "gpu_disk": "GPU: J and K streamed from disk",
    "gpu_recompute": "GPU: J and K, recomputed on the CPU",
    "gpu_gpu4pyscf": "GPU: J and K, direct with GPU4PySCF",
}


def _density(mol: gto.Mole, stored: StoredIntegrals) -> np.ndarray:
    """After one SCF step: the guess itself is block-diagonal, which would flatter screening."""
    solver = scf.hf.RHF(mol)
    j, k = stored.jk(solver.get_init_guess(), 1, True, True)
    assert j is not None and k is not None
    overlap = solver.get_ovlp()
    orbitals = solver.eig(
        solver.get_hcore() + j - k / 2, overlap, x=solver.check_linear_dependency(overlap)
    )[1]
    filled = orbitals[:, : max(mol.nelec)]
    return 2 * filled @ filled.T


def _cpu_timers(stages: Stages, cache: int) -> Iterator[tuple[str, Timer]]:
    yield "read", stages.reading()
    cached = stages.view(stages.sample(cache), True, 2 * cache)
    cached.load_caches()
    yield "checks", stages.checking(cached)
    for name, tiers in (
        ("memory", cached),
        ("disk", stages.view(stages.sample(), True)),
        ("recompute", stages.view(stages.sample(), False)),
    ):
        yield name, stages.building(tiers, Cpu(tiers.factory, 0))


def _gpu_timers(stages: Stages, factory: SlabFactory, cache: int) -> Iterator[tuple[str, Timer]]:
    from lsfock_gpu.gpu.device import Gpu

    card = find_gpu(0).card
    with card.current():
        video = card.free_bytes() // 2
    for name, numbers, on_disk, in_host, in_video in (
        ("gpu_memory", stages.sample(video), True, 0, None),
        ("gpu_host", stages.sample(cache), True, 2 * cache, 0),
        ("gpu_disk", stages.sample(), True, 0, 0),
        ("gpu_recompute", stages.sample(), False, 0, 0),
    ):
        gpu = Gpu(card, factory, numbers, in_video, 1, 1)
        tiers = stages.view(numbers, on_disk, in_host, gpu.video)
        yield name, stages.building(tiers, gpu)
        gpu.close()
        tiers.clear_cache()


def _timers(
    mol: gto.Mole, stored: StoredIntegrals, options: Options, gpu: bool, terminal: Terminal
) -> Iterator[tuple[str, Timer]]:
    dm, cache = _density(mol, stored), memory_budget(mol.nao, options, Ranks(), terminal).cache // 2
    stages = Stages(stored.tiers, dm)
    yield from _cpu_timers(stages, cache)
    direct = scf.hf.SCF(mol)
    direct.direct_scf_tol = stored.threshold
    yield "libcint", lambda: timed(lambda: direct.get_jk(mol, dm))
    if gpu:
        yield from _gpu_timers(stages, stored.factory, cache)
    if gpu and find_spec("gpu4pyscf"):
        try:
            from lsfock_gpu.gpu.peer import direct_build

            (build := direct_build(mol, dm, stored.threshold))()
        except Exception as error:  # another project's failure should not cost our results
            terminal.warn(f"GPU4PySCF failed ({error}), and is left out.")
        else:
            yield "gpu_gpu4pyscf", lambda: timed(build)


def _verdict(seconds: dict[str, float], making: float, size: int) -> dict[str, Any]:
    computing = seconds.get("gpu_host", seconds["memory"] + seconds["checks"])
    streamed = seconds.get("gpu_disk", seconds["disk"])
    fresh = min(
        seconds[name]
        for name in ("recompute", "libcint", "gpu_recompute", "gpu_gpu4pyscf")
        if name in seconds
    )
    bottleneck = (
        "disk" if seconds["read"] > computing else "gpu" if "gpu_host" in seconds else "cpu"
    )
    builds = math.floor(making / (fresh - streamed)) + 1 if fresh > streamed else None
    saved = fresh - making / _SCF_BUILDS
    slowest_disk = size / saved if saved > computing else None
    words = [
        f"The {bottleneck if bottleneck == 'disk' else bottleneck.upper()} is the bottleneck of a "
        "streamed build: "
        f"the disk reads {size / seconds['read'] / 1e9:.2f} GB/s, and the contraction can take "
        f"{size / computing / 1e9:.2f} GB/s. "
        + (
            "A faster SSD or more --cache would pay."
            if bottleneck == "disk"
            else "A faster SSD would not pay."
        ),
        f"Streaming is {fresh / streamed:.1f} times as fast as the fastest way to recompute, "
        "so storing "
        f"pays from Fock build {builds} on (an SCF takes about {_SCF_BUILDS})."
        if builds
        else "Recomputing is faster than streaming here, so only --cache pays.",
        f"For such an SCF, storing stops paying on a disk slower than {size_text(slowest_disk)}/s."
        if slowest_disk
        else "For such an SCF, no disk is fast enough to pay.",
    ]
    return {
        "bottleneck": bottleneck,
        "break_even_builds": builds,
        "break_even_disk_rate": slowest_disk,
        "text": words,
    }


def _print(result: dict[str, Any], terminal: Terminal) -> None:
    store, predicted = result["store"], result["predicted_build_seconds"]
    terminal.say("")
    terminal.table(
        result["molecule"],
        ("stage", "integrals/s", "GB/s", "median", "spread", "runs"),
        (
            (
                x["label"],
                f"{result['rates'][name]:.2e}",
                f"{store['bytes'] / x['seconds'] / 1e9:.2f}",
                f"{x['seconds']:.3f} s",
                f"{(x['slowest'] - x['fastest']) / x['seconds']:.0%}" if x["repeats"] > 1 else "-",
                str(x["repeats"]),
            )
            for name, x in result["stages"].items()
        ),
    )
    terminal.say(
        f"The store has {store['nonzero']:,} integrals in {size_text(store['bytes'])}, "
        f"and took {time_text(store['seconds'])} to make in {store['folder']}."
    )
    terminal.say(
        f"A full build in a run should take {time_text(predicted['disk'])} from disk and "
        f"{time_text(predicted['memory'])} from the cache."
    )
    for sentence in result["verdict"]["text"]:
        terminal.say(sentence)


def main(arguments: Namespace, terminal: Terminal) -> int:
    check_range("repeats", arguments.repeats, 1, 1000, whole=True)
    plots.check(arguments.plot)
    options, mol = options_of(arguments), molecule_of(arguments, terminal)
    gpu = choose_gpu(options, Ranks(), terminal) is not None
    with FockBuilder(gto.M(atom="He", verbose=0), device="cpu", disk=0) as warm_up:
        warm_up.jk(np.eye(1))  # so that no stage pays for compiling
    stored = StoredIntegrals(
        mol,
        replace(options, cache=0, device="cpu", far_field="off"),
        Team(None, options.threads),
        terminal,
    )
    (part,), stages = stored.statistics, {}
    if stored.tiers.missing():
        raise LsfockError(
            f"the store does not fit in {store_place(options)}. Use a smaller molecule, "
            "or another --scratch."
        )
    for name, once in _timers(mol, stored, options, gpu, terminal):
        terminal.note(f"Timing: {_LABELS[name]}")
        times = [once()]
        while (
            len(times) < arguments.repeats
            and sum(times) + times[-1] < _STAGE_SECONDS * arguments.repeats / 5
        ):
            times.append(once())
        spread = {"fastest": min(times), "slowest": max(times), "repeats": len(times)}
        stages[name] = {"label": _LABELS[name], "seconds": statistics.median(times), **spread}
    stored.close()

    seconds: dict[str, Any] = {name: stage["seconds"] for name, stage in stages.items()}
    result = {
        "molecule": describe_molecule(mol),
        "basis_functions": int(mol.nao),
        "threads": part.threads,
        "store": {
            "nonzero": part.nonzero,
            "bytes": part.bytes,
            "seconds": part.store_seconds,
            "folder": str(store_place(options)),
        },
        "rates": {name: part.nonzero / time for name, time in seconds.items()},
        "stages": stages,
        "predicted_build_seconds": {
            "disk": seconds.get("gpu_disk", seconds["disk"]),
            "memory": seconds.get("gpu_memory", seconds["memory"]),
        },
        "verdict": _verdict(seconds, part.store_seconds, part.bytes),
    }
    if arguments.json:
        terminal.json(result)
    else:
        _print(result, terminal)
    if arguments.plot:
        plots.save(plots.bench_figure(result), arguments.plot)
    return 0
