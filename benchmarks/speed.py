"""RHF beside PySCF on the same cores: the whole command, and one J and K."""

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import command, molecule, seconds, table, verdict

# A process of its own, with PySCF's default thread settings.
_PEER = """
import json, statistics, sys, time
import numpy, psutil
from pyscf import gto, scf

mode, folder, started = sys.argv[1], sys.argv[2], float(sys.argv[3])
mol = gto.loads(open(folder + "/mol.json").read())
mol.max_memory = psutil.virtual_memory().available / 1e6
mf, result, times = scf.RHF(mol), {}, []
if mode == "direct":
    mf, dm = scf.hf.SCF(mol).set(direct_scf_tol=1e-10), numpy.load(folder + "/dm.npy")
else:
    mf = mf.density_fit() if mode == "fitted" else mf
    result = {"energy": mf.kernel(), "wall": time.time() - started}
    assert mf.converged and (mode == "fitted" or mf._eri is not None), "too little memory"
if mode == "in-core":
    numpy.save(folder + "/dm.npy", dm := mf.make_rdm1())
for _ in range({"in-core": 5, "direct": 1, "fitted": 0}[mode]):
    start = time.perf_counter()
    mf.get_jk(mol, dm)
    times.append(time.perf_counter() - start)
print(json.dumps(result | {"jk": statistics.median(times or [0])}))
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecule", nargs="?", default="ala:4")
    parser.add_argument("--basis", default="6-31g")
    parser.add_argument("--rounds", type=int, default=3, help="of density fitting")
    arguments = parser.parse_args()
    mol = molecule(arguments.molecule, arguments.basis)

    import numpy as np

    from lsfock_gpu import FockBuilder

    command("run", "water:1")
    water = statistics.median(command("run", "water:1")["wall"] for _ in range(3))
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("OMP_W", "OPENBLAS_T"))}
    job = "run", arguments.molecule, "--basis", arguments.basis, "--device", "cpu"
    runs, rounds = [command(*job) for _ in range(2)], {}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mol.json").write_text(mol.dumps())

        def our_build() -> float:
            dm = np.load(Path(folder, "dm.npy"))
            with FockBuilder(mol, screening=0, device="cpu") as builder:
                return seconds(lambda: builder.jk(dm), 9)

        # The machine drifts, so a peer is held against our runs just before and after it.
        for mode in ("in-core", *["fitted"] * arguments.rounds, "direct"):
            line = [sys.executable, "-c", _PEER, mode, folder, str(time.time())]
            peer = json.loads(subprocess.check_output(line, env=plain))
            if mode != "fitted":
                rounds[mode, "jk"] = [(our_build(), peer["jk"], 0)]
            if mode != "direct":
                runs += [command(*job) for _ in range(2)]
                ours = statistics.median(run["wall"] for run in runs[-4:])
                rounds.setdefault((mode, "wall"), []).append((ours, peer["wall"], peer["energy"]))
    ratios = [theirs / ours for ours, theirs, _ in rounds["fitted", "wall"]]
    middle = {
        key: sorted(found, key=lambda x: x[1] / x[0])[(len(found) - 1) // 2]
        for key, found in rounds.items()
    }
    rows = [
        ("whole command", "in-core SCF", *middle["in-core", "wall"][:2], 12),
        ("whole command", "density-fitted SCF", *middle["fitted", "wall"][:2], 8),
        ("one unscreened J and K", "direct, screened at 1e-10", *middle["direct", "jk"][:2], 150),
        ("one unscreened J and K", "in-core", *middle["in-core", "jk"][:2], 15),
    ]
    table(
        f"{Path(arguments.molecule).stem}, {arguments.basis}, {mol.nao} functions",
        ("ours", "PySCF", "ours (s)", "PySCF (s)", "ratio", "target"),
        (
            (a, b, f"{x:.3g}", f"{y:.3g}", f"{y / x:.1f}", f"{aim}: {verdict(y / x >= aim)}")
            for a, b, x, y, aim in rows
        ),
    )
    exact, walls = middle["in-core", "wall"][2], [run["wall"] for run in runs]
    table(
        "Details",
        ("figure", "value"),
        [
            ("our error (Eh)", f"{runs[0]['energy'] - exact:.1e}"),
            ("density fitting's error (Eh)", f"{middle['fitted', 'wall'][2] - exact:.1e}"),
            ("each ratio to density fitting", ", ".join(f"{x:.1f}" for x in ratios)),
            ("range of our whole command (s)", f"{min(walls):.1f} to {max(walls):.1f}"),
            ("of it, making the store (s)", f"{runs[-1]['seconds']['store']:.1f}"),
            ("of it, Fock builds (s)", f"{runs[-1]['seconds']['fock']:.1f}"),
            ("water in 6-31G (s)", f"{water:.1f}"),
        ],
    )


if __name__ == "__main__":
    main()
