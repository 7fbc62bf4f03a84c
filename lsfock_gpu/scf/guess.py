"""Where an SCF starts: PySCF's minao guess, made faster."""

from functools import cache

import numpy as np
import scipy.linalg
from pyscf import gto, lib
from pyscf.scf import hf


def _is_independent(overlap: np.ndarray) -> bool:
    """Whether PySCF would keep every combination of the basis functions."""
    shifted = overlap - hf.overlap_zero_eigenvalue_threshold * np.eye(len(overlap))
    try:
        scipy.linalg.cholesky(shifted, overwrite_a=True)
    except np.linalg.LinAlgError:
        return False
    return True


@cache
def _occupied_shells(element: str) -> tuple[list, np.ndarray]:
    """The atomic natural orbitals that PySCF fills, and each function's electrons."""
    atom = gto.M(atom=element, basis="ano", spin=None, verbose=0)
    electrons, starts = hf.init_guess_by_minao(atom).diagonal(), atom.ao_loc
    shells, occupations = [], []
    for n, (momentum, *primitives) in enumerate(atom._basis[element]):
        own = electrons[starts[n] : starts[n + 1]].reshape(-1, 2 * momentum + 1)
        if filled := np.count_nonzero(own[:, 0] > 1e-6):
            shells.append([momentum, *(row[: 1 + filled] for row in primitives)])
            occupations += list(own[:filled].ravel())
    return shells, np.array(occupations)


def minao_density(mol: gto.Mole) -> np.ndarray | None:
    """Without the empty functions that take minutes in a protein. None where PySCF is needed."""
    charges = mol.atom_charges()
    if mol.has_ecp() or mol.cart or charges.min() < 1 or charges.max() > gto.charge("Cm"):
        return None
    if not _is_independent(overlap := mol.intor_symmetric("int1e_ovlp")):
        return None
    atoms = {element: _occupied_shells(element) for element in set(mol.elements)}
    minimal = gto.M(
        atom=list(zip(mol.elements, mol.atom_coords(), strict=True)),
        basis={element: shells for element, (shells, _) in atoms.items()},
        unit="bohr",
        spin=None,
        verbose=0,
    )
    occupations = np.concatenate([atoms[element][1] for element in mol.elements])
    factor = scipy.linalg.cho_factor(overlap, overwrite_a=True)
    orbitals = scipy.linalg.cho_solve(factor, gto.intor_cross("int1e_ovlp", mol, minimal))
    dm = (orbitals * occupations) @ orbitals.T
    return lib.tag_array(dm, mo_coeff=orbitals, mo_occ=occupations)
