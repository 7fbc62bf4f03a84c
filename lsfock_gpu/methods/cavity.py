"""PySCF's solvents around the true atoms: a ghost carves nothing, and no core hides an element."""

from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
from pyscf import gto
from pyscf.solvent import pcm, smd

from lsfock_gpu.hessians.differences import by_differences

Model = pcm.PCM if TYPE_CHECKING else object  # the real base class comes second


def _real(mol: gto.Mole) -> np.ndarray:
    return np.flatnonzero([not gto.is_ghost_atom(mol.atom_symbol(n)) for n in range(mol.natm)])


def real_atoms(mol: gto.Mole) -> gto.Mole:
    """Their nuclei alone."""
    real, nuclei = _real(mol), mol.copy(deep=False)
    nuclei._atm, nuclei._atom, nuclei._bas = (
        mol._atm[real],
        [mol._atom[n] for n in real],
        mol._bas[:0],
    )
    return nuclei


def among_all_atoms(surface: dict[str, Any], mol: gto.Mole) -> dict[str, Any]:
    """A ghost gets no points, and a sphere that switches none off."""
    real, slices, end = _real(mol), iter(surface["gslice_by_atom"]), 0
    inner, width, by_atom = np.full(mol.natm, -1e3), np.ones(mol.natm), []
    inner[real], width[real] = surface["R_in_J"], surface["R_sw_J"]
    for n in range(mol.natm):
        by_atom.append(next(slices) if n in real else [end, end])
        end = by_atom[-1][1]
    spheres = {"R_in_J": inner, "R_sw_J": width, "atom_coords": mol.atom_coords()}
    return surface | spheres | {"gslice_by_atom": by_atom}


def cavity_terms(model: Any, mol: gto.Mole) -> tuple[float, np.ndarray]:
    """SMD's energy of cavitation, dispersion and solvent structure, and its gradient."""
    nuclei, gradient = real_atoms(mol), np.zeros((mol.natm, 3))
    nuclei._atm[:, gto.CHARGE_OF] = [gto.charge(element) for element in nuclei.elements]
    named = {"solvent": model.solvent, "solvent_descriptors": model.solvent_descriptors}
    energy, gradient[_real(mol)] = smd.get_cds_legacy(SimpleNamespace(mol=nuclei, **named))
    return energy, gradient


class AroundRealAtoms(Model):  # type: ignore[misc, valid-type]
    mol: gto.Mole
    surface: Any

    def build(self, ng: int | None = None) -> "AroundRealAtoms":
        mol, self.mol = self.mol, real_atoms(self.mol)
        try:
            super().build(ng)
        finally:
            self.mol = mol
        self.surface = among_all_atoms(self.surface, mol)
        return self


class TruePCM(AroundRealAtoms, pcm.PCM):
    pass


class TrueSMD(AroundRealAtoms, smd.SMD):
    def get_cds(self) -> float:
        return cavity_terms(self, self.mol)[0]

    def grad(self, dm: np.ndarray) -> np.ndarray:
        from pyscf.solvent.grad.pcm import grad_nuc, grad_qv
        from pyscf.solvent.grad.smd import grad_solver

        parts = (part(self, dm) for part in (grad_qv, grad_solver, grad_nuc))
        return sum(parts, cavity_terms(self, self.mol)[1])

    def hess(self, dm: np.ndarray) -> np.ndarray:
        slopes = by_differences(self.mol, lambda moved: cavity_terms(self, moved)[1], 1e-4)
        return pcm.PCM.hess(self, dm) + slopes.transpose(0, 2, 1, 3)
