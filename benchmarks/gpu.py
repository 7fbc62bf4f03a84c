"""On a GPU: check each stage against the CPU, tune the launches, and time whole jobs.

All goes into one file. A part that would begin after `--minutes` is left out, and named.
"""

import argparse
import json
import platform
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import gpu_stages
import numpy as np
from common import command, molecule
from pyscf import gto

from lsfock_gpu import FockBuilder
from lsfock_gpu.cli.arguments import make_parser
from lsfock_gpu.cli.commands import bench
from lsfock_gpu.fock.choice import find_gpu
from lsfock_gpu.offload.accelerator import Accelerator
from lsfock_gpu.runtime.reporting import Reporter


class _Recorder(Reporter):
    def __init__(self) -> None:
        self.result: Any = None
        self.warnings: list[str] = []

    def json(self, result: Any) -> None:
        self.result = result

    def warn(self, message: str) -> None:
        self.warnings.append(message)


def agreement(name: str, scratch: Path) -> dict[str, float]:
    """Streamed from the disk and from video memory, against the CPU."""
    mol = molecule(name, "6-31g")
    dm = np.random.default_rng(0).uniform(-0.1, 0.1, (mol.nao, mol.nao))
    found = []
    with tempfile.TemporaryDirectory(dir=scratch) as store:
        for options in ({"device": "cpu"}, {"device": "gpu", "gpu_cache": 0}, {"device": "gpu"}):
            with FockBuilder(mol, store=store, cache=0, **options) as builder:
                found.append(np.array(builder.jk(dm, hermi=0)))
    return {"largest_difference": float(np.abs(found[1:] - found[0]).max())}


def rates(name: str, scratch: Path, repeats: int, recorder: _Recorder) -> Any:
    words = ["bench", name, "--repeats", str(repeats), "--scratch", str(scratch), "--json"]
    bench.main(make_parser().parse_args([*words, "--device", "gpu"]), recorder)  # type: ignore[arg-type]
    return recorder.result


def whole_job(name: str, method: str, basis: str) -> dict[str, Any]:
    """Whole commands with forces, after one that leaves nothing to compile."""
    words = "run", name, "--method", method, "--basis", basis, "--gradient", "--device"
    _, gpu, cpu = (command(*words, device) for device in ("gpu", "gpu", "cpu"))
    energy = abs(gpu["energy"] - cpu["energy"])
    force = float(np.abs(np.subtract(gpu["gradient"], cpu["gradient"])).max())
    found = {"gpu": gpu["wall"], "cpu": cpu["wall"], "energy_apart": energy, "force_apart": force}
    if energy > gpu["error_estimate"] + cpu["error_estimate"] or force > 2e-6:
        found["error"] = "the GPU's result is not the CPU's"
    return found | {"parts": gpu["seconds"], "stages": gpu["stages"]}


def gpu4pyscf_job(mol: gto.Mole, method: str) -> dict[str, float]:
    """Density-fitted, and on the same grid. Its start-up is not timed."""
    from gpu4pyscf.dft import RKS

    for _ in range(2):
        start, mf = time.perf_counter(), RKS(mol, xc=method).density_fit()
        energy = float(mf.kernel())
        mf.nuc_grad_method().kernel()
    return {"seconds": time.perf_counter() - start, "energy": energy}


def _parts(
    card: Any, name: str, bases: list[str], scratch: Path, repeats: int, recorder: _Recorder
) -> dict[str, Callable[[], Any]]:
    """The most needed first. Stages are checked and tuned in the last basis."""
    from lsfock_gpu.gpu import reading, self_test

    accelerator, mol = Accelerator.of(card), molecule(name, bases[-1])
    calls = cache(partial(gpu_stages.calls_of_a_job, mol))
    momentum = max(map(mol.bas_angular, range(mol.nbas)))
    parts: dict[str, Callable[[], Any]] = {
        "self_tests": partial(gpu_stages.self_tests, accelerator, int(momentum)),
        "agreement": partial(agreement, name, scratch),
        "tuning": lambda: gpu_stages.tune(accelerator, calls()),
        "stages": lambda: gpu_stages.races(accelerator, calls()),
    }
    for method, basis in [*(("b3lyp", x) for x in bases), ("pbe", bases[-1])] * bool(repeats > 1):
        parts[f"{method}/{basis}"] = partial(whole_job, name, method, basis)
        if find_spec("gpu4pyscf"):
            peer = partial(gpu4pyscf_job, molecule(name, basis), method)
            parts[f"{method}/{basis} in GPU4PySCF"] = peer
    reads = partial(self_test.compare_with_cpu, card, scratch)
    return parts | {
        "gpudirect_share": partial(reading.gpudirect_share, reads),
        "streaming": partial(rates, name, scratch, repeats, recorder),
    }


def measure(
    name: str, bases: list[str], scratch: Path, repeats: int = 5, minutes: float = np.inf
) -> dict[str, Any]:
    """Whatever fails is recorded, since that is what the file is for. One repeat times no jobs."""
    start, found = time.perf_counter(), find_gpu(0, remembered=False)
    report: dict[str, Any] = {
        "molecule": name,
        "platform": platform.platform(),
        "python": platform.python_version(),
        **{key: getattr(found, key) for key in ("name", "driver", "self_test", "reason")},
        "left_out": [],
        "seconds": {"self_test": time.perf_counter() - start},
    }
    if found.self_test == "not run":
        return report
    from lsfock_gpu.gpu import self_test

    report["versions"], recorder = self_test.versions(), _Recorder()
    parts = _parts(found.card, name, bases, scratch, repeats, recorder) if found.card else {}
    for part, work in parts.items():
        if (begun := time.perf_counter()) - start > 60 * minutes:
            report["left_out"].append(part)
            continue
        print(part, file=sys.stderr)
        try:
            report[part] = work()
        except Exception as problem:  # a peer's libraries too, each with its own kinds
            report[part] = {"error": f"{type(problem).__name__}: {problem}"}
        report["seconds"][part] = time.perf_counter() - begun
    without_nvcomp = found.card and found.card.without_nvcomp
    return report | {"without_nvcomp": without_nvcomp, "warnings": recorder.warnings}


def has_failed(report: dict[str, Any]) -> bool:
    text = json.dumps(report)
    return report["self_test"] != "passed" or '"error":' in text or '"failed: ' in text


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecule", nargs="?", default="ala:2")
    parser.add_argument("--bases", type=lambda x: x.split(","), default="def2-svp,def2-tzvp")
    parser.add_argument(
        "--scratch",
        type=Path,
        default=tempfile.gettempdir(),
        help="a folder on the disk to measure",
    )
    parser.add_argument("--minutes", type=float, default=8)
    parser.add_argument("--output", type=Path, default="gpu-report.json")
    given = parser.parse_args()
    result = measure(given.molecule, given.bases, given.scratch, minutes=given.minutes)
    given.output.write_text(json.dumps(result, indent=1) + "\n")
    errors = ", but see its errors" * bool(result["name"] and has_failed(result))
    print(f"Wrote {given.output}: {result['reason']}{errors}.")
    sys.exit(has_failed(result))
