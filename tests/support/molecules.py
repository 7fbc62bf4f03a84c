from functools import cache

import numpy as np
from pyscf import gto

from lsfock_gpu.molecule.builtin import builtin

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
WATER_XYZ = "3\nwater\n" + WATER.replace("; ", "\n") + "\n"


def make(atoms=WATER, basis="6-31g", **settings):
    if ":" in atoms:
        atoms = [(atom.element, atom.position) for atom in builtin(atoms).atoms]
    return gto.M(atom=atoms, basis=basis, verbose=0, **settings)


@cache
def exact_energy(atoms=WATER, basis="6-31g", method="HF", **settings):
    mol = make(atoms, basis, **settings)
    mf = getattr(mol, method)() if method.isupper() else mol.KS(xc=method)
    mf.run(conv_tol=1e-12, max_cycle=200)
    assert mf.converged
    return mf.e_tot


def densities(mol, *shape, symmetric=True, seed=0):
    dm = np.random.default_rng(seed).uniform(-0.5, 0.5, (*shape, mol.nao, mol.nao))
    return dm + dm.swapaxes(-1, -2) if symmetric else dm


def exact_jk(mol, dm):
    eri = mol.intor("int2e")
    return np.array(
        [np.einsum(f"ijkl,...{x}", eri, dm, optimize=True) for x in ("ji->...kl", "jk->...il")]
    )
