"""The point charges of PySCF's `qmmm`, on our engine."""

from typing import Any

import numpy as np
from pyscf import gto

from lsfock_gpu.molecule.point_charges import PointCharges
from lsfock_gpu.terms.embedding import Embedding

MODULE = "pyscf.qmmm.itrf"
_OURS_FROM = 100  # charges; fewer do not repay our set-up


def charges_of(mf: Any, method: Any) -> PointCharges | None:
    """If the `method` that ours would stand in for is that module's own."""
    if method.__module__ != MODULE or mf.mol.omega or mf.mm_mol.natm < _OURS_FROM:
        return None
    own = mf.mm_mol
    spreads = 1 / own.get_zetas() if own.charge_model == "gaussian" else 0.0
    return PointCharges(own.atom_coords(), np.array(own.atom_charges(), float), spreads)


def core_hamiltonian(mf: Any, mol: gto.Mole, charges: PointCharges) -> np.ndarray:
    from pyscf.qmmm.itrf import QMMMSCF

    alone = super(QMMMSCF, mf).get_hcore(mol)
    return alone + Embedding(mol, charges, mf.lsfock_team.pool).matrix
