"""How the solvent's energy changes as the atoms carry their points, at a fixed potential on each.

These are the derivatives of `dielectric`'s stationary form. S and D change with the distances
between points, and S's diagonal and A with the exposures F.
"""

from typing import NamedTuple

import numpy as np

from lsfock_gpu.coulomb.at_points import (
    CURVATURES,
    SLOPES,
    UNIT_CHARGE,
    field_of,
    meet_points,
    point_clouds,
)
from lsfock_gpu.coulomb.mesh.spreading import HermiteClouds
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.solvation.dielectric import Dielectric, Polarisation
from lsfock_gpu.solvation.inverses import Inverses
from lsfock_gpu.solvation.layers import Layer
from lsfock_gpu.solvation.surface import Surface, between_atoms

_SINGLE = 1e6  # as a cloud's size over its error: forces bear single precision


class Polarised(NamedTuple):
    """A surface, with its answer to one potential."""

    pool: ThreadPool
    surface: Surface
    inverses: Inverses
    dielectric: Dielectric
    found: Polarisation

    @property
    def charges(self) -> np.ndarray:
        return self.dielectric.charges(self.found)[0]

    @property
    def dipoles(self) -> np.ndarray:
        """A y along the normals, as multipoles."""
        along = (self.surface.area * self.found.y[0])[:, None] * self.surface.normals
        return np.pad(along, ((0, 0), (1, 0)))

    @property
    def adjoint_field(self) -> np.ndarray:
        """D^T z."""
        return self.inverses.layers.apply(Layer.ADJOINT, self.found.z)[0]


def _pair_gradient(of: Polarised, charges: np.ndarray, multipoles: np.ndarray) -> np.ndarray:
    """Of the energy between the two sets."""
    surface, count = of.surface, len(of.surface)
    clouds = point_clouds(surface.positions, surface.spreads, multipoles, raised=1)
    field = meet_points(of.pool, clouds, np.full(count, _SINGLE), surface.points, charges, 1)
    felt = UNIT_CHARGE * clouds.potentials.reshape(count, -1)
    if multipoles.ndim == 1:
        own = multipoles[:, None] * felt[:, SLOPES]
    else:
        own = np.einsum("px,pxy->py", multipoles[:, SLOPES], felt[:, CURVATURES])
    return surface.by_owner(own + (charges * field[SLOPES]).T)


def surface_gradient(of: Polarised) -> np.ndarray:
    """[atom, axis]."""
    surface, (_, c, g), ((p,), (x,), (y,), (z,)) = of.surface, of.dielectric, of.found
    total, weights = -_pair_gradient(of, x, p), x * p * surface.self_repulsion
    if c:
        total += c * g * _pair_gradient(of, z, of.dipoles)
        weights += c * g * surface.area * y * of.adjoint_field
    return (total + surface.exposure_gradient(weights)) / 2


class Pull(NamedTuple):
    """Of the potential that some atoms' clouds make on the surface."""

    slopes: np.ndarray  # [(atom, axis), point]: of it, or of its normal derivative
    hessian: np.ndarray  # [atom, axis, atom, axis]: of its energy with some charges


def pull_of(
    of: Polarised, by_atom: dict[int, HermiteClouds], charges: np.ndarray, is_normal: bool = False
) -> Pull:
    surface, atoms = of.surface, of.surface.atoms
    slopes, blocks = np.zeros((atoms, 3, len(surface))), np.zeros((atoms, atoms, 3, 3))
    for atom, clouds in by_atom.items():
        field = field_of(of.pool, clouds, surface.points, 2)
        curvatures = field[CURVATURES]
        slopes[atom] = (curvatures * surface.normals.T).sum(1) if is_normal else field[SLOPES]
        blocks[:, atom] = surface.by_owner((curvatures * charges).T)
    return Pull(surface.moved(slopes), between_atoms(blocks))


def _own_clouds(surface: Surface, multipoles: np.ndarray) -> dict[int, HermiteClouds]:
    runs = {atom: surface.owner == atom for atom in np.unique(surface.owner).tolist()}
    return {
        atom: point_clouds(surface.positions[own], surface.spreads[own], multipoles[own])
        for atom, own in runs.items()
    }


def surface_hessian(
    of: Polarised, moved: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """From v's derivatives [(atom, axis), point]: the Hessian but for q . v'', and q'."""
    surface, (_, c, g), ((p,), (x,), (y,), (z,)) = of.surface, of.dielectric, of.found
    logs, diagonal = surface.exposure_slopes(), surface.self_repulsion
    of_x = pull_of(of, _own_clouds(surface, x), p)
    push_x = diagonal * x * logs - of_x.slopes  # -S' x
    buried = x * p * diagonal
    hessian = surface.exposure_hessian(buried) - of_x.hessian
    half = -(logs * buried) @ logs.T / 2
    if c:
        push_p = diagonal * p * logs - pull_of(of, _own_clouds(surface, p), x).slopes
        of_y, felt = pull_of(of, _own_clouds(surface, of.dipoles), z), of.adjoint_field
        of_z = pull_of(of, _own_clouds(surface, z), z, is_normal=True).slopes
        grown = logs * surface.area * y  # A' y
        of_grown = of.inverses.layers.apply(Layer.DOUBLE, grown, tolerance / 10)
        push_y = g * (of_y.slopes + of_grown)  # -M' y
        push_z = g * surface.area * (of_z + logs * felt)
        hessian += c * g * (of_y.hessian + surface.exposure_hessian(surface.area * y * felt))
        half += c * g * (of_z + logs * felt / 2) @ grown.T
        pushes = Polarisation(push_p, push_x, push_y, push_z)
        found = of.dielectric.polarise(of.inverses, moved, tolerance, None, pushes)
        half += c * push_z @ found.y.T
    else:
        found = of.dielectric.polarise(of.inverses, moved + push_x, tolerance)
    half += (moved + push_x) @ found.p.T
    return (hessian + (half + half.T).reshape(hessian.shape)) / 2, of.dielectric.charges(found)
