"""What frequencies, excited states and charges add to a run.

study.py [MOLECULE] [--parts frequencies,states,charges,peer]
"""

import argparse
import tempfile

from common import command, peer, plain, table

_CHARGES = "mulliken,lowdin,hirshfeld,cm5,mk,resp"


def fitted_hessian(name: str, basis: str, method: str) -> dict:
    plain(name, basis, method).density_fit().run().Hessian().kernel()
    return {}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecule", nargs="?", default="ala:1")
    parser.add_argument("--method", default="b3lyp")
    parser.add_argument("--basis", default="def2-svp")
    parser.add_argument("--parts", default="frequencies,states,charges,peer")
    arguments = parser.parse_args()
    name, basis, method = arguments.molecule, arguments.basis, arguments.method

    def ours(*options: str) -> float:
        return command("run", name, "--basis", basis, "--method", method, *options)["wall"]

    def analysed() -> float:
        with tempfile.TemporaryDirectory() as folder:
            return ours("--charges", _CHARGES, "--cube", "homo,lumo,density", "--cube-dir", folder)

    pairs = {
        "frequencies": ("--gradient", lambda: (ours("--frequencies"), ours("--gradient"))),
        "states": ("the energy", lambda: (ours("--excited-states", "10"), ours())),
        "charges": ("the energy", lambda: (analysed(), ours())),
        "peer": (
            "density-fitted PySCF's SCF and Hessian",
            lambda: (ours("--frequencies"), peer(fitted_hessian, name, basis, method)["wall"]),
        ),
    }
    rows = []
    for part in arguments.parts.split(","):
        other, measure = pairs[part]
        a, b = measure()
        rows.append((part, f"{a:.3g}", other, f"{b:.3g}", f"{a / b:.2g}"))
    table(f"{name}, {method}/{basis}", ("part", "seconds", "beside", "seconds", "ratio"), rows)


if __name__ == "__main__":
    main()
