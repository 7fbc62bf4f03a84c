"""Nuclei as kets of one primitive, for the engine's Hermite integrals."""

from typing import NamedTuple

import numpy as np
from pyscf import gto

NUCLEUS_FIELDS = 4  # the first of a primitive's record: 1 / exponent and the centre


class Nuclei(NamedTuple):
    number: int
    records: np.ndarray
    values: np.ndarray  # what stands in the place of a ket's coefficient


def nuclei_of(mol: gto.Mole) -> Nuclei:
    exponents = mol._env[mol._atm[:, gto.PTR_ZETA]] * (mol._atm[:, gto.NUC_MOD_OF] == gto.NUC_GAUSS)
    spread = np.divide(1, exponents, out=np.zeros(mol.natm), where=exponents > 0)
    records = np.column_stack([spread, mol.atom_coords()])
    return Nuclei(mol.natm, records, -mol.atom_charges() / np.pi**1.5)
