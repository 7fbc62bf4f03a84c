"""The pairwise dispersion terms of B97-D and wB97X-D, which PySCF lacks.

Both are -s6 sum of C6 / R^6 times a damping function, with the atomic C6 and radii of Grimme,
J. Comput. Chem. 27, 1787. wB97X-D's damping is from Chai and Head-Gordon, PCCP 10, 6615.
"""

import numpy as np
from pyscf import gto
from pyscf.data import elements, nist

from lsfock_gpu.errors import InputError
from lsfock_gpu.hessians.differences import by_differences

KINDS = "d2", "chg"
# H to Xe: J nm^6 / mol, and Å.
_C6 = np.array([
    0.14, 0.08, 1.61, 1.61, 3.13, 1.75, 1.23, 0.70, 0.75, 0.63,
    5.71, 5.71, 10.79, 9.23, 7.84, 5.57, 5.07, 4.61,
    *[10.80] * 12, 16.99, 17.10, 16.37, 12.64, 12.47, 12.01,
    *[24.67] * 12, 37.32, 38.71, 38.44, 31.74, 31.50, 29.99,
]) / (nist.HARTREE2J * nist.AVOGADRO * (nist.BOHR / 10) ** 6)  # fmt: skip
_RADII = np.array([
    1.001, 1.012, 0.825, 1.408, 1.485, 1.452, 1.397, 1.342, 1.287, 1.243,
    1.144, 1.364, 1.639, 1.716, 1.705, 1.683, 1.639, 1.595,
    1.485, 1.474, *[1.562] * 10, 1.650, 1.727, 1.760, 1.771, 1.749, 1.727,
    1.628, 1.606, *[1.639] * 10, 1.672, 1.804, 1.881, 1.892, 1.892, 1.881,
]) / nist.BOHR  # fmt: skip


def pairwise_dispersion(mol: gto.Mole, kind: str) -> tuple[float, np.ndarray]:
    """The energy and its gradient. Ghosts take no part."""
    numbers = np.array([elements.charge(mol.atom_pure_symbol(atom)) for atom in range(mol.natm)])
    if numbers.max() > len(_C6):
        raise InputError(
            "this dispersion term has no parameters past xenon. Use wb97x-d3 or b97-d3."
        )
    real = np.flatnonzero(numbers)
    i, j = (real[x] for x in np.triu_indices(len(real), 1))
    apart = mol.atom_coords()[i] - mol.atom_coords()[j]
    r, contact = np.linalg.norm(apart, axis=1), _RADII[numbers[i] - 1] + _RADII[numbers[j] - 1]
    if kind == "d2":  # the damping is 1 / (1 + x)
        scale, x, decay = 1.25, np.exp(-20 * (r / contact - 1)), 20 / contact
    else:
        scale, x, decay = 1.0, 6 * (r / contact) ** -12, 12 / r
    energies = -scale * np.sqrt(_C6[numbers[i] - 1] * _C6[numbers[j] - 1]) / r**6 / (1 + x)
    forces = (energies * (decay * x / (1 + x) - 6 / r) / r)[:, None] * apart
    gradient = np.zeros((mol.natm, 3))
    np.add.at(gradient, i, forces)
    np.add.at(gradient, j, -forces)
    return float(energies.sum()), gradient


def pairwise_hessian(mol: gto.Mole, kind: str) -> np.ndarray:
    """[atom, atom, axis, axis]."""
    slopes = by_differences(mol, lambda moved: pairwise_dispersion(moved, kind)[1], 1e-4)
    return slopes.transpose(0, 2, 1, 3)
