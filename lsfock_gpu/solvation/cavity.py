"""SMD's energy of cavitation, dispersion and solvent structure, by the routine that PySCF has."""

from types import SimpleNamespace

import numpy as np
from pyscf import gto

from lsfock_gpu.solvation.surface import real_atoms

_STEP = 1e-4  # bohr


class Cavity:
    """Around the true atoms: a ghost carves nothing, and no core potential hides an element."""

    def __init__(self, mol: gto.Mole, solvent: str) -> None:
        self._real, self._positions, self._solvent = real_atoms(mol), mol.atom_coords(), solvent
        self._numbers = np.array([gto.charge(x) for x in mol.elements])[self._real]
        self.energy, self.gradient = self._at(self._positions)

    def _at(self, positions: np.ndarray) -> tuple[float, np.ndarray]:
        from pyscf.solvent.smd import get_cds_legacy

        nuclei = SimpleNamespace(
            natm=len(self._real),
            atom_charges=self._numbers.copy,
            atom_coords=lambda unit: positions[self._real],
        )
        model = SimpleNamespace(mol=nuclei, solvent=self._solvent, solvent_descriptors=None)
        gradient = np.zeros_like(positions)
        energy, gradient[self._real] = get_cds_legacy(model)
        return float(energy), gradient

    def hessian(self) -> np.ndarray:
        """[atom, atom, axis, axis], by differences."""
        start = self._positions
        shifts = _STEP * np.eye(start.size).reshape(-1, *start.shape)
        slopes = [(self._at(start + x)[1] - self._at(start - x)[1]) / (2 * _STEP) for x in shifts]
        return np.reshape(slopes, start.shape * 2).transpose(0, 2, 1, 3)
