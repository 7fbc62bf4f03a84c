"""PySCF's DIIS, with our threads for its error vectors, and a memory that anchors can correct."""

from functools import partial
from typing import Any

import numpy as np
from pyscf.scf import diis

from lsfock_gpu.runtime.dense import product, weighted_sum
from lsfock_gpu.runtime.team import Team
from lsfock_gpu.runtime.threads import UNPOOLED, ThreadPool

_SMALL_ERROR = 1e-5
_LARGE = 10**6  # elements, from which the sum is worth our threads


def _factors(dm: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """Thin matrices whose product is `dm`, if it carries orbitals that still make it."""
    orbitals, occupations = (getattr(dm, name, None) for name in ("mo_coeff", "mo_occ"))
    if orbitals is None or occupations is None or np.shape(orbitals) != dm.shape:
        return None
    filled = np.asarray(orbitals)[:, occupations > 0]
    left, probe = filled * occupations[occupations > 0], np.cos(np.arange(len(dm)))
    right = filled.conj().T
    return (left, right) if np.allclose(left @ (right @ probe), dm @ probe, 0, 1e-10) else None


class FastDIIS(diis.CDIIS):
    _team: Team | None = None
    correction: np.ndarray | None = None  # of every Fock matrix so far, by a new anchor
    Corth: Any
    keeps_weights = False  # for `extrapolated_error`

    def __init__(self, mf: Any = None, *args: Any, **kwargs: Any) -> None:
        super().__init__(mf, *args, **kwargs)
        self._team = None if mf is None else getattr(mf, "lsfock_team", None)

    @property
    def _pool(self) -> ThreadPool:
        return self._team.pool if self._team else UNPOOLED

    def _error(self, s: np.ndarray, d: np.ndarray, f: np.ndarray) -> np.ndarray:
        x = self.Corth
        if type(x) is not np.ndarray or x.ndim != 2 or s.ndim != 2 or np.ndim(d) != f.ndim:
            return diis.get_err_vec(s, d, f, x)
        if f.ndim == 3:
            return np.hstack([self._error(s, *spin) for spin in zip(d, f, strict=True)])
        left, right = _factors(d) or (np.asarray(d), None)
        times = partial(product, self._pool)
        one, other = times(x.conj().T, times(s, left)), np.asarray(f)
        other = other if right is None else times(right, other)
        half = times(one, times(other, x))
        error = np.empty_like(half)
        self._pool.in_strips(
            len(half), lambda i, j: np.subtract(half[:, i:j].conj().T, half[i:j], out=error[i:j])
        )
        return error.ravel()

    def _correct(self, fock: np.ndarray, error: np.ndarray) -> None:
        count = self.get_num_vec()
        for n in range(count):
            self._store(f"x{n}", np.asarray(self.get_vec(n)) + fock.ravel())
            self._store(f"e{n}", np.asarray(self.get_err_vec(n)) + error)
            for m in range(n + 1):
                overlap = np.vdot(self.get_err_vec(n), self.get_err_vec(m))
                self._H[n + 1, m + 1], self._H[m + 1, n + 1] = overlap, overlap.conjugate()

    def forget(self) -> None:
        self._bookkeep: list[int] = []
        self._head, self.correction = 0, None

    def extrapolate(self, nd: int | None = None) -> np.ndarray:
        """PySCF takes errors below 1e-7 for linearly dependent, and would creep on from there."""
        count = self.get_num_vec() if nd is None else nd
        overlaps = self._H[1 : count + 1, 1 : count + 1].real
        sizes = np.sqrt(overlaps.diagonal())
        ours = self.keeps_weights or self.get_vec(0).size > _LARGE
        if not ours and (sizes.min() == 0 or sizes.min() >= _SMALL_ERROR):
            return super().extrapolate(nd)
        sizes = sizes.clip(1e-100)
        alike = overlaps / np.outer(sizes, sizes) + 1e-10 * np.eye(count)
        weights = np.linalg.solve(alike, 1 / sizes) / sizes
        self._weights = list(weights / weights.sum())
        return weighted_sum(self._pool, self._weights, [self.get_vec(n) for n in range(count)])

    def extrapolated_error(self) -> np.ndarray:
        """[spin, M, M]: FDS - SDF of the last extrapolation, in the functions `Corth`."""
        errors, size = map(self.get_err_vec, range(len(self._weights))), self.Corth.shape[1]
        return weighted_sum(self._pool, self._weights, [*errors]).reshape(-1, size, size)

    def update(self, s: Any, d: Any, f: Any, *args: Any, **kwargs: Any) -> Any:
        correction, self.correction = self.correction, None
        if correction is not None and not self.rollback:
            self._correct(correction, self._error(s, d, correction))
        if self.damp or self.rollback:
            return super().update(s, d, f, *args, **kwargs)
        return super(diis.CDIIS, self).update(f, xerr=self._error(s, d, f))
