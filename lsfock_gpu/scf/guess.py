"""Where an SCF starts: PySCF's minao guess, made faster, or another geometry's orbitals."""

from functools import cache
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto, lib, scf
from pyscf.scf import hf

from lsfock_gpu.methods.lean import is_independent

_HEAVIEST = 96  # with a minimal basis
_ORTHONORMAL = 1e-7


def made_orthonormal(mo_coeff: Any, overlap: np.ndarray) -> np.ndarray | None:
    """The orbitals after Löwdin's step; None if they need none."""
    spins = np.reshape(mo_coeff, (-1, *np.shape(mo_coeff)[-2:]))
    metrics = [np.linalg.eigh(x.conj().T @ overlap @ x) for x in spins]
    noise = 1e-13 * np.abs(spins).max() ** 2  # in a nearly dependent basis
    if max(np.abs(values - 1).max() for values, _ in metrics) < _ORTHONORMAL + noise:
        return None
    mended = [
        x @ (vectors / np.sqrt(values)) @ vectors.conj().T
        for x, (values, vectors) in zip(spins, metrics, strict=True)
    ]
    return np.reshape(mended, np.shape(mo_coeff))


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
    if mol.has_ecp() or mol.cart or charges.min() < 1 or charges.max() > _HEAVIEST:
        return None
    if not is_independent(overlap := mol.intor_symmetric("int1e_ovlp")):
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


def shaped_for(mf: Any, spins: np.ndarray) -> np.ndarray:
    return spins if isinstance(mf, scf.uhf.UHF | scf.rohf.ROHF) else spins.sum(0)


def carried_density(mf: Any, mol: gto.Mole) -> np.ndarray:
    """Of the solver's occupied orbitals, taken along with the atoms and made orthonormal again."""
    overlap = mol.intor_symmetric("int1e_ovlp")
    if np.ndim(mf.mo_occ) == 2:
        spins = [c[:, n > 0] for c, n in zip(mf.mo_coeff, mf.mo_occ, strict=True)]
    else:
        spins = [mf.mo_coeff[:, mf.mo_occ > least] for least in (0, 1)]
    return shaped_for(mf, np.array([c @ np.linalg.solve(c.T @ overlap @ c, c.T) for c in spins]))
