"""The electrons' potential at points, and the matrix of charges on them, by the J engine."""

import numpy as np
from pyscf import gto

from lsfock_gpu.coulomb.fitting import Clouds, matrix_of_clouds, potentials_at_clouds
from lsfock_gpu.integrals.primitive_coulomb import PRIMITIVE_FIELDS, SPREAD, STRENGTH
from lsfock_gpu.integrals.source import Source, is_within_engine
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.runtime.threads import ThreadPool

UNIT_CHARGE = np.pi**-1.5  # as a Hermite Gaussian's coefficient
_RUN = 1 << 16  # points whose sums a thread holds at once
_LIBCINT_BYTES = 200 << 20


class PointField:
    """A point may be a Gaussian, whose `spreads` is 1 / exponent. `cutoff` is of one term."""

    def __init__(self, mol: gto.Mole, cutoff: float, pool: ThreadPool) -> None:
        self._mol, self._cutoff, self.member = mol, cutoff, Member(0, 1, pool)
        self.source = Source.arrange(mol, cutoff, cutoff, pool)

    def _clouds(self, points: np.ndarray, spreads: np.ndarray | float) -> Clouds:
        records, count = np.zeros((len(points), PRIMITIVE_FIELDS)), len(points)
        records[:, SPREAD], records[:, 1:4], records[:, STRENGTH] = spreads, points, 1.0
        return Clouds(count, records, np.zeros(count, np.int64), np.arange(count + 1))

    def potential(
        self,
        dm: np.ndarray,
        points: np.ndarray,
        spreads: np.ndarray | float = 0.0,
        looser: float = 1.0,
    ) -> np.ndarray:
        """Of a symmetric density, taken as positive."""
        if not is_within_engine(self._mol):
            assert not np.any(spreads)
            runs = np.array_split(points, 1 + 8 * dm.size * len(points) // _LIBCINT_BYTES)
            return np.concatenate(
                [np.tensordot(self._mol.intor("int1e_grids", grids=x), dm) for x in runs]
            )
        found, spreads = np.empty(len(points)), np.broadcast_to(spreads, len(points))
        for run in (slice(n, n + _RUN) for n in range(0, len(points), _RUN)):
            clouds = self._clouds(points[run], spreads[run])
            found[run] = potentials_at_clouds(
                self.member, self.source, clouds, dm, self._cutoff * looser
            )
        return found * UNIT_CHARGE

    def matrix(
        self, charges: np.ndarray, points: np.ndarray, spreads: np.ndarray, looser: float = 1.0
    ) -> np.ndarray:
        given = self._clouds(points, spreads), (charges * UNIT_CHARGE, np.abs(charges))
        (half,) = matrix_of_clouds(self.member, self.source, *given, self._cutoff * looser)
        return 2 * (half + half.T)
