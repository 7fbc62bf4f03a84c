"""The true error beside the printed estimate. The exact energy is PySCF's, from libcint."""

import argparse
import math
import sys
import tempfile
from pathlib import Path

from common import command, molecule, table

_BENZENE = "\n".join(
    f"{element} {r * math.cos(n * math.pi / 3):.6f} {r * math.sin(n * math.pi / 3):.6f} 0"
    for element, r in (("C", 1.39), ("H", 2.48))
    for n in range(6)
)
_GEOMETRIES = {
    "benzene": _BENZENE,
    "OH": "O 0 0 0\nH 0 0 0.97",
    "O2": "O 0 0 0\nO 0 0 1.208",
    "HI": "H 0 0 0\nI 0 0 1.61",
    "formate": "C 0 0 0\nO 1.13 0 0.53\nO -1.13 0 0.53\nH 0 0 -1.12",
    "TiCl4": "Ti 0 0 0\nCl 1.25 1.25 1.25\nCl 1.25 -1.25 -1.25\nCl -1.25 1.25 -1.25\n"
    "Cl -1.25 -1.25 1.25",
    "Kr": "Kr 0 0 0",
    "SF6": "S 0 0 0\n" + "\n".join(f"F {x} 0 0\nF 0 {x} 0\nF 0 0 {x}" for x in (1.56, -1.56)),
    "MnF2": "Mn 0 0 0\nF 0 0 1.81\nF 0 0 -1.81",
}
# Molecule, basis, charge, multiplicity, method and thresholds; None is the default.
_CASES = [
    ("ala:1", "6-31g", 0, 1, "hf", (1e-7, 1e-8, 1e-9, 1e-10, 1e-11, 1e-12)),
    ("benzene", "aug-cc-pvdz", 0, 1, "hf", (1e-10, None)),
    ("water:1", "aug-cc-pvqz", 0, 1, "hf", (1e-8, None)),
    ("water:5", "6-311++g**", 0, 1, "hf", (1e-7, None)),
    ("formate", "aug-cc-pvtz", -1, 1, "hf", (1e-8, None)),
    ("OH", "aug-cc-pvdz", -1, 1, "hf", (1e-7, 1e-12)),
    ("O2", "cc-pvtz", 0, 3, "uhf", (1e-7, None)),
    ("O2", "cc-pvtz", 0, 3, "rohf", (1e-8,)),
    ("TiCl4", "def2-svp", 0, 1, "hf", (1e-7, None)),
    ("MnF2", "def2-tzvp", 0, 6, "uhf", (1e-8, 1e-11)),
    ("Kr", "cc-pvtz", 0, 1, "hf", (1e-7, 1e-8, 1e-9)),
    ("SF6", "6-31g*", 0, 1, "hf", (1e-7, 1e-8, 1e-9)),
    ("HI", "def2-tzvp", 0, 1, "hf", (1e-7, None)),
    ("li-chain:8", "6-31g", 0, 1, "hf", (1e-8,)),
    ("water:3", "def2-svp", 0, 1, "b3lyp", (1e-7,)),
    ("water:3", "def2-svp", 0, 1, "cam-b3lyp", (1e-8,)),
]


def exact_energy(name: str, basis: str, charge: int, multiplicity: int, method: str) -> float:
    from pyscf import scf

    mol = molecule(name, basis, charge=charge, multiplicity=multiplicity)
    kinds = {"hf": scf.RHF, "uhf": scf.UHF, "rohf": scf.ROHF}
    mf = kinds[method](mol) if method in kinds else mol.RKS(xc=method)
    mf.run(conv_tol=1e-12, max_cycle=300, max_memory=8000)
    assert mf.converged, name
    return mf.e_tot


def estimates(folder: Path) -> None:
    rows, worst = [], 0.0
    for name, basis, charge, multiplicity, method, thresholds in _CASES:
        source = name
        if name in _GEOMETRIES:
            Path(source := str(folder / f"{name}.xyz")).write_text(_GEOMETRIES[name])
        exact = exact_energy(source, basis, charge, multiplicity, method)
        job = "run", source, "--basis", basis, "--method", method, f"--charge={charge}"
        for threshold in thresholds:
            chosen = ("--threshold", threshold) if threshold else ()
            result = command(*job, "--multiplicity", multiplicity, *chosen)
            error, estimate = abs(result["energy"] - exact), result["error_estimate"]
            worst = max(worst, error / estimate)
            label = f"{name}{'-' * -charge}, {result['method']}/{basis}"
            figures = f"{error:.1e}", f"{estimate:.1e}", f"{error / estimate:.2f}"
            print(label, threshold, *figures, file=sys.stderr)
            rows.append((label, f"{result['threshold']:g}", *figures))
    table(
        f"{len(rows)} cases; the worst ratio is {worst:.2f}",
        ("case", "threshold", "error (Eh)", "estimate (Eh)", "ratio"),
        rows,
    )


def references(cases: list[list[str]]) -> None:
    rows = []
    for name, basis, exact in cases:
        runs = [command("run", name, "--basis", basis, *more) for more in ((), ("--refine",))]
        plain, refined = (abs(run["energy"] - float(exact)) for run in runs)
        figures = (f"{x:.1e}" for x in (plain, runs[0]["error_estimate"], refined))
        size = runs[0]["basis_functions"]
        rows.append((f"{Path(name).stem}, {basis}", size, *figures))
    heads = "molecule", "functions", "error", "estimate", "refined"
    table("Against known energies, in Eh", heads, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--known",
        nargs=3,
        action="append",
        metavar=("MOLECULE", "BASIS", "ENERGY"),
        help="check this RHF energy, with and without --refine, instead of the built-in cases",
    )
    if known := parser.parse_args().known:
        references(known)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            estimates(Path(scratch))
