"""`optimize` on a set of starting geometries with published final energies.

The file is XYZ frames whose titles have name=, charge=, multiplicity= and final_energy=, as Baker's
minima (HF/STO-3G) and Baker and Chan's transition states (HF/3-21G) are collected.

baker.py FILE [--only 3,7] [OPTIONS OF OPTIMIZE...]
"""

import argparse
import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

from common import COMMAND, table


def frames(path: Path) -> Iterator[tuple[dict[str, str], str]]:
    lines = path.read_text().splitlines()
    while lines and lines[0].strip():
        frame, lines = lines[: int(lines[0]) + 2], lines[int(lines[0]) + 2 :]
        yield dict(word.split("=") for word in frame[1].split()), "\n".join(frame)


def optimize(frame: str, options: list[str]) -> tuple[dict, str]:
    with tempfile.NamedTemporaryFile("w", suffix=".xyz") as file:
        print(frame, file=file, flush=True)
        line = [*COMMAND, "optimize", file.name, *options, "--json"]
        finished = subprocess.run(line, capture_output=True, text=True, check=False)
    if finished.returncode not in (0, 3):
        raise RuntimeError(finished.stderr)
    return json.loads(finished.stdout), finished.stderr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", type=lambda text: [*map(int, text.split(","))])
    (arguments, options), rows, totals = parser.parse_known_args(), [], [0, 0.0]
    for number, (title, frame) in enumerate(frames(arguments.file)):
        if arguments.only is None or number in arguments.only:
            found, said = optimize(frame, options)
            count, seconds = found["gradient_evaluations"], found["seconds"]["total"]
            kind = found["stationary_point"] or "" if found["optimized"] else "not optimised"
            off = f"{found['energy'] - float(title['final_energy']):+.5f}"
            rows.append(
                (title["name"], count, f"{seconds:.1f}", off, said.count("saddle point"), kind)
            )
            totals = [totals[0] + count, totals[1] + seconds]
    heads = "name", "gradients", "seconds", "less published (Eh)", "saddles left", "found"
    rows.append(("all", totals[0], f"{totals[1]:.0f}", "", "", ""))
    table(f"optimize {' '.join(options)}", heads, rows)


if __name__ == "__main__":
    main()
