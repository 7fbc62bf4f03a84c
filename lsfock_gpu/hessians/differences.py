"""Derivatives by the atoms' positions, from central differences."""

from collections.abc import Callable

import numpy as np
from pyscf import gto


def by_differences(
    mol: gto.Mole, value_at: Callable[[gto.Mole], np.ndarray], step: float
) -> np.ndarray:
    """[atom, axis, ...]. `step` is in bohr."""
    start, slopes = mol.atom_coords(), []
    for shift in step * np.eye(start.size).reshape(-1, *start.shape):
        ahead, behind = (
            value_at(mol.set_geom_(start + x, unit="bohr", symmetry=False, inplace=False))
            for x in (shift, -shift)
        )
        slopes.append((ahead - behind) / (2 * step))
    return np.reshape(slopes, (*start.shape, *slopes[0].shape))
