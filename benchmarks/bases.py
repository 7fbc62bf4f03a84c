"""Large, diffuse and deeply contracted bases: whole commands for an energy.

Without arguments, atoms and diatomics beside PySCF. With --earlier, molecules beside that checkout.
"""

import argparse
import os
import tempfile
from pathlib import Path
from unittest.mock import patch

from common import command, peer, plain, table

_SMALL = [
    ("Zn 0 0 0", "cc-pvdz"),
    ("Zn 0 0 0", "cc-pvqz"),
    ("Zn 0 0 0", "def2-qzvpp"),
    ("Kr 0 0 0", "aug-cc-pvqz"),
    ("Kr 0 0 0", "ano"),
    ("N 0 0 0\nN 0 0 1.1", "aug-cc-pvqz"),
    ("Br 0 0 0\nBr 0 0 2.28", "cc-pvqz"),
    ("Cu 0 0 0\nH 0 0 1.46", "cc-pvtz"),
    ("Cu 0 0 0\nH 0 0 1.46", "cc-pvqz"),
    ("I 0 0 0\nI 0 0 2.67", "def2-qzvp"),
]


def by_pyscf(name: str, basis: str) -> dict:
    return {"energy": plain(name, basis).kernel()}


def small(path: Path) -> None:
    rows = []
    for atoms, basis in _SMALL:
        path.write_text(atoms)
        ours, theirs = command("run", path, "--basis", basis), peer(by_pyscf, str(path), basis)
        name, apart = "".join(atoms.split()[::4]), ours["energy"] - theirs["energy"]
        rows.append((name, basis, f"{ours['wall']:.1f}", f"{theirs['wall']:.1f}", f"{apart:.0e}"))
    table("RHF", ("molecule", "basis", "ours (s)", "PySCF (s)", "apart (Eh)"), rows)


def beside_earlier(checkout: Path, job: list[str]) -> None:
    now = command("run", *job)
    with patch.dict(os.environ, PYTHONPATH=str(checkout), PYTHONSAFEPATH="1"):
        then = command("run", *job)
    rows = [
        (name, f"{x['wall']:.0f}", x["cycles"], f"{x['store']['bytes'] / 1e9:.2f}", x["energy"])
        for name, x in (("now", now), ("earlier", then))
    ]
    title = f"run {' '.join(job)}: {now['basis_functions']} functions"
    table(title, ("", "seconds", "cycles", "store (GB)", "energy"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", type=Path, metavar="CHECKOUT")
    arguments, job = parser.parse_known_args()
    if arguments.earlier:
        beside_earlier(arguments.earlier, job)
    else:
        with tempfile.TemporaryDirectory() as folder:
            small(Path(folder, "small.xyz"))
