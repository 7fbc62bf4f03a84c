"""Two one-thread MPI ranks beside one, in turns."""

import argparse
import shutil
import statistics
import sys
import tempfile
from pathlib import Path

from common import command, table


def figures(molecule: str, ranks: int) -> dict[str, float]:
    mpiexec = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    with tempfile.TemporaryDirectory() as folder:
        job = "run", molecule, "--threads", 1, "--device", "cpu", "--store", f"{folder}/{{rank}}"
        result = command(*job, launcher=[mpiexec, "-n", str(ranks)])
    seconds = result["seconds"]
    making, contracting = (
        max(rank[name] for rank in result["ranks"]) for name in ("store_seconds", "fock_seconds")
    )
    return {
        "store (s)": seconds["store"],
        "of it, planning and waiting (s)": seconds["store"] - making,
        "Fock builds (s)": seconds["fock"],
        "of them, messages and waiting (s)": seconds["fock"] - contracting,
        "the rest, on rank 0 (s)": seconds["total"] - seconds["store"] - seconds["fock"],
        "bytes": result["store"]["bytes"],
        "integrals made": result["store"]["nonzero"],
        "integrals contracted": sum(build["integrals_used"] for build in result["fock_builds"]),
        "builds": len(result["fock_builds"]),
        "energy": result["energy"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecule", nargs="?", default="ala:4")
    molecule = parser.parse_args().molecule
    command("run", "water:1")
    rounds = [(figures(molecule, 1), figures(molecule, 2)) for _ in range(3)]
    one, two = (
        {name: statistics.median(run[name] for run in runs) for name in runs[0]}
        for runs in zip(*rounds, strict=True)
    )
    notes = {x: f"{one[x] / two[x]:.2f} times as fast" for x in ("store (s)", "Fock builds (s)")}
    notes["bytes"] = f"{two['bytes'] / one['bytes'] - 1:+.3%}"
    notes["energy"] = f"{abs(one['energy'] - two['energy']):.0e} apart"
    rows = [(name, f"{one[name]:.3g}", f"{two[name]:.3g}", notes.get(name, "")) for name in one]
    table(f"{molecule}, 6-31G, medians of 3", ("figure", "1 rank", "2 ranks", ""), rows)


if __name__ == "__main__":
    main()
