"""libxc's energy and potential on a quadrature's points."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from pyscf import lib

from lsfock_gpu.runtime.threads import ThreadPool

R = TypeVar("R")

COMPONENTS = {"LDA": 1, "GGA": 4, "MGGA": 5}
_LEAST_DENSITY = 1e-30
_CHUNK = 8192  # points: libxc's arrays stay in the cache
_MOST_THREADS = 24  # more would wait for the Python around libxc, so many get larger chunks


def _usual_chunk(points: int, threads: int) -> int:
    threads = min(threads, _MOST_THREADS)
    if 3 * threads <= _MOST_THREADS or points <= threads * _CHUNK:
        return _CHUNK
    rounds = -(-points // (4 * _CHUNK * threads))
    return -(-points // (rounds * threads))


def in_chunks(pool: ThreadPool, points: int, work: Callable[[slice], R], chunk: int = 0) -> list[R]:
    chunk = chunk or _usual_chunk(points, pool.size)

    def of_chunk(first: int) -> R:
        lib.num_threads(1)  # for this thread alone
        return work(slice(first, first + chunk))

    return pool.map(of_chunk, range(0, points, chunk))


class Functional(NamedTuple):
    numint: Any  # a plain PySCF one, which knows omega and any custom definition
    name: str
    family: str

    @property
    def components(self) -> int:
        return COMPONENTS[self.family]

    def derivatives(self, rho: np.ndarray, order: int) -> list[np.ndarray]:
        """As `eval_xc_eff`, for densities [spin, component, point]."""
        if "eval_xc" in vars(self.numint):  # a script's own may not bear what screening leaves
            rho = rho.copy()
            rho[:, ::4] = rho[:, ::4].clip(_LEAST_DENSITY)
        spin, own = len(rho) - 1, rho[:, 0] if self.family == "LDA" else rho
        own = np.ascontiguousarray(own if spin else own[0])
        return self.numint.eval_xc_eff(self.name, own, deriv=order, xctype=self.family, spin=spin)

    def on_chunk(self, rho: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        """The energy, and its derivative by each element of `rho`."""
        energies, slopes = self.derivatives(rho, 1)[:2]
        energy = float((energies * weights * rho[:, 0]).sum())
        return energy, slopes.reshape(rho.shape) * weights

    def potential(
        self, pool: ThreadPool, rho: np.ndarray, weights: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Likewise, on all the points."""
        potential = np.empty_like(rho)

        def of_chunk(part: slice) -> float:
            energy, potential[..., part] = self.on_chunk(rho[..., part], weights[part])
            return energy

        return sum(in_chunks(pool, len(weights), of_chunk)), potential
