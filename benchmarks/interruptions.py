"""The part of `faults.py` that kills a search, a scan and a path, and repeats their commands."""

import json
import multiprocessing
import os
import random
import shutil
import sys
import time
from pathlib import Path

from lsfock_gpu.cli.main import main as lsfock
from lsfock_gpu.store.arrays import read_arrays

SOUND = "the uninterrupted result, and no more than one step or Hessian again"
_PEROXIDE = "H 0.9 0.9 0.3\nO 0 0.72 0\nO 0 -0.72 0\nH -0.4 -0.9 0.85\n"
JOBS = {
    "search": (_PEROXIDE, "--frequencies --hessian h.json --store store"),
    "scan": (_PEROXIDE, "--scan dihedral,1,2,3,4=180:90:3"),
    "path": ("C 0 0 0\nN 0 0 1.15\nH 1.3 0 0.2\n", "--irc --hessian h.json"),
}
_COMMON = "optimize in.xyz --basis sto-3g --output out.xyz --trajectory all.xyz --json --threads 1"


def _counted(owner: object, name: str) -> None:
    """Each call leaves a mark as it begins, so a call that is killed counts too."""
    real = getattr(owner, name)

    def marked(*given: object, **named: object) -> object:
        with open("../work", "a") as file:
            file.write(".")
        return real(*given, **named)

    setattr(owner, name, marked)


def _child(words: list[str], folder: Path) -> None:
    from lsfock_gpu.jobs import calculation

    os.chdir(folder)
    _counted(calculation, "gradient")
    _counted(calculation.hessian, "analytic_hessian")
    sys.argv = ["lsfock-gpu", *words]
    sys.stdout, sys.stderr = (open(f"../{name}", "w") for name in ("out", "err"))  # noqa: SIM115
    sys.exit(lsfock())


class Interruptions:
    def __init__(self, folder: Path, job: str, seed: int) -> None:
        self._folder, self._job, self._random = folder, job, random.Random(f"{job} {seed}")
        self._begin()
        start = time.perf_counter()
        assert self._run() == 0
        self._seconds, self._energies = time.perf_counter() - start, self._found()[0]

    def _begin(self) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)
        (self._folder / "job").mkdir(parents=True)
        (self._folder / "job/in.xyz").write_text(JOBS[self._job][0])

    def _run(self, seconds: float = 120) -> int | None:
        words = f"{_COMMON} {JOBS[self._job][1]}".split()
        context = multiprocessing.get_context("fork")
        process = context.Process(target=_child, args=(words, self._folder / "job"))
        process.start()
        process.join(seconds)
        process.kill()
        process.join()
        return process.exitcode

    def _found(self) -> tuple[dict[str, list[float]], int]:
        """The energies in the report and in each file, and the gradients and Hessians begun."""
        report = json.loads((self._folder / "out").read_text())
        parts = [report, *report.get("scan", ()), *report.get("irc", {}).values()]
        energies = {"report": [x["energy"] for x in parts]}
        for path in sorted(self._folder.glob("job/*.xyz")):
            titles = path.read_text().split("energy_hartree=")[1:]
            energies[path.name] = [float(title.split()[0]) for title in titles]
        return energies, len((self._folder / "work").read_text())

    def kill(self) -> tuple[str, str]:
        status: int | None = 0
        while status == 0:  # the run ended first
            self._begin()
            status = self._run(self._seconds * self._random.random())
        return f"kill -9 in a {self._job}", self._outcome()

    def _outcome(self) -> str:
        if self._run() != 0:
            return f"crash or hang: {(self._folder / 'err').read_text()[-300:]!r}"
        energies, work = self._found()
        # Between its stationary points a path follows the SCF's noise, and may take other steps.
        for name in (energies.keys() | self._energies.keys()) - {"all.xyz", "out-path.xyz"}:
            ours, whole = energies.get(name, []), self._energies.get(name, [])
            pairs = zip(ours, whole, strict=False)
            if len(ours) != len(whole) or any(abs(x - y) > 1e-7 for x, y in pairs):
                return f"other energies in {name}"
        return SOUND if (again := work - self._distinct()) <= 1 else f"{again} steps again"

    def _distinct(self) -> int:
        """The steps that the trajectory shows, and the Hessians that the journal holds."""
        job = self._folder / "job"
        hessians = [*job.glob("*.journal/*-rough-*"), *job.glob("*.journal/*-hessian-*")]
        places = {
            x.name.split("-")[1] + str(read_arrays(x)["positions"].round(4)) for x in hessians
        }
        return len(set((job / "all.xyz").read_text().split("energy_hartree=")[1:])) + len(places)
