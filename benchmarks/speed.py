"""RHF beside PySCF, with a BLAS kernel that fits the CPU: the whole command, and one J and K."""

import argparse
import statistics
import tempfile
from pathlib import Path

from common import command, molecule, peer, plain, seconds, table


def fitted(name: str, basis: str) -> dict:
    return {"energy": plain(name, basis).density_fit().kernel()}


def in_core(name: str, basis: str, file: str) -> dict:
    import numpy as np

    mf = plain(name, basis).run()
    assert mf.converged and mf._eri is not None, "too little memory"
    np.save(file, dm := mf.make_rdm1())
    return {"energy": mf.e_tot, "jk": seconds(lambda: mf.get_jk(mf.mol, dm))}


def direct(name: str, basis: str, file: str) -> dict:
    import numpy as np
    from pyscf import scf

    mf = scf.hf.SCF(molecule(name, basis)).set(direct_scf_tol=1e-10)
    return {"jk": seconds(lambda: mf.get_jk(mf.mol, np.load(file)))}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecule", nargs="?", default="ala:4")
    parser.add_argument("--basis", default="6-31g")
    arguments = parser.parse_args()
    job = arguments.molecule, arguments.basis

    import numpy as np

    from lsfock_gpu import FockBuilder

    def ours() -> dict:
        return command("run", job[0], "--basis", job[1], "--device", "cpu")

    water = min(command("run", "water:1")["wall"] for _ in range(2))
    with tempfile.TemporaryDirectory() as folder:
        # The machine may drift, so our runs lie between the peers'.
        file = str(Path(folder, "dm.npy"))
        runs, exact = [ours()], peer(in_core, *job, file)
        runs, approximate = [*runs, ours()], peer(fitted, *job)
        runs, recomputed = [*runs, ours()], peer(direct, *job, file)
        with FockBuilder(molecule(*job), screening=0, device="cpu") as builder:
            dm = np.load(file)
            build = seconds(lambda: builder.jk(dm), 9)
    whole = statistics.median(run["wall"] for run in runs)
    rows = [
        ("whole command", "in-core SCF", whole, exact["wall"] - exact["jk"]),
        ("whole command", "density-fitted SCF", whole, approximate["wall"]),
        ("one unscreened J and K", "direct, screened at 1e-10", build, recomputed["jk"]),
        ("one unscreened J and K", "in-core", build, exact["jk"]),
    ]
    table(
        f"{', '.join(job)}, {runs[0]['basis_functions']} functions",
        ("ours", "PySCF", "ours (s)", "PySCF (s)", "ratio"),
        ((a, b, f"{x:.3g}", f"{y:.3g}", f"{y / x:.1f}") for a, b, x, y in rows),
    )
    refined = command("run", job[0], "--basis", job[1], "--refine")
    table(
        "Details",
        ("figure", "value"),
        [
            ("our error (Eh)", f"{runs[0]['energy'] - exact['energy']:.1e}"),
            ("with --refine (Eh)", f"{refined['energy'] - exact['energy']:.1e}"),
            ("density fitting's error (Eh)", f"{approximate['energy'] - exact['energy']:.1e}"),
            ("making the store (s)", f"{runs[-1]['seconds']['store']:.1f}"),
            ("Fock builds (s)", f"{runs[-1]['seconds']['fock']:.1f}"),
            ("water in 6-31G (s)", f"{water:.1f}"),
        ],
    )


if __name__ == "__main__":
    main()
