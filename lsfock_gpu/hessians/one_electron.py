"""The terms of the overlap, the kinetic energy and core potentials, from PySCF's integrals."""

from collections.abc import Iterator

import numpy as np
from pyscf import gto

from lsfock_gpu.hessians.movable import add_rows, atom_of_functions


def _by_atoms(mol: gto.Mole, integrals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """[atom, axis, atom, axis]: twice the sum of integrals[two axes, N, N] times the weights."""
    onto = np.eye(mol.natm)[:, atom_of_functions(mol)]
    blocks = onto @ (integrals * weights) @ onto.T
    return 2 * blocks.reshape(3, 3, mol.natm, mol.natm).transpose(2, 0, 3, 1)


def _core_potentials(mol: gto.Mole) -> Iterator[int]:
    for atom in np.unique(mol._ecpbas[:, gto.ATOM_OF]).tolist() if mol.has_ecp() else ():
        with mol.with_rinv_at_nucleus(atom):
            yield atom


def one_electron_hessian(mol: gto.Mole, dm: np.ndarray, energy_weighted: np.ndarray) -> np.ndarray:
    """But for the diagonal blocks."""
    hessian = _by_atoms(mol, mol.intor("int1e_ipkinip", comp=9), dm)
    hessian -= _by_atoms(mol, mol.intor("int1e_ipovlpip", comp=9), energy_weighted)
    for atom in _core_potentials(mol):
        across = _by_atoms(mol, mol.intor("ECPscalar_iprinvip", comp=9), dm)
        own = (across + _by_atoms(mol, mol.intor("ECPscalar_ipiprinv", comp=9), dm)).sum(2)
        hessian += across
        hessian[:, :, atom] -= own
        hessian[atom] -= own.transpose(2, 0, 1)
    return hessian


def add_one_electron_matrices(mol: gto.Mole, atoms: range, halves: np.ndarray) -> None:
    """To halves[atom, axis, N, N]."""
    rows = -mol.intor("int1e_ipkin")
    for atom in _core_potentials(mol):
        rows -= (own := mol.intor("ECPscalar_iprinv", comp=3))
        if atom in atoms:
            halves[atom - atoms.start] += own
    add_rows(halves, mol, atoms, rows)


def overlap_derivatives(mol: gto.Mole, orbitals: np.ndarray, filled: np.ndarray) -> np.ndarray:
    """[(atom, axis), orbital, filled orbital]."""
    rows = -mol.intor("int1e_ipovlp")
    with_filled, with_all = rows @ filled, (rows @ orbitals).swapaxes(1, 2)
    return np.concatenate(
        [
            orbitals[start:end].T @ with_filled[:, start:end]
            + with_all[:, :, start:end] @ filled[start:end]
            for *_, start, end in mol.aoslice_by_atom()
        ]
    )


def dipole_derivatives(mol: gto.Mole, dm: np.ndarray) -> np.ndarray:
    """[(atom, axis), axis of the dipole], at a fixed density."""
    with mol.with_common_origin((0, 0, 0)):
        integrals = mol.intor("int1e_irp", comp=9).reshape(3, 3, *dm.shape)
    onto = np.eye(mol.natm)[:, atom_of_functions(mol)]
    found = 2 * np.einsum("aj,cxj->axc", onto, np.einsum("cxij,ij->cxj", integrals, dm))
    return (found + mol.atom_charges()[:, None, None] * np.eye(3)).reshape(-1, 3)
