"""A seeded campaign of kills and corruptions. Exits with 1 on a wrong energy, crash or hang."""

import argparse
import json
import multiprocessing
import os
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

# Each run is a fork of this process, which spares the imports; OpenMP's threads would not survive.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

from common import molecule, table
from interruptions import JOBS, SOUND, Interruptions

from lsfock_gpu.cli.main import main as lsfock

_MOLECULE, _HANG_SECONDS = "water:4", 120
_SOUND = "right energy", "refused as a newer format", SOUND


def _child(words: list[str], folder: Path) -> None:
    sys.argv = ["lsfock-gpu", *words, "--json"]
    sys.stdout, sys.stderr = (open(folder / name, "w") for name in ("out", "err"))  # noqa: SIM115
    sys.exit(lsfock())


class Campaign:
    def __init__(self, folder: Path, seed: int) -> None:
        from lsfock_gpu import FockBuilder

        self._folder, self._store, self._random = folder, folder / "store", random.Random(seed)
        mol = molecule(_MOLECULE, "6-31g")
        mf = mol.RHF().run(conv_tol=1e-11)
        self._exact = mf.e_tot
        for _ in range(2):  # loads every kernel before the forks
            with FockBuilder(mol, store=self._store, device="cpu") as builder:
                builder.jk(mf.make_rdm1())
        shutil.rmtree(self._store)
        start = time.perf_counter()
        assert self._outcome() == "right energy"
        self._seconds = time.perf_counter() - start
        self._finish(self._start(*self._job(), "--max-cycles", "3"))  # leaves a density too
        self._whole = shutil.copytree(self._store, folder / "whole")

    def _job(self) -> list[str]:
        cache = self._random.choice(["0", "300kB", "1GB"])
        return ["run", _MOLECULE, "--store", str(self._store), "--cache", cache, "--device", "cpu"]

    def _start(self, *words: str) -> multiprocessing.Process:
        process = multiprocessing.get_context("fork").Process(
            target=_child, args=(words, self._folder)
        )
        process.start()
        return process

    def _finish(self, process: multiprocessing.Process) -> int | None:
        process.join(_HANG_SECONDS)
        status = process.exitcode
        process.kill()
        process.join()
        return status

    def _outcome(self) -> str:
        status = self._finish(self._start(*self._job()))
        output, messages = ((self._folder / name).read_text() for name in ("out", "err"))
        if status == 2 and "has format version" in messages:  # the flip hit that very digit
            return "refused as a newer format"
        if status != 0:
            return "hang" if status is None else f"crash: {messages[-300:]!r}"
        if abs(json.loads(output)["energy"] - self._exact) > 2e-8:
            return "wrong energy"
        mended = self._finish(self._start("store", "verify", str(self._store))) == 0
        return "right energy" if mended else "store left damaged"

    def kill(self) -> tuple[str, str]:
        status, log = 0, self._folder / "err"
        while status == 0:  # the run ended first
            shutil.rmtree(self._store, ignore_errors=True)
            log.write_text("")
            process = self._start(*self._job())
            time.sleep(self._seconds * self._random.random())
            process.kill()
            process.join()
            status = process.exitcode
        phase = "in the SCF" if "store: done" in log.read_text() else "before the store was whole"
        return f"kill -9 {phase}", self._outcome()

    def corrupt(self) -> tuple[str, str]:
        shutil.rmtree(self._store)
        shutil.copytree(self._whole, self._store)
        choose, below = self._random.choice, self._random.randrange
        place = choose(["slab data", "slab data", "slab header", "manifest, plan or density"])
        files = sorted(path for path in self._store.iterdir() if path.stat().st_size)
        path = choose([x for x in files if (x.suffix == ".slab") == place.startswith("slab")])
        data = bytearray(path.read_bytes())
        at = below(min(1700, len(data)) if place == "slab header" else len(data))
        fault = choose(["flip", "flip", "flip", "noise", "zeros", "cut", "grow", "swap", "remove"])
        if fault == "flip":
            data[at] ^= 1 << below(8)
        elif fault in ("noise", "zeros"):
            size = min(1 << below(13), len(data) - at)
            data[at : at + size] = self._random.randbytes(size) if fault == "noise" else bytes(size)
        elif fault == "swap":
            data = bytearray(choose([x for x in files if x != path]).read_bytes())
        else:
            data = data[:at] if fault == "cut" else data + bytes(1 + at)
        path.write_bytes(data)
        if fault == "remove":
            path.unlink()
        return f"damage to {place}", self._outcome()


def _load_kernels_of_searches() -> None:
    from lsfock_gpu import apply

    mf = apply(molecule("water:1", "sto-3g").RHF(), threads=1).run()
    mf.Gradients().kernel(), mf.Hessian().kernel()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=200)
    parser.add_argument("--corruptions", type=int, default=1000)
    parser.add_argument(
        "--interruptions", type=int, default=100, help="of searches, scans and paths"
    )
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    import lsfock_gpu.cli.commands.optimize
    import lsfock_gpu.cli.commands.store  # noqa: F401

    with tempfile.TemporaryDirectory() as folder:
        campaign = Campaign(Path(folder), arguments.seed)
        tally = Counter(campaign.kill() for _ in range(arguments.kills))
        tally.update(campaign.corrupt() for _ in range(arguments.corruptions))
        _load_kernels_of_searches()
        jobs = [Interruptions(Path(folder, job), job, arguments.seed) for job in JOBS]
        tally.update(jobs[n % len(jobs)].kill() for n in range(arguments.interruptions))
    rows = [(*key, count) for key, count in sorted(tally.items())]
    table(f"Faults, seed {arguments.seed}", ("fault", "the next run", "times"), rows)
    return int(any(outcome not in _SOUND for _, outcome in tally))


if __name__ == "__main__":
    sys.exit(main())
