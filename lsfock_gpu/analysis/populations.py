"""Electrons by atom, after Mulliken, Löwdin and Hirshfeld, and Mayer's bond orders.

Each function takes the densities [spin, N, N] of both spins.
"""

import warnings

import numpy as np
from pyscf import gto, scf
from scipy.spatial.distance import cdist

from lsfock_gpu.gradients.electronic import sum_by_atom
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.xc.becke import build_grid
from lsfock_gpu.xc.quadrature import Precision, Quadrature

_RADII = np.geomspace(1e-6, 60, 6000)  # bohr, of a free atom's table
_RUN = 8192  # points


def mulliken(mol: gto.Mole, dms: np.ndarray) -> np.ndarray:
    """[atom, spin]."""
    return sum_by_atom(mol, np.einsum("sij,ij->is", dms, mol.intor_symmetric("int1e_ovlp")))


def lowdin(mol: gto.Mole, dms: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(
        mol.intor_symmetric("int1e_ovlp") / np.outer(*[norms := _norms(mol)] * 2)
    )
    root = (vectors * np.sqrt(values.clip(0))) @ vectors.T * norms
    return sum_by_atom(mol, np.einsum("sij,ij->is", root @ dms, root))


def _norms(mol: gto.Mole) -> np.ndarray:
    """Cartesian functions are not all of length 1."""
    return np.sqrt(mol.intor_symmetric("int1e_ovlp").diagonal())


def _free_atoms(mol: gto.Mole) -> dict[str, np.ndarray]:
    """For each label, the spherical Hartree-Fock atom's density in this basis, at `_RADII`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        dm, tables = scf.hf.init_guess_by_atom(mol), {}
    for atom, (first, last, start, end) in enumerate(mol.aoslice_by_atom()):
        if mol.atom_symbol(atom) not in tables:
            line = mol.atom_coord(atom) + _RADII[:, None] * (0, 0, 1)
            values = mol.eval_gto("GTOval", line, shls_slice=(first, last))
            tables[mol.atom_symbol(atom)] = ((values @ dm[start:end, start:end]) * values).sum(1)
    return tables


def hirshfeld(mol: gto.Mole, dms: np.ndarray, pool: ThreadPool) -> np.ndarray:
    from pyscf.dft.gen_grid import Grids

    grid, tables = build_grid(Grids(mol), mol, pool), _free_atoms(mol)
    quadrature = Quadrature(Member(0, 1, pool), mol, grid.coords, grid.weights)
    spins = dms[: 1 + bool((dms[0] != dms[1]).any())]
    rho = (
        quadrature.densities(pool, spins, 1, Precision(np.float32, 1e-10))[:, 0]
        * quadrature.weights
    )
    points, step = quadrature.grid.blocks.points.reshape(3, -1).T, np.log(_RADII[1] / _RADII[0])

    def of_run(first: int) -> np.ndarray:
        distances = cdist(mol.atom_coords(), points[first : first + _RUN])
        places = np.log(distances.clip(_RADII[0], _RADII[-2]) / _RADII[0]) / step
        for atom, place in enumerate(places):
            table, below = tables[mol.atom_symbol(atom)], place.astype(int)
            place[:] = table[below] + (place - below) * (table[below + 1] - table[below])
        return places @ (rho[:, first : first + _RUN] / places.sum(0).clip(1e-300)).T

    found = np.sum(pool.map(of_run, range(0, len(points), _RUN)), axis=0) * np.ones(2)
    return found * (np.array(mol.nelec) / found.sum(0).clip(1e-300))  # the grid misses a trifle


def mayer_bond_orders(mol: gto.Mole, dms: np.ndarray) -> np.ndarray:
    """[atom, atom]."""
    mixed = dms @ mol.intor_symmetric("int1e_ovlp")
    return 2 * sum_by_atom(mol, sum_by_atom(mol, (mixed * mixed.swapaxes(1, 2)).sum(0)).T)
