"""Forces beside PySCF's, with a BLAS kernel that fits the CPU."""

import argparse
import statistics
import tempfile
from pathlib import Path

from common import command, peer, plain, seconds, table


def fitted(name: str, basis: str, method: str) -> dict:
    return {
        "gradient": plain(name, basis, method).density_fit().run().Gradients().kernel().tolist()
    }


def exact(name: str, basis: str, file: str) -> dict:
    import numpy as np

    gradients = plain(name, basis).set(**np.load(file)).Gradients()
    return {"seconds": seconds(gradients.kernel), "gradient": gradients.de.tolist()}


def alone(name: str, basis: str) -> tuple[str, str, float, float]:
    import numpy as np

    import lsfock_gpu

    mf = lsfock_gpu.apply(plain(name, basis), device="cpu").run()
    with tempfile.TemporaryDirectory() as folder:
        file = str(Path(folder, "orbitals.npz"))
        np.savez(file, **{x: getattr(mf, x) for x in ("mo_coeff", "mo_occ", "mo_energy")})
        theirs = peer(exact, name, basis, file)
    print(f"largest difference: {np.abs(mf.Gradients().kernel() - theirs['gradient']).max():.0e}")
    return (
        f"{name}, hf/{basis}: the gradient",
        "exact",
        seconds(mf.Gradients().kernel, 3),
        theirs["seconds"],
    )


def whole(name: str, basis: str, method: str) -> tuple[str, str, float, float]:
    def ours() -> float:
        return command("run", name, "--basis", basis, "--method", method, "--gradient")["wall"]

    walls, theirs = [ours(), ours()], peer(fitted, name, basis, method)["wall"]
    label = f"{name}, {method}/{basis}: run --gradient"
    return label, "density-fitted SCF and gradient", statistics.median([*walls, ours()]), theirs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", default="exact,hf,b3lyp")
    parts = {
        "exact": lambda: alone("ala:4", "6-31g"),
        "hf": lambda: whole("ala:4", "6-31g", "hf"),
        "b3lyp": lambda: whole("ala:2", "def2-svp", "b3lyp"),
    }
    rows = [parts[name]() for name in parser.parse_args().parts.split(",")]
    table(
        "Gradients",
        ("ours", "PySCF", "ours (s)", "PySCF (s)", "ratio"),
        ((a, b, f"{x:.3g}", f"{y:.3g}", f"{y / x:.1f}") for a, b, x, y in rows),
    )


if __name__ == "__main__":
    main()
