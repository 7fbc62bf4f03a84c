"""On a GPU: J and K against the CPU's, and the rates from disk and from video memory."""

import argparse
import sys
import tempfile

from common import molecule, seconds, table

from lsfock_gpu import FockBuilder, LsfockError


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def measure(name: str, store: str, repeats: int = 5) -> list[tuple[str, str, str]]:
    import numpy as np
    from pyscf.scf.hf import init_guess_by_minao

    from lsfock_gpu.fock.stages import Stages
    from lsfock_gpu.scf.accuracy import rounding_error, squared_size

    mol = molecule(name, "6-31g")
    dm, options = init_guess_by_minao(mol), {"store": store, "cache": 0, "screening": 0}
    with FockBuilder(mol, device="gpu", gpu_cache=0, **options) as builder:
        found, stored = [builder.jk(dm)], builder._stored
        streamed = seconds(lambda: builder.jk(dm), repeats)
        reading = seconds(Stages(stored.tiers, dm).reading(), repeats)
    with FockBuilder(mol, device="gpu", **options) as builder:
        found.append(builder.jk(dm))
        resident = seconds(lambda: builder.jk(dm), repeats)
        fitted = len(builder._stored.tiers.in_video) / len(stored.tiers.numbers)
    with FockBuilder(mol, device="cpu", **options) as builder:
        error = np.abs(np.subtract(found, builder.jk(dm))).max()
    estimate = rounding_error(dm, mol.nao, squared_size(dm, mol.nao), stored.threshold)
    share, rate = reading / streamed, stored.statistics[0].nonzero / resident
    return [
        ("J and K, off the CPU's", f"{error:.1e}", f"{estimate:.1e}: {verdict(error < estimate)}"),
        ("disk alone (GB/s)", f"{stored.statistics[0].bytes / reading / 1e9:.2f}", ""),
        ("streamed, over the disk's rate", f"{share:.2f}", f"0.8: {verdict(share >= 0.8)}"),
        ("slabs that fit in video memory", f"{fitted:.0%}", ""),
        ("from video memory (integrals/s)", f"{rate:.2e}", f"3e10: {verdict(rate >= 3e10)}"),
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("molecule", nargs="?", default="ala:10")
    parser.add_argument("--scratch", help="a folder on the disk to be measured")
    arguments = parser.parse_args()
    try:
        with tempfile.TemporaryDirectory(dir=arguments.scratch) as folder:
            rows = measure(arguments.molecule, folder)
    except LsfockError as problem:
        sys.exit(f"Error: {problem}")
    table(f"GPU, {arguments.molecule}", ("figure", "measured", "target"), rows)
