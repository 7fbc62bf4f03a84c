"""A cycle's orbitals by turning the last ones, where a diagonalisation would keep cores idle.

A cycle needs only the occupied space. In the last orbitals it is spanned by (1, X), where

  F_vo + F_vv X - X (F_oo + F_ov X) = 0.

While F is nearly diagonal, a few steps on the diagonal solve that, and all of it is products.
"""

from functools import partial

import numpy as np
from scipy.special import binom

from lsfock_gpu.runtime.dense import product
from lsfock_gpu.runtime.threads import ThreadPool

_LEAST_GAP = 0.04  # hartree; across a smaller one, levels may cross
_RESIDUAL_SHARE = 1e-4  # of the turn: far less than the next cycle will mend
_WIDEST_TURN = 0.1  # the norm of X^T X, for which its series still ends soon


def _solve(pool: ThreadPool, fock: np.ndarray, filled: int) -> np.ndarray | None:
    times, (o, v) = partial(product, pool), (slice(filled), slice(filled, None))
    gaps = fock.diagonal()[v, None] - fock.diagonal()[o]
    if gaps.min() < _LEAST_GAP:
        return None
    x = -fock[v, o] / gaps
    first = last = np.linalg.norm(x)
    while True:
        step = fock[v, o] + times(fock[v, v], x) - times(x, fock[o, o] + times(fock[o, v], x))
        x -= (step := step / gaps)
        if (size := np.linalg.norm(step)) <= _RESIDUAL_SHARE * first + 1e-13 * len(fock):
            return x
        if not size < last / 2:
            return None
        last = size


def turned_orbitals(
    pool: ThreadPool, fock: np.ndarray, orbitals: np.ndarray, filled: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Rough energies, and orthonormal orbitals of which the first span the occupied space.

    None where only a diagonalisation will do.
    """
    times = partial(product, pool)
    own = times(orbitals.T, times(fock, orbitals))
    if not 0 < filled < len(own) or (x := _solve(pool, own, filled)) is None:
        return None
    square, one = times(x.T, x), np.eye(filled)
    if (size := np.abs(square).sum(0).max()) > _WIDEST_TURN:
        return None
    # With M = X^T X: (1 + M)^-1/2 = 1 + M G, and (1 + X X^T)^-1/2 = 1 + X G X^T.
    series, power, order = -0.5 * one, one, 1
    while size ** (order := order + 1) > 1e-16:
        power = square if order == 2 else times(power, square)
        series += binom(-0.5, order) * power
    occupied, empty = orbitals[:, :filled], orbitals[:, filled:]
    mixed, shrink = times(empty, x), one + times(square, series)
    turned = np.empty_like(orbitals)
    turned[:, :filled] = times(occupied + mixed, shrink)
    turned[:, filled:] = empty + times(times(mixed, series) - times(occupied, shrink), x.T)
    return own.diagonal().copy(), turned
