"""The store's size, streaming within little memory, the cost of checksums, and screening by dD."""

import argparse
import statistics
import tempfile
from concurrent.futures import ThreadPoolExecutor

from common import command, molecule, seconds, table

Row = tuple[str, str]
_STREAMED = "--cache", 0, "--anchor", "off"  # with no cache, the default would anchor


def figure(name: str, value: float) -> Row:
    return name, f"{value:.3g}"


def bytes_each(result: dict) -> float:
    return result["store"]["bytes"] / result["store"]["nonzero"]


def stage_seconds(name: str, store: str) -> dict[str, float]:
    import numpy as np

    from lsfock_gpu import FockBuilder
    from lsfock_gpu.cpu.device import Cpu
    from lsfock_gpu.fock.stages import Stages
    from lsfock_gpu.store.checks import checksum

    mol = molecule(name, "6-31g")
    with FockBuilder(mol, store=store, cache=0, device="cpu") as builder:
        stages = Stages(builder._stored.tiers, np.ones((mol.nao, mol.nao)))
        cached, on_disk = (stages.view(stages.sample(), True, cache) for cache in (1 << 40, 0))
        cached.load_caches()
        read, contract = stages.reading(), stages.building(cached, Cpu(cached.factory, 0))
        images = [slab.image for slab in cached.cached.values()]

        def side_by_side() -> float:
            """Neither waits for the other, so no pipeline can beat this on the machine."""
            with ThreadPoolExecutor(2) as pool:
                return max(pool.map(lambda stage: stage(), (read, contract)))

        timers = {
            "reading alone": read,
            "contracting alone": contract,
            "both side by side, unconnected": side_by_side,
            "checksums alone": lambda: seconds(lambda: cached.factory.pool.map(checksum, images)),
            "streamed build": stages.building(on_disk, Cpu(on_disk.factory, 0)),
        }
        rounds = [{name: timer() for name, timer in timers.items()} for _ in range(7)]
    return {name: statistics.median(times[name] for times in rounds) for name in timers}


def screening_rows() -> list[Row]:
    job = "run", "ala-strand:8", *_STREAMED, "--device", "cpu"
    change, total = command(*job), command(*job, "--algorithm", "total")
    builds, store = change["fock_builds"], change["store"]
    used = min(build["integrals_used"] for build in builds) / store["nonzero"]
    read = min(build["bytes_read"] for build in builds) / store["bytes"]
    return [
        figure("ala-strand:8, leanest build: share of integrals", used),
        figure("ala-strand:8, leanest build: share of bytes", read),
        figure("ala-strand:8, cycles with dD", change["cycles"]),
        ("ala-strand:8, cycles with D", str(total["cycles"])),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("small", nargs="?", default="ala:4")
    parser.add_argument("large", nargs="?", default="ala:10")
    arguments, rows = parser.parse_args(), []
    for threshold in (1e-10, 1e-8):
        with tempfile.TemporaryDirectory() as store:
            result = command("run", arguments.small, "--threshold", threshold, "--store", store)
        rows.append(figure(f"Ala4 at {threshold:g}: bytes an integral", bytes_each(result)))
    with tempfile.TemporaryDirectory() as store:
        result = command("run", arguments.large, "--store", store, *_STREAMED, "--device", "cpu")
        screening = screening_rows()  # while this process is small: a child starts at its size
        times = stage_seconds(arguments.large, store)
    guess = command("estimate", arguments.large, *_STREAMED)
    streamed, slower = times["streamed build"], max(list(times.values())[:2])
    miss = abs(guess["store_bytes"] / result["store"]["bytes"] - 1)
    rows += [
        figure("Ala10: bytes an integral", bytes_each(result)),
        ("Ala10: store (GB)", f"{result['store']['bytes'] / 1e9:.2f}"),
        ("Ala10 with --cache 0: whole command (s)", f"{result['wall']:.0f}"),
        figure("Ala10 with --cache 0: peak memory (GiB)", result["peak"] / 2**30),
        *((f"Ala10: {name} (s)", f"{time:.2f}") for name, time in times.items()),
        figure("streamed, over the slower of the two alone", streamed / slower),
        figure("checksums, over a streamed build", times["checksums alone"] / streamed),
        figure("estimate: relative error of the size", miss),
        ("estimate: predicted whole command (s)", f"{guess['seconds']['total']:.0f}"),
        ("estimate: its own time (s)", f"{guess['wall']:.1f}"),
    ]
    table("Size and streaming", ("figure", "measured"), rows + screening)


if __name__ == "__main__":
    main()
