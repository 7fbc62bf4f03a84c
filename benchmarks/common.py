"""What the benchmarks share. Import it before NumPy and PySCF."""

import json
import os
import platform
import re
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

# In one process, the idle threads of either side would spin on the other's cores.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

RESULTS = Path(__file__).with_name("results")
COMMAND = [sys.executable, "-m", "lsfock_gpu"]
_PEER = """
import json, os, runpy, sys, pyscf.lib, threadpoolctl
kernels = {pool.get("architecture") for pool in threadpoolctl.threadpool_info()}
fitting = os.environ.get("OPENBLAS_CORETYPE")
assert not fitting or kernels <= {None, fitting}, "a BLAS does not use the kernel named"
sys.path.insert(0, os.path.dirname(sys.argv[1]))
print(json.dumps(runpy.run_path(sys.argv[1])[sys.argv[2]](*json.load(sys.stdin))))
"""


def command(*words: object, launcher: Sequence[str] = (), quiet: bool = True) -> dict[str, Any]:
    """The JSON of a command, with its `wall` seconds and its `peak` bytes of memory."""
    start = time.perf_counter()
    line = [*launcher, *COMMAND, *map(str, words), "--json"]
    messages = subprocess.DEVNULL if quiet else None
    with subprocess.Popen(line, stdout=subprocess.PIPE, stderr=messages) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"failed; run it alone to see why: {' '.join(line)}")
    return json.loads(output) | {"wall": time.perf_counter() - start, "peak": usage.ru_maxrss << 10}


def peer(function: Callable[..., Any], *args: Any) -> Any:
    """Call a benchmark's function in a new process, set up as is best for plain PySCF.

    Its wheel bundles an old OpenBLAS that takes new CPUs for very old ones, so the kernel is named.
    """
    flags = Path("/proc/cpuinfo").read_text() if Path("/proc/cpuinfo").exists() else ""
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("OMP_W", "OPENBLAS_T"))}
    if kernel := "SkylakeX" if "avx512f" in flags else "Haswell" if "avx2" in flags else None:
        environment["OPENBLAS_CORETYPE"] = kernel
    line = [sys.executable, "-c", _PEER, function.__code__.co_filename, function.__name__]
    start = time.perf_counter()
    output = subprocess.check_output(line, input=json.dumps(args), text=True, env=environment)
    return json.loads(output.splitlines()[-1]) | {"wall": time.perf_counter() - start}


def plain(name: str, basis: str, method: str = "hf") -> Any:
    """A PySCF object that may use all the memory."""
    import psutil

    mol = molecule(name, basis).set(max_memory=psutil.virtual_memory().available / 1e6)
    return mol.RHF() if method == "hf" else mol.RKS(xc=method)


def molecule(name: str, basis: str, **settings: Any) -> Any:
    from lsfock_gpu.molecule.loading import Specification, load_molecule
    from lsfock_gpu.runtime.reporting import Reporter

    return load_molecule(Specification(name, basis, **settings), Reporter())


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    from lsfock_gpu.fock.stages import timed

    return statistics.median(timed(work) for _ in range(repeats))


def hardware() -> str:
    info = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    return f"{model[1] if model else platform.machine()}, {os.cpu_count()} cores"


def table(title: str, heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, and add it to the script's file in results/."""
    lines = (f"| {' | '.join(map(str, row))} |" for row in (heads, ["---"] * len(heads), *rows))
    text = f"\n{title} ({hardware()})\n\n" + "\n".join(lines) + "\n"
    print(text, flush=True)
    RESULTS.mkdir(exist_ok=True)
    with (RESULTS / f"{Path(sys.argv[0]).stem}.md").open("a") as file:
        file.write(text)
