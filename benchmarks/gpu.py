"""On a GPU: write one file with its versions, self-test, agreement with the CPU and rates."""

import argparse
import json
import platform
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import molecule

from lsfock_gpu import FockBuilder, LsfockError
from lsfock_gpu.cli.arguments import make_parser
from lsfock_gpu.cli.commands import bench
from lsfock_gpu.fock.choice import find_gpu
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


def measure(name: str, scratch: Path, repeats: int = 5) -> dict[str, Any]:
    """Whatever fails is recorded, since that is what the file is for."""
    start, found = time.perf_counter(), find_gpu(0, remembered=False)
    report: dict[str, Any] = {
        "molecule": name,
        "platform": platform.platform(),
        "python": platform.python_version(),
        **{key: getattr(found, key) for key in ("name", "driver", "self_test", "reason")},
        "self_test_seconds": time.perf_counter() - start,
    }
    if found.self_test == "not run":
        return report
    from lsfock_gpu.gpu import driver, self_test

    report["versions"], recorder = self_test.versions(), _Recorder()
    if card := found.card:
        words = ["bench", name, "--repeats", str(repeats), "--scratch", str(scratch), "--json"]
        try:
            share = driver.gpudirect_share(lambda: self_test.compare_with_cpu(card, scratch))
            report |= {"gpugpudirect_share": share, "agreement": agreement(name, scratch)}
            bench.main(make_parser().parse_args([*words, "--device", "gpu"]), recorder)  # type: ignore[arg-type]
        except (LsfockError, RuntimeError) as problem:
            report["error"] = str(problem)
        report |= {"without_nvcomp": card.without_nvcomp, "stages": recorder.result}
    return report | {"warnings": recorder.warnings}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecule", nargs="?", default="ala:10")
    parser.add_argument(
        "--scratch",
        type=Path,
        default=tempfile.gettempdir(),
        help="a folder on the disk to measure",
    )
    parser.add_argument("--output", type=Path, default="gpu-report.json")
    arguments = parser.parse_args()
    result = measure(arguments.molecule, arguments.scratch)
    arguments.output.write_text(json.dumps(result, indent=1) + "\n")
    print(f"Wrote {arguments.output}: {result.get('error') or result['reason']}.")
    sys.exit(result["self_test"] != "passed" or "error" in result)
