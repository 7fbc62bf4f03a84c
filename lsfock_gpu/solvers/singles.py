"""Rotations of filled orbitals into empty ones, and the potential's response to them."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from pyscf import scf

from lsfock_gpu.fock.purpose import Purpose
from lsfock_gpu.hessians.orbitals import Orbitals
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.scf.request import FockRequest

STACK_BYTES = 1 << 30  # that the densities of one Fock build take, with all their copies
_COPIES, _LANES = 12, 16
Response = Callable[[np.ndarray, float], np.ndarray]  # of changes [spin, n, N, N], to a tolerance


def orbitals_of(energies: Any, coefficients: Any, occupations: Any) -> list[Orbitals]:
    given = [np.asarray(x) for x in (energies, coefficients, occupations)]
    spins = list(zip(*given, strict=True)) if given[2].ndim == 2 else [given]
    return [
        Orbitals(c[:, n > 0], c[:, n == 0], e[n > 0], e[n == 0], 2 / len(spins))
        for e, c, n in spins
    ]


def response_of(mf: Any, solvent: Any, **kind: Any) -> Response:
    """`kind` is for PySCF's `gen_response`. The `solvent`, if any, follows each change."""
    gas = mf.undo_solvent() if hasattr(mf, "with_solvent") else mf
    respond = gas.gen_response(**kind)

    def response(changes: np.ndarray, tolerance: float) -> np.ndarray:
        given = changes if isinstance(mf, scf.uhf.UHF) else changes[0]
        found = np.reshape(respond(given, FockRequest(Purpose.RESPONSE, tolerance)), changes.shape)
        return found + solvent._B_dot_x(changes.sum(0)) if solvent else np.asarray(found)

    return response


def coarse_grid(mf: Any, level: int) -> Any:
    """For a solver to iterate on; a meta-GGA's is a level finer. None if that would save little."""
    if not isinstance(mf, scf.hf.KohnShamDFT):
        return None
    level += mf._numint._xc_type(mf.xc) == "MGGA"
    coarse = type(mf.grids)(mf.mol).set(level=level, verbose=0).build()
    return coarse if 2.5 * len(coarse.weights) < len(mf.grids.weights) else None


def _between(left: np.ndarray, right: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return left @ (matrix @ right)


class Singles:
    """A vector is each spin's [empty, filled], end to end."""

    def __init__(self, spins: list[Orbitals], pool: ThreadPool) -> None:
        self.spins, self._pool = spins, pool
        gaps = [x.empty_energies[:, None] - x.filled_energies for x in spins]
        self._shapes, self.gaps = [x.shape for x in gaps], np.concatenate([x.ravel() for x in gaps])
        self.functions, self.occupancy = len(spins[0].filled), spins[0].occupancy

    def split(self, vectors: np.ndarray) -> list[np.ndarray]:
        parts = np.split(vectors, [int(np.prod(self._shapes[0]))], axis=1)
        return [x.reshape(len(x), *shape) for x, shape in zip(parts, self._shapes, strict=False)]

    def join(self, spins: list[np.ndarray]) -> np.ndarray:
        return np.hstack([x.reshape(len(x), -1) for x in spins])

    def stacks(self, count: int) -> Iterator[slice]:
        """Runs of vectors whose densities fit the memory."""
        each = 8 * _COPIES * len(self.spins) * self.functions**2
        step = max(STACK_BYTES // each // _LANES, 1) * _LANES
        return (slice(first, first + step) for first in range(0, count, step))

    def densities(self, turns: list[np.ndarray], symmetric: bool, dtype: Any = float) -> np.ndarray:
        """[spin, n, N, N], from each spin's [n, empty or every orbital, filled]."""
        found = np.empty((len(turns), len(turns[0]), self.functions, self.functions), dtype)
        into = [
            self.occupancy * (x.empty if own.shape[1] == x.empty.shape[1] else x.all)
            for x, own in zip(self.spins, turns, strict=True)
        ]

        def make(index: tuple[int, ...]) -> None:
            spin, n = index
            half = (into[spin] @ turns[spin][n]) @ self.spins[spin].filled.T
            found[index] = half + half.T if symmetric else half

        self._pool.map(make, np.ndindex(found.shape[:2]))
        return found

    def elements(self, matrices: np.ndarray, whole: bool = False) -> list[np.ndarray]:
        """Of [spin, n, N, N], between the empty orbitals, or all of them, and the filled ones."""
        found = []
        for spin, own in zip(self.spins, matrices, strict=True):
            left, right = (spin.all if whole else spin.empty).T, spin.filled
            found.append(np.array(self._pool.map(partial(_between, left, right), own)))
        return found

    def products(
        self, response: Response, vectors: np.ndarray, tolerance: float
    ) -> list[np.ndarray]:
        """By A + B, the Hessian of real rotations."""
        found = vectors * self.gaps
        for part in self.stacks(len(vectors)):
            changes = self.densities(self.split(vectors[part]), True)
            found[part] += self.join(self.elements(response(changes, tolerance)))
        return [found]
