"""The electrons' potential at points, and the matrix of charges on them."""

import numpy as np
from pyscf import gto

from lsfock_gpu.coulomb.at_points import (
    CURVATURES,
    SLOPES,
    UNIT_CHARGE,
    Points,
    field_of,
    meet_points,
    point_clouds,
)
from lsfock_gpu.coulomb.fitting import Clouds, matrix_of_clouds, potentials_at_clouds
from lsfock_gpu.coulomb.hermite_form import Charges, Layout, add_matrices, charges_of
from lsfock_gpu.coulomb.mesh.ewald import pair_clouds
from lsfock_gpu.densities.parts import plus_transpose
from lsfock_gpu.integrals.nuclei import nuclei_of
from lsfock_gpu.integrals.primitive_coulomb import PRIMITIVE_FIELDS, SPREAD, STRENGTH
from lsfock_gpu.integrals.source import Source, is_within_engine
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.runtime.threads import ThreadPool

_RUN = 1 << 16  # points whose sums a thread holds at once


def nuclear_field(pool: ThreadPool, mol: gto.Mole, points: Points, order: int = 0) -> np.ndarray:
    """[hermite, point]: the nuclei's potential, and its derivatives."""
    spreads = nuclei_of(mol).records[:, SPREAD]
    clouds = point_clouds(mol.atom_coords(), spreads, mol.atom_charges().astype(float))
    return field_of(pool, clouds, points, order)


def nuclear_gradients(
    pool: ThreadPool, mol: gto.Mole, points: Points, charges: np.ndarray, order: int = 1
) -> np.ndarray:
    """[atom, axis], of the nuclei's energy among these charges. Or its second derivatives."""
    numbers, spreads = mol.atom_charges().astype(float), nuclei_of(mol).records[:, SPREAD]
    clouds = point_clouds(mol.atom_coords(), spreads, numbers, raised=order)
    meet_points(pool, clouds, 1e100 * numbers, points, charges)
    found = UNIT_CHARGE * numbers[:, None] * clouds.potentials.reshape(mol.natm, -1)
    return found[:, SLOPES if order == 1 else CURVATURES]


def largest_potential(charges: np.ndarray) -> float:
    """About the most that they make among the electrons, a few bohr away."""
    return float(np.linalg.norm(charges) + np.abs(charges).sum() / 100)


def _stage_clouds(points: Points) -> Clouds:
    records, count = np.zeros((len(points), PRIMITIVE_FIELDS)), len(points)
    records[:, SPREAD], records[:, 1:4], records[:, STRENGTH] = points.spreads, points.positions, 1
    return Clouds(count, records, np.zeros(count, np.int64), np.arange(count + 1))


class PointField:
    """`cutoff` is of one primitive pair's term. A GPU takes the points as the J engine's clouds."""

    def __init__(self, mol: gto.Mole, cutoff: float, pool: ThreadPool) -> None:
        self.mol, self.cutoff, self.pool, self._member = mol, cutoff, pool, Member(0, 1, pool)
        self.source = Source.arrange(mol, cutoff, cutoff, pool)

    def potential(self, dm: np.ndarray, points: Points, looser: float = 1.0) -> np.ndarray:
        """Of a symmetric density, taken as positive."""
        given = self._member, self.source, _stage_clouds(points), dm, self.cutoff * looser
        if is_within_engine(self.mol) and potentials_at_clouds.is_offered(*given):
            return potentials_at_clouds(*given) * UNIT_CHARGE
        self.pool.offload.record(potentials_at_clouds.name, "cpu")
        return self.field(dm, points, 0, looser)[0]

    def field(self, dm: np.ndarray, points: Points, order: int, looser: float = 1.0) -> np.ndarray:
        """[hermite, point]: that potential, and its derivatives."""
        charges = charges_of(self.source, dm[None], self.pool)
        clouds = pair_clouds(self.source, charges, 0, charges.layout, np.zeros(1))
        sizes = charges.norms / (self.cutoff * looser)
        return meet_points(self.pool, clouds, sizes, points, None, order)

    def on_grid(self, dm: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """That potential, at any number of plain points."""
        runs = (positions[n : n + _RUN] for n in range(0, len(positions), _RUN))
        return np.concatenate([np.zeros(0), *(self.potential(dm, Points(x)) for x in runs)])

    def matrix(self, charges: np.ndarray, points: Points, looser: float = 1.0) -> np.ndarray:
        source, cutoff, size = self.source, self.cutoff * looser, int(self.mol.nao)
        fitted = charges * UNIT_CHARGE, np.abs(charges)
        given = self._member, source, _stage_clouds(points), fitted, cutoff / 100
        if is_within_engine(self.mol) and matrix_of_clouds.is_offered(*given):
            return plus_transpose(matrix_of_clouds(*given), 2.0, self.pool)[0]
        self.pool.offload.record(matrix_of_clouds.name, "cpu")
        none = Charges.zeros(source, layout := Layout.of(source, 1))
        clouds, half = pair_clouds(source, none, 0, layout, none.values), np.zeros((1, size, size))
        sizes = source.tables.primitives[:, STRENGTH] * largest_potential(charges) / cutoff
        meet_points(self.pool, clouds, sizes, points, charges)
        add_matrices(source, clouds.potentials, self.pool, half)
        return plus_transpose(half, 2.0, self.pool)[0]
