"""Large molecules in 6-31G: whole runs, growth with and without the far field, and ergo."""

import argparse
import re
import statistics
import subprocess
import tempfile
from pathlib import Path

from common import command, molecule, seconds, table

_ERGO_BASIS = "/usr/share/ergo/basis/6-31G"
_ERGO = """molecule_inline Angstrom
{atoms}
EOF
basis = "{basis}"
use_simple_starting_guess = 1
J_K.threshold_2el_J = 1e-10
J_K.threshold_2el_K = 1e-10
scf.max_number_of_iterations = 1
set_nthreads(2)
run "HF"
"""


def runs(names: list[str], far_field: str) -> None:
    rows = []
    for name in names:
        result = command("run", name, "--anchor", "on", "--far-field", far_field)
        stored = [x["seconds"] for x in result["fock_builds"] if x["integrals_used"]]
        rows.append(
            (
                name,
                result["basis_functions"],
                f"{result['store']['bytes'] / 1e9:.2f}",
                f"{statistics.median(stored):.2f}",
                f"{result['wall']:.0f}",
                f"{result['energy']:.9f}",
                f"{result['error_estimate']:.1e}",
            )
        )
    heads = "molecule", "N", "store (GB)", "J and K (s)", "whole (s)", "energy", "estimate"
    table(f"Anchored, far field {far_field}", heads, rows)


def ergo(name: str) -> None:
    """Each program on its own starting guess. ergo is stopped after one cycle."""
    from pyscf.scf.hf import init_guess_by_minao

    from lsfock_gpu import FockBuilder

    mol = molecule(name, "6-31g")
    places = enumerate(mol.atom_coords("angstrom"))
    atoms = "\n".join(f"{mol.atom_pure_symbol(n)} {x} {y} {z}" for n, (x, y, z) in places)
    with tempfile.TemporaryDirectory() as folder:
        job = _ERGO.format(atoms=atoms, basis=_ERGO_BASIS)
        subprocess.run(["ergo"], input=job, text=True, cwd=folder, capture_output=True, check=False)
        log = Path(folder, "ergoscf.out").read_text()
    (theirs, *_) = re.findall(r"get_2e_matrix_and_energy\w* took.*?([\d.]+) wall", log)
    builders, dm = [], init_guess_by_minao(mol)
    making = seconds(lambda: builders.append(FockBuilder(mol, device="cpu")))
    ours = seconds(lambda: builders[0].jk(dm), 3)
    table(
        f"One J and K of {name}, in seconds",
        ("ergo", "ours", "making our store"),
        [(theirs, f"{ours:.2f}", f"{making:.1f}")],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecules", nargs="*", default=["ala:10", "ala:20", "ala:40"])
    parser.add_argument("--parts", default="auto,off,ergo")
    arguments = parser.parse_args()
    for part in arguments.parts.split(","):
        ergo(arguments.molecules[0]) if part == "ergo" else runs(arguments.molecules, part)
