"""Rotations of filled orbitals into empty ones, and the potential's response to them."""

from functools import partial
from typing import Any

import numpy as np

from lsfock_gpu.hessians.orbitals import Orbitals
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.scf.curvature import stacks
from lsfock_gpu.terms.term import Response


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

    def stacks(self, count: int) -> list[slice]:
        return stacks(count, len(self.spins) * self.functions**2)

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

    def largest_size(self, turns: list[np.ndarray]) -> float:
        """About the largest sum of squares of any symmetric density from turns of every orbital."""
        sizes = (
            np.einsum("npi,npi->n", (x.all.T @ x.all) @ own, own @ (x.filled.T @ x.filled))
            for x, own in zip(self.spins, turns, strict=True)
        )
        return float(np.max(sum(sizes))) * 4 * self.occupancy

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
