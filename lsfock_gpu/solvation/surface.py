"""The cavity's surface, by Lange and Herbert's switching Gaussians (J. Chem. Phys. 133, 244111).

Each atom's sphere has a Lebedev grid of Gaussian charges. A point's exposure F falls smoothly from
1 to 0 as it enters another sphere. The points and numbers are PySCF's.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyscf import gto
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lsfock_gpu.coulomb.at_points import Points
from lsfock_gpu.hessians.movable import by_sum_rule

_LEAST_WEIGHT, _LEAST_DEPTH = 1e-16, 1e-8


def real_atoms(mol: gto.Mole) -> np.ndarray:
    """A ghost carves nothing."""
    return np.flatnonzero([not gto.is_ghost_atom(mol.atom_symbol(n)) for n in range(mol.natm)])


def _switch(x: np.ndarray) -> np.ndarray:
    return x * x * x * (10 - 15 * x + 6 * x * x)


class _Switching(NamedTuple):
    """Each point within another atom's switching shell, and ln F's derivatives by that distance."""

    point: np.ndarray
    atom: np.ndarray
    direction: np.ndarray  # from the atom
    distance: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray


class Surface:
    """Its arrays have an item for each point, atom by atom. `radii` are by atomic number."""

    def __init__(self, mol: gto.Mole, radii: np.ndarray, per_sphere: int) -> None:
        from pyscf.dft.LebedevGrid import MakeAngularGrid
        from pyscf.solvent.pcm import XI

        self.atoms, real, grid = mol.natm, real_atoms(mol), MakeAngularGrid(per_sphere)
        elements = mol.elements
        centres, sizes = mol.atom_coords()[real], radii[[gto.charge(elements[n]) for n in real]]
        share = np.sqrt(14 / per_sphere)  # of a radius, in which F changes
        widths, weights = share * sizes, 4 * np.pi * grid[:, 3]
        inner = sizes - widths * (0.5 + 1 / share - np.sqrt(share**-2 - 1 / 28))
        near = KDTree(centres).query_ball_point(centres, sizes + (inner + widths).max())
        exposure, shells = np.empty((len(real), per_sphere)), []
        for n, found in enumerate(near):
            others = np.setdiff1d(found, n)
            distances = cdist(centres[n] + sizes[n] * grid[:, :3], centres[others])
            depth = ((distances - inner[others]) / widths[others]).clip(max=1)
            exposure[n] = _switch(depth * (depth >= _LEAST_DEPTH)).prod(1)
            exposure[n, weights * exposure[n] <= _LEAST_WEIGHT] = 0
            point, other = np.nonzero((depth < 1) & (exposure[n, :, None] > 0))
            shells.append([n * per_sphere + point, others[other]])
        sphere, node = np.nonzero(exposure)
        self.owner, self.radius, self.normals = real[sphere], sizes[sphere], grid[node, :3]
        self.exposure = exposure[sphere, node]
        self.area = weights[node] * self.radius**2 * self.exposure
        self.sharpness = XI[per_sphere] / (self.radius * np.sqrt(weights[node]))  # root of exponent
        self.positions = centres[sphere] + self.radius[:, None] * self.normals
        self.spreads = self.sharpness**-2.0
        point, other = np.hstack(shells)
        kept = np.asarray(np.searchsorted(sphere * per_sphere + node, point))
        self._shells = kept, real[other], centres[other], inner[other], widths[other]

    def __len__(self) -> int:
        return len(self.owner)

    @cached_property
    def points(self) -> Points:
        return Points(self.positions, self.spreads)

    @property
    def self_repulsion(self) -> np.ndarray:
        """It keeps the charge off a buried point."""
        return self.sharpness * np.sqrt(2 / np.pi) / self.exposure

    def by_owner(self, values: np.ndarray) -> np.ndarray:
        """[point, ...] summed into [atom, ...]."""
        found = np.zeros((self.atoms, *values.shape[1:]))
        owners, starts = np.unique(self.owner, return_index=True)
        found[owners] = np.add.reduceat(values, starts)
        return found

    @cached_property
    def _switching(self) -> _Switching:
        point, atom, centres, inner, widths = self._shells
        distance = np.linalg.norm(apart := self.positions[point] - centres, axis=1)
        x = (distance - inner) / widths
        slope = 30 * (x * (1 - x)) ** 2 / _switch(x) / widths
        curvature = 60 * x * (1 - x) * (1 - 2 * x) / _switch(x) / widths**2 - slope**2
        return _Switching(point, atom, apart / distance[:, None], distance, slope, curvature)

    def exposure_gradient(self, weights: np.ndarray) -> np.ndarray:
        """[atom, axis], of the sum of weight ln F."""
        own, found = self._switching, np.zeros((self.atoms, 3))
        pulls = (weights[own.point] * own.slope)[:, None] * own.direction
        np.add.at(found, self.owner[own.point], pulls)
        np.subtract.at(found, own.atom, pulls)
        return found

    def exposure_slopes(self) -> np.ndarray:
        """[(atom, axis), point], of ln F."""
        own, slopes = self._switching, np.zeros((self.atoms, 3, len(self)))
        slopes[own.atom, :, own.point] = own.slope[:, None] * own.direction
        return self.moved(slopes)

    def exposure_hessian(self, weights: np.ndarray) -> np.ndarray:
        """[atom, axis, atom, axis], of the sum of weight ln F."""
        own, blocks = self._switching, np.zeros((self.atoms, self.atoms, 3, 3))
        across, along = own.slope / own.distance, own.direction[:, :, None] * own.direction[:, None]
        each = (own.curvature - across)[:, None, None] * along + across[:, None, None] * np.eye(3)
        each *= weights[own.point, None, None]
        np.add.at(blocks, (self.owner[own.point], own.atom), each)
        return between_atoms(blocks)

    def moved(self, slopes: np.ndarray) -> np.ndarray:
        """[(atom, axis), point]: the derivatives of a value at each point, which its owner carries.

        `slopes` [atom, axis, point] has each atom's part of that value's gradient. It is spent.
        """
        own = self.owner, slice(None), np.arange(len(self))
        slopes[own] -= slopes.sum(0).T
        return np.negative(slopes, out=slopes).reshape(-1, len(self))


def between_atoms(blocks: np.ndarray) -> np.ndarray:
    """[atom, axis, atom, axis], from the curvatures [A, B, axis, axis] of A's points by B."""
    return by_sum_rule(-(blocks + blocks.swapaxes(0, 1)).transpose(0, 2, 1, 3))
