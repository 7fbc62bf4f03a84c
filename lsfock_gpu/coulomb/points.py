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
from lsfock_gpu.coulomb.mesh.ewald import mesh_pays, pair_clouds, potentials_between
from lsfock_gpu.densities.parts import plus_transpose
from lsfock_gpu.integrals.nuclei import nuclei_of
from lsfock_gpu.integrals.primitive_coulomb import PRIMITIVE_FIELDS, SPREAD, STRENGTH
from lsfock_gpu.integrals.source import Source, is_within_engine
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.runtime.threads import ThreadPool

_RUN = 1 << 16  # points whose sums a thread holds at once
_MESHES_FROM, _GROUP = 4000, 128  # points
_NEAR = 10.0  # bohr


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


def _takes_meshes(source: Source, points: Points) -> bool:
    """The meshes' box must hold the points, as it nearly does a solvent's surface."""
    if len(points) <= _MESHES_FROM or not mesh_pays(source):
        return False
    atoms = source.mol.atom_coords()
    is_near = np.abs(points.positions - points.positions.clip(atoms.min(0), atoms.max(0))) < _NEAR
    return bool(is_near.all())


def field_of_pairs(
    pool: ThreadPool, source: Source, charges: Charges, points: Points, order: int, cutoff: float
) -> np.ndarray:
    """[hermite, point]: the potential of the primitive pairs' charges, and its derivatives."""
    layout = Layout.of(source, 1, order)
    clouds = pair_clouds(source, charges, 0, layout, np.zeros(layout.size))
    if not _takes_meshes(source, points):
        return meet_points(pool, clouds, charges.norms / cutoff, points, None, order)
    both = clouds, point_clouds(points.positions, points.spreads, np.zeros(len(points)), order)
    found = potentials_between(
        pool, source, both, points.place // _GROUP, True, charges.norms, cutoff
    )
    return UNIT_CHARGE * found.reshape(len(points), -1).T


def field_at_pairs(
    pool: ThreadPool,
    source: Source,
    charges: np.ndarray,
    points: Points,
    raised: int,
    cutoff: float,
) -> np.ndarray:
    """The potential of the points' charges, in the layout that has `raised` more orders."""
    none, layout = Charges.zeros(source, Layout.of(source, 1)), Layout.of(source, 1, raised)
    clouds, largest = (
        pair_clouds(source, none, 0, layout, np.zeros(layout.size)),
        largest_potential(charges),
    )
    if not _takes_meshes(source, points):
        meet_points(pool, clouds, clouds.records[:, STRENGTH] * largest / cutoff, points, charges)
        return clouds.potentials
    both = clouds, point_clouds(points.positions, points.spreads, charges, raised)
    norms = np.abs(charges) * (largest / (np.abs(charges).max() or 1.0))
    return potentials_between(pool, source, both, points.place // _GROUP, False, norms, cutoff)


def meet_pairs(
    pool: ThreadPool,
    source: Source,
    own: Charges,
    charges: np.ndarray,
    points: Points,
    cutoff: float,
) -> tuple[np.ndarray, np.ndarray]:
    """`field_of_pairs` and `field_at_pairs` to first order. `cutoff` is of a term in the energy."""
    largest = largest_potential(charges) or 1.0
    if _takes_meshes(source, points):
        at_points = field_of_pairs(pool, source, own, points, 1, cutoff / largest)
        return at_points, field_at_pairs(pool, source, charges, points, 1, cutoff)
    layout = Layout.of(source, 1, 1)
    clouds = pair_clouds(source, own, 0, layout, np.zeros(layout.size))
    # Its coefficients' derivatives may count where a pair's own charge is zero.
    peaks = np.maximum(own.norms, clouds.records[:, STRENGTH] / 100)
    return meet_points(
        pool, clouds, peaks * largest / cutoff, points, charges, 1
    ), clouds.potentials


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
        return field_of_pairs(self.pool, self.source, charges, points, order, self.cutoff * looser)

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
        half, felt = (
            np.zeros((1, size, size)),
            field_at_pairs(self.pool, source, charges, points, 0, cutoff),
        )
        add_matrices(source, felt, self.pool, half)
        return plus_transpose(half, 2.0, self.pool)[0]
