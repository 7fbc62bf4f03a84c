"""Any number of distant charges, as a few hundred on a sphere around the molecule.

Their potential is sampled on an inner sphere. Each of its harmonics up to `_ORDER` is then
made by the same harmonic of charge on the outer one. That map is symmetric, so it also turns the
molecule's potential on the outer sphere into charges on the inner one, which pull the distant ones.
"""

from functools import cache

import numpy as np
from scipy.special import lpmv

from lsfock_gpu.coulomb.at_points import UNIT_CHARGE, Points, field_of, meet_points, point_clouds
from lsfock_gpu.runtime.threads import ThreadPool

NODES, _ORDER = 590, 20  # a Lebedev grid, and the harmonics whose products it integrates
RATIO = 2.0  # of the radii. At the inner one, 1e-6 of a charge's potential at the outer is missing


@cache
def _unit_sphere() -> tuple[np.ndarray, np.ndarray]:
    """Its nodes, and [harmonic, node]: half the map, for an outer radius of 1.

    Multiplied out, the rounding of the highest harmonics would swamp the lowest.
    """
    from pyscf.dft.LebedevGrid import MakeAngularGrid

    grid = MakeAngularGrid(NODES)
    x, y, z, weights = grid.T
    l, m = np.array([(l, m) for l in range(_ORDER + 1) for m in range(-l, l + 1)]).T[..., None]
    harmonics = lpmv(np.abs(m), l, z) * np.cos(m * np.arctan2(y, x) + (m < 0) * np.pi / 2)
    harmonics /= np.sqrt(harmonics**2 @ weights)[:, None]
    return grid[:, :3], harmonics * weights * np.sqrt((2 * l + 1) * RATIO**l)


class DistantCharges:
    """They lie beyond the `radius`. Their stand-ins are the `charges` at the `positions`."""

    def __init__(
        self,
        pool: ThreadPool,
        centre: np.ndarray,
        radius: float,
        positions: np.ndarray,
        values: np.ndarray,
    ) -> None:
        nodes, half = _unit_sphere()
        self._pool, self._half, self._distant = pool, radius**0.5 * half, (positions, 0.0, values)
        self._inner = Points(centre + radius / RATIO * nodes)
        self.positions = centre + radius * nodes
        self.charges = self._mapped(field_of(pool, point_clouds(*self._distant), self._inner, 0)[0])

    def _mapped(self, potential: np.ndarray) -> np.ndarray:
        return (self._half @ potential) @ self._half

    def gradients(self, potential: np.ndarray) -> np.ndarray:
        """[charge, axis], from the molecule's potential at the stand-ins."""
        clouds, values = point_clouds(*self._distant, raised=1), self._distant[2]
        sizes = np.full(len(values), 1e100)
        meet_points(self._pool, clouds, sizes, self._inner, self._mapped(potential))
        return UNIT_CHARGE * values[:, None] * clouds.potentials.reshape(-1, 4)[:, 1:]
