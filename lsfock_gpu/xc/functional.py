"""libxc's energy and potential on a quadrature's points."""

from typing import Any, NamedTuple

import numpy as np
from pyscf import lib

from lsfock_gpu.runtime.threads import ThreadPool

COMPONENTS = {"LDA": 1, "GGA": 4, "MGGA": 5}
_CHUNK = 8192  # points: libxc's arrays stay in the cache


class Functional(NamedTuple):
    numint: Any  # a plain PySCF one, which knows omega and any custom definition
    name: str
    family: str

    @property
    def components(self) -> int:
        return COMPONENTS[self.family]

    def derivatives(self, rho: np.ndarray, order: int) -> list[np.ndarray]:
        """As `eval_xc_eff`, for densities [spin, component, point]."""
        spin, own = len(rho) - 1, rho[:, 0] if self.family == "LDA" else rho
        own = np.ascontiguousarray(own if spin else own[0])
        return self.numint.eval_xc_eff(self.name, own, deriv=order, xctype=self.family, spin=spin)

    def potential(
        self, pool: ThreadPool, rho: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """The energy, and its derivative by each element of `rho`."""
        potential = np.empty_like(rho)

        def of_chunk(first: int) -> float:
            lib.num_threads(1)  # for this thread alone
            part = slice(first, first + _CHUNK)
            energies, slopes = self.derivatives(rho[..., part], 1)[:2]
            np.multiply(slopes.reshape(*rho.shape[:2], -1), weights[part], out=potential[..., part])
            return float((energies * rho[:, 0, part].sum(0) * weights[part]).sum())

        return sum(pool.map(of_chunk, range(0, len(weights), _CHUNK))), potential
