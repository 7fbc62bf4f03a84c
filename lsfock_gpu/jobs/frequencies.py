"""A job's Hessian: the memory that it takes, and its record."""

import numpy as np
from pyscf import gto

from lsfock_gpu.analysis.record import HessianRecord
from lsfock_gpu.errors import LsfockError
from lsfock_gpu.hessians.skeleton import atoms_in_a_batch
from lsfock_gpu.molecule.point_charges import charges_around
from lsfock_gpu.molecule.writing import atoms_of
from lsfock_gpu.properties.hessian import SecondDerivatives
from lsfock_gpu.runtime import machine
from lsfock_gpu.runtime.units import size_text
from lsfock_gpu.scf.curvature import STACK_BYTES
from lsfock_gpu.scf.solution import Solution
from lsfock_gpu.spelling import option

PRODUCTS = 4.5  # for each displacement
ROUGH = 30.0  # times looser, for a Hessian that only steers a search
_ORBITAL_ARRAYS = 10  # of [displacement, orbital, filled orbital], besides the subspace


def hessian_bytes(mol: gto.Mole, spins: int) -> int:
    """Beyond the SCF's."""
    size, square = 3 * mol.natm, 8 * spins * int(mol.nao) ** 2
    vectors = 8 * size * int(mol.nao) * sum(mol.nelec[:spins])
    matrices = 4 * 3 * atoms_in_a_batch(mol, spins) * square + 2 * vectors
    response = (_ORBITAL_ARRAYS + 2.5 * PRODUCTS) * vectors + min(STACK_BYTES, 12 * size * square)
    return int(max(matrices, response, 4 * vectors + size * square))


def reserve_memory(mol: gto.Mole, spins: int) -> int:
    """The bytes to keep free. A Hessian that cannot fit is refused before the SCF."""
    needed, free = hessian_bytes(mol, spins), machine.free_memory()
    if needed > free:
        raise LsfockError(
            f"the Hessian of {mol.natm} atoms in {mol.nao:,} functions needs about "
            f"{size_text(needed)} of memory, and {size_text(free)} is free. Use a smaller basis "
            f"or a machine with more memory, or leave out {option('frequencies', True)}."
        )
    return needed


def rough_cost(mol: gto.Mole, spins: int) -> float:
    """In SCFs with their gradients."""
    return np.inf if hessian_bytes(mol, spins) > machine.free_memory() / 3 else 1 + mol.nao / 50


def hessian_record(
    solution: Solution, method: str, gradient: np.ndarray, derivatives: SecondDerivatives
) -> HessianRecord:
    mol, (hessian, dipoles) = solution.mol, derivatives
    return HessianRecord(
        method=method,
        basis=getattr(mol, "basis_name", ""),
        charge=int(mol.charge),
        multiplicity=int(mol.spin + 1),
        energy=solution.energy,
        atoms=[label for label, *_ in atoms_of(mol)],
        positions=mol.atom_coords(),
        gradient=gradient,
        hessian=hessian.transpose(0, 2, 1, 3),
        dipole_derivatives=dipoles,
        isotopes=getattr(mol, "isotopes", None),
        embedded=bool(charges_around(mol)),
    )
