"""SMD's energy of cavitation, dispersion and solvent structure, by the routine that PySCF has."""

from types import SimpleNamespace

import numpy as np
from pyscf import gto

from lsfock_gpu.hessians.differences import by_differences
from lsfock_gpu.solvation.surface import real_atoms

_STEP = 1e-4  # bohr


class Cavity:
    """Around the true atoms: a ghost carves nothing, and no core potential hides an element."""

    def __init__(self, mol: gto.Mole, solvent: str) -> None:
        from pyscf.solvent.smd import get_cds_legacy

        self._mol, self._solvent, real = mol, solvent, real_atoms(mol)
        numbers = np.array([gto.charge(x) for x in mol.elements])[real]
        nuclei = SimpleNamespace(
            natm=len(real),
            atom_charges=numbers.copy,
            atom_coords=lambda unit: mol.atom_coords(unit)[real],
        )
        model = SimpleNamespace(mol=nuclei, solvent=solvent, solvent_descriptors=None)
        self.gradient = np.zeros((mol.natm, 3))
        energy, self.gradient[real] = get_cds_legacy(model)
        self.energy = float(energy)

    def hessian(self) -> np.ndarray:
        """[atom, atom, axis, axis], by differences."""
        slopes = by_differences(self._mol, lambda x: Cavity(x, self._solvent).gradient, _STEP)
        return slopes.transpose(0, 2, 1, 3)
