"""DFT beside PySCF, with a BLAS kernel that fits the CPU: an SCF, response, VV10 and growth."""

import argparse
import math
import statistics
import tempfile
import time
from pathlib import Path
from typing import Any

from common import command, molecule, peer, plain, seconds, table

Row = tuple[str, str, float, float]


def _clock(owner: Any, method: str) -> list[float]:
    inner, times = getattr(owner, method), []

    def outer(*args: Any, **kwargs: Any) -> Any:
        start, result = time.perf_counter(), inner(*args, **kwargs)
        times.append(time.perf_counter() - start)
        return result

    setattr(owner, method, outer)
    return times


def fitted_scf(name: str, basis: str) -> dict:
    mf = plain(name, basis, "b3lyp").density_fit()
    matrices = _clock(mf._numint, "nr_rks")
    return {"energy": mf.kernel(), "xc": sum(matrices), "cycles": mf.cycles}


def scf(job: tuple[str, str]) -> list[Row]:
    def ours() -> dict:
        return command("run", job[0], "--basis", job[1], "--method", "b3lyp", "--device", "cpu")

    runs, theirs = [ours(), ours()], peer(fitted_scf, *job)
    runs.append(ours())
    print(f"cycles: ours {runs[0]['cycles']}, PySCF's {theirs['cycles']}")
    print(f"density fitting is {abs(theirs['energy'] - runs[0]['energy']):.0e} Eh off")
    xc = statistics.median(run["seconds"]["xc"] for run in runs)
    return [
        ("XC of the whole SCF", "PySCF's", xc, theirs["xc"]),
        (
            "whole command",
            "density-fitted SCF",
            statistics.median(x["wall"] for x in runs),
            theirs["wall"],
        ),
    ]


def _iteration(mf: Any, repeats: int) -> tuple[float, Any]:
    """On ten vectors like a solver's later ones: spread out, and most on the low gaps."""
    import numpy as np
    from pyscf import tdscf

    product, gaps = tdscf.TDA(mf).gen_vind()
    vectors = np.random.default_rng(0).normal(size=(10, len(gaps))) / gaps
    vectors /= np.linalg.norm(vectors, axis=1)[:, None]
    found = []
    return seconds(lambda: found.append(product(vectors)), repeats), found[0]


def fitted_iteration(name: str, basis: str, file: str) -> dict:
    import numpy as np

    mf = plain(name, basis, "b3lyp").density_fit().set(**np.load(file))
    mf.with_df.build()
    return {"seconds": _iteration(mf, 1)[0]}


def tda(job: tuple[str, str]) -> list[Row]:
    import numpy as np

    import lsfock_gpu

    mf = lsfock_gpu.apply(plain(*job, "b3lyp"), device="cpu").run()
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder, "orbitals.npz"))
        np.savez(file, **{name: getattr(mf, name) for name in ("mo_coeff", "mo_occ", "mo_energy")})
        theirs = peer(fitted_iteration, *job, file)["seconds"]
    return [("a TDA iteration, ten vectors", "density-fitted", _iteration(mf, 3)[0], theirs)]


def _vv10_seconds(mf: Any, repeats: int) -> float:
    dm = mf.get_init_guess()
    mf.nlcgrids.build(with_non0tab=True)
    return seconds(lambda: mf._numint.nr_nlc_vxc(mf.mol, mf.nlcgrids, mf.xc, dm), repeats)


def plain_vv10(name: str, basis: str) -> dict:
    return {"seconds": _vv10_seconds(plain(name, basis, "wb97m-v"), 1)}


def vv10(job: tuple[str, str]) -> list[Row]:
    import lsfock_gpu

    _vv10_seconds(lsfock_gpu.apply(plain("water:1", job[1], "wb97m-v")), 1)  # compiles
    ours = _vv10_seconds(lsfock_gpu.apply(plain(*job, "wb97m-v")), 1)
    return [("one VV10 matrix", "PySCF's", ours, peer(plain_vv10, *job)["seconds"])]


def growth() -> None:
    import lsfock_gpu

    rows = []
    for name in ("ala:1", "ala:10", "ala:40"):  # the first compiles
        mf = lsfock_gpu.apply(molecule(name, "6-31g").RKS(xc="b3lyp"))
        dm, set_up = mf.get_init_guess(), seconds(mf.grids.build)
        set_up += seconds(lambda mf=mf: mf._numint.integrator.quadrature(mf.mol, mf.grids))
        matrix = seconds(lambda mf=mf, dm=dm: mf._numint.nr_rks(mf.mol, mf.grids, mf.xc, dm), 3)
        rows.append((name, mf.mol.nao, matrix, set_up))
    exponent = math.log(rows[2][2] / rows[1][2]) / math.log(rows[2][1] / rows[1][1])
    table(
        f"B3LYP/6-31G: one exact XC matrix grows as N^{exponent:.2f}",
        ("molecule", "N", "matrix (s)", "grid and blocks (s)"),
        ((name, size, f"{x:.2f}", f"{y:.2f}") for name, size, x, y in rows[1:]),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecule", nargs="?", default="ala:2")
    parser.add_argument("--basis", default="def2-svp")
    parser.add_argument("--parts", default="scf,tda,vv10,growth")
    arguments = parser.parse_args()
    job = arguments.molecule, arguments.basis
    for name in arguments.parts.split(","):
        if name == "growth":
            growth()
            continue
        rows = {"scf": scf, "tda": tda, "vv10": vv10}[name](job)
        table(
            ", ".join(job),
            ("ours", "against", "ours (s)", "PySCF (s)", "ratio"),
            ((a, b, f"{x:.3g}", f"{y:.3g}", f"{y / x:.1f}") for a, b, x, y in rows),
        )


if __name__ == "__main__":
    main()
