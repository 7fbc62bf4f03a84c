"""The speed-up of a whole command on many cores: measured where they are, and replayed beyond.

scaling.py [MOLECULE OPTIONS OF RUN...]
"""

import json
import sys
import tempfile
from pathlib import Path

import common
from common import command, table
from replay import replay

from lsfock_gpu.runtime.machine import usable_cores

_JOB = "ala:4", "--method", "b3lyp", "--basis", "def2-svp", "--gradient"
_CORES = 2, 4, 8, 16, 32, 64, 128
_RECORDED_THREADS = 64  # tasks are cut for so many, whatever the cores


def recorded(job: list[str], threads: int) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        path, usual = Path(folder, "record.json"), common.COMMAND[:]
        common.COMMAND[1:] = str(Path(__file__).with_name("replay.py")), str(path)
        try:
            result = command("run", *job, "--threads", threads)
        finally:
            common.COMMAND[:] = usual
        return json.loads(path.read_text()) | {"wall": result["wall"], "peak": result["peak"]}


def main(job: list[str]) -> None:
    here = [cores for cores in _CORES if cores <= usable_cores()] or [1]
    real = {cores: recorded(job, cores) for cores in here}
    many, least = recorded(job, _RECORDED_THREADS), real[here[0]]
    one = sum(replay(least, 1).values())  # without what cutting the work finely costs
    rows = []
    for cores in _CORES:
        seconds = sum(replay(real.get(cores, many), cores).values())
        wall = real[cores]["wall"] if cores in real else None
        measured = (f"{wall:.1f}", f"{one / wall:.2f}") if wall else ("", "")
        rows.append((cores, f"{seconds:.1f}", f"{one / seconds:.1f}", *measured))
    heads = "cores", "replayed (s)", "speed-up", "measured (s)", "speed-up"
    table(f"run {' '.join(job)}: {one:.1f} CPU seconds", heads, rows)
    parts = sorted(replay(many, _RECORDED_THREADS).items(), key=lambda x: -x[1])[:12]
    alone = replay(many, 1)
    rows = [(name, f"{alone[name]:.2f}", f"{seconds:.2f}") for name, seconds in parts]
    table("Where the time goes", ("part", "on 1 core (s)", f"on {_RECORDED_THREADS} (s)"), rows)
    rows = [
        (threads, f"{run['peak'] / 1e9:.2f}", f"{run['main'] / run['cpu']:.1%}")
        for threads, run in (real | {_RECORDED_THREADS: many}).items()
    ]
    table("Measured", ("threads", "peak memory (GB)", "main thread's share of CPU time"), rows)


if __name__ == "__main__":
    main(sys.argv[1:] or list(_JOB))
