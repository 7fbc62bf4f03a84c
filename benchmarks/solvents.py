"""What each solvent model, and a cloud of point charges, adds to a job in the gas.

solvents.py MOLECULE [--jobs gradient,frequencies,states,energy] [--around cpcm,iefpcm,smd,charges]
"""

import argparse
import tempfile
from pathlib import Path

from common import command, molecule, table

_JOBS = {
    "energy": [],
    "gradient": ["--gradient"],
    "frequencies": ["--frequencies"],
    "states": ["--excited-states", "10"],
}


def write_charges(name: str, count: int, path: Path) -> None:
    """Rigid waters with TIP3P's charges, on a lattice of water's density, turned at random."""
    import numpy as np
    from scipy.spatial import KDTree
    from scipy.spatial.transform import Rotation

    atoms = molecule(name, "sto-3g").atom_coords("angstrom")
    reach = int(count ** (1 / 3)) // 2 + 5
    places = 3.1 * (np.argwhere(np.ones((2 * reach,) * 3)) - reach)
    places = places[np.argsort(np.linalg.norm(places, axis=1))] + atoms.mean(0)
    places = places[KDTree(atoms).query(places)[0] > 3.0][: count // 3 + 1]
    water = np.array([[0, 0, 0], [0.757, 0.586, 0], [-0.757, 0.586, 0]])
    positions = places[:, None] + water @ Rotation.random(len(places), 0).as_matrix()
    charges = np.tile([-0.834, 0.417, 0.417], len(places))
    np.savetxt(path, np.column_stack([charges, positions.reshape(-1, 3)])[:count], "%.5f")


def main(arguments: argparse.Namespace, charges: Path) -> None:
    level = arguments.molecule, "--method", arguments.method, "--basis", arguments.basis
    write_charges(arguments.molecule, arguments.charges, charges)
    rows = []
    for job in arguments.jobs.split(","):
        gas = command("run", *level, *_JOBS[job])
        for around in ["gas", *arguments.around.split(",")]:
            words = ["--solvent", "water", "--solvent-model", around]
            words = ["--point-charges", str(charges)] if around == "charges" else words
            found = gas if around == "gas" else command("run", *level, *_JOBS[job], *words)
            ratios = (f"{found[key] / gas[key]:.2f}" for key in ("wall", "peak"))
            rows.append((job, around, found["cycles"], f"{found['wall']:.1f}", *ratios))
    heads = "job", "in", "cycles", "seconds", "time over the gas's", "memory over the gas's"
    table(f"{arguments.molecule}, {arguments.method}/{arguments.basis}", heads, rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecule", nargs="?", default="ala:1")
    parser.add_argument("--method", default="b3lyp")
    parser.add_argument("--basis", default="def2-svp")
    parser.add_argument("--jobs", default="gradient,frequencies,states")
    parser.add_argument("--around", default="cpcm,iefpcm,smd,charges")
    parser.add_argument("--charges", type=int, default=50_000)
    with tempfile.TemporaryDirectory() as folder:
        main(parser.parse_args(), Path(folder, "waters.pc"))
