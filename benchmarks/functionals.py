"""Every functional that libxc lists: each gives PySCF's energy, or a clear refusal.

The energy is that of one density of water's cation, which needs no SCF to converge.
"""

import warnings
from collections import Counter

import numpy as np
from pyscf import gto
from pyscf.dft import libxc

from lsfock_gpu import LsfockError, apply
from lsfock_gpu.methods.mean_field import make_method

_WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"
_WITHIN = 1e-7


def names() -> list[str]:
    """A correlation functional is tried with Slater's exchange."""
    listed = sorted(name.lower() for name in libxc.available_libxc_functionals())
    return ["slater," * ("_c_" in name and "hyb" not in name) + name for name in listed]


def outcome(name: str, dm: np.ndarray, mol: gto.Mole) -> str:
    try:
        mf = make_method(mol, name, "30,110")[0]
        mf.nlcgrids.level = 0
        ours = apply(mf, threads=1).energy_tot(dm)
    except LsfockError as error:
        return "refused: " + str(error).replace(name, "").split(". ")[0].rpartition(": ")[2]
    theirs = make_method(mol, name, "30,110")[0]
    theirs.nlcgrids.level = 0
    apart = abs(ours - theirs.energy_tot(dm))
    return "agrees" if apart < _WITHIN else f"DIFFERS: {name}, by {apart:.1e}"


def sweep(chosen: list[str]) -> Counter[str]:
    mol = gto.M(atom=_WATER, basis="6-31g", charge=1, spin=1, verbose=0)
    dm = np.array(mol.UHF().run().make_rdm1())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = (outcome(name, dm, mol) for name in chosen)
        return Counter(
            " ".join(x for x in text.split() if "_" not in x or "DIFFERS" in text) for text in found
        )


if __name__ == "__main__":
    for text, count in sweep(names()).most_common():
        print(f"{count:5} {text}")
