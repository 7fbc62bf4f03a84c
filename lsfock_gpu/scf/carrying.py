"""Orbitals that go along with their atoms, as a guess at another geometry."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from pyscf import gto

from lsfock_gpu.scf.orbitals import MolecularOrbitals
from lsfock_gpu.terms.hamiltonian import Spin

FAR = 1.0  # bohr: an atom that jumps so far may have turned its bonds, or changed them


def _turned_functions(mol: gto.Mole, turn: np.ndarray) -> np.ndarray:
    """[N, N]: from coefficients to the same orbitals' after each point r becomes r @ turn."""
    points, blocks = np.random.default_rng(0).normal(size=(200, 3)), {}
    for momentum in set(mol._bas[:, gto.ANG_OF].tolist()):
        shell = gto.M(atom="He", basis=[[momentum, [0.1, 1.0]]], cart=mol.cart, verbose=0)
        after, before = (shell.eval_gto("GTOval", x) for x in (points @ turn, points))
        blocks[momentum] = np.linalg.lstsq(after, before)[0]
    shells = ([blocks[mol.bas_angular(n)]] * mol.bas_nctr(n) for n in range(mol.nbas))
    return scipy.linalg.block_diag(*(block for own in shells for block in own))


class Carried(NamedTuple):
    positions: np.ndarray  # at which they are a solution
    orbitals: MolecularOrbitals

    def distance(self, mol: gto.Mole) -> float:
        """Of the atom that is furthest off, but for a shift of them all."""
        moves = mol.atom_coords() - self.positions
        return float(np.linalg.norm(moves - moves.mean(0), axis=1).max())

    def turned_to(self, mol: gto.Mole) -> "Carried":
        """As the whole molecule has turned. Itself, if that is too little to matter."""
        old, new = (x - x.mean(0) for x in (self.positions, mol.atom_coords()))
        # The least turn, where the atoms leave it open: those of a line, or one alone.
        left, _, right = np.linalg.svd(old.T @ new + 1e-3 * np.eye(3))
        left[:, 2] *= np.sign(np.linalg.det(left @ right))
        if np.abs((turn := left @ right) - np.eye(3)).max() < 0.05:
            return self
        coefficients = _turned_functions(mol, turn) @ self.orbitals.coefficients
        return Carried(old @ turn, self.orbitals._replace(coefficients=coefficients))

    def densities(self, spin: Spin, mol: gto.Mole) -> np.ndarray:
        """Of the filled orbitals, made orthonormal again among `mol`'s functions."""
        overlap, found = mol.intor_symmetric("int1e_ovlp"), []
        for own, numbers in self.orbitals.by_spin(spin):
            c = own[:, numbers > 0]
            found.append(numbers.max() * c @ np.linalg.solve(c.T @ overlap @ c, c.T))
        return np.array(found)
