"""Hermite expansions of Gaussian products (McMurchie-Davidson), and the engine's index tables."""

from functools import cache
from itertools import product

import numpy as np
from pyscf import gto

ENGINE_MOMENTUM = 4  # up to g functions; libcint does the rest
MAX_MOMENTUM = 7
MAX_ORDER = 4 * ENGINE_MOMENTUM + 2  # two more for Hessians

# Exponent triples by rising order. Within an order they run as PySCF's Cartesian functions do.
TRIPLES = np.array(
    [
        (t, u, n - t - u)
        for n in range(MAX_ORDER + 1)
        for t in range(n, -1, -1)
        for u in range(n - t, -1, -1)
    ]
)
ORDERS = TRIPLES.sum(1)
POSITION = np.zeros((MAX_ORDER + 1,) * 3, np.int32)
POSITION[tuple(TRIPLES.T)] = np.arange(len(TRIPLES))

TWO_AXES = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # their place among xx, xy, xz, yy, yz, zz

Momenta = tuple[int, ...]


def hermite_count(order: int) -> int:
    """How many triples have at most this order."""
    return (order + 1) * (order + 2) * (order + 3) // 6


def position_of(triples: np.ndarray) -> np.ndarray:
    """Of triples [..., axis]; 0 for those beyond the highest order."""
    return POSITION[tuple(np.moveaxis(triples.clip(max=MAX_ORDER), -1, 0))]


@cache
def polynomials(momenta: Momenta, cartesian: bool) -> tuple[np.ndarray, np.ndarray]:
    """The monomials that a site uses, and each of its functions as a combination of them."""
    monomials = np.flatnonzero(np.isin(ORDERS, momenta))
    blocks = []
    for momentum in momenta:
        spherical = gto.cart2sph(momentum).T
        shell = np.eye(spherical.shape[1]) if cartesian and momentum > 1 else spherical
        block = np.zeros((len(shell), len(monomials)))
        block[:, ORDERS[monomials] == momentum] = shell
        blocks.append(block)
    return TRIPLES[monomials], np.vstack(blocks)


def _raised(before: np.ndarray, t: int, p: np.ndarray, shift: np.ndarray) -> np.ndarray:
    return before[t - 1] / (2 * p) + shift * before[t] + (t + 1) * before[t + 1]


def _expand(
    alpha: np.ndarray,
    beta: np.ndarray,
    apart: np.ndarray,
    momenta: tuple[Momenta, Momenta],
    cartesian: bool,
) -> np.ndarray:
    """Coefficients [function a, function b, hermite, n] of n primitive pairs; `apart` is B - A."""
    la, lb, p = max(momenta[0]), max(momenta[1]), alpha + beta
    from_a, from_b = beta / p * apart.T, -alpha / p * apart.T
    e = np.zeros((la + 1, lb + 1, la + lb + 2, 3, len(p)))
    e[0, 0, 0] = np.exp(-alpha * beta / p * apart.T**2)
    for i, j in list(product(range(la + 1), range(lb + 1)))[1:]:
        before, shift = (e[i, j - 1], from_b) if j else (e[i - 1, j], from_a)
        for t in range(i + j + 1):
            e[i, j, t] = _raised(before, t, p, shift)
    (powers_a, mix_a), (powers_b, mix_b) = (polynomials(m, cartesian) for m in momenta)
    triples = TRIPLES[: hermite_count(la + lb)]
    x, y, z = (
        e[:, :, :, axis][np.ix_(powers_a[:, axis], powers_b[:, axis], triples[:, axis])]
        for axis in range(3)
    )
    monomials = (x * y * z).reshape(len(powers_a), len(powers_b), -1)
    mixed = mix_a @ (mix_b @ monomials).reshape(len(powers_a), -1)
    return mixed.reshape(len(mix_a), len(mix_b), len(triples), len(p))


@cache
def term_pattern(momenta: tuple[Momenta, Momenta], cartesian: bool) -> tuple[np.ndarray, ...]:
    """The function pair and Hermite index of each coefficient that is not zero by symmetry."""
    apart = np.array([[0.53, 0.71, -0.37], [-0.29, 0.43, 0.83]])
    sample = np.abs(_expand(np.array([0.3, 0.7]), np.array([0.4, 0.2]), apart, momenta, cartesian))
    peaks = sample.max(-1).reshape(-1, sample.shape[2])
    return np.nonzero(peaks > 1e-13 * peaks.max(1, keepdims=True))


@cache
def self_repulsion(order: int) -> np.ndarray:
    """[hermite, hermite] of one Gaussian with itself, but for the powers of its exponent."""
    triples = TRIPLES[: hermite_count(order)]
    sums = triples[:, None] + triples
    double_factorial = np.cumprod(
        [1.0] + [max(n - 1, 1) if n % 2 == 0 else 1 for n in range(1, 64)]
    )
    n = sums.sum(-1) // 2
    at_origin = np.where(sums % 2, 0, double_factorial[sums]).prod(-1)
    return (-1.0) ** (n + ORDERS[: len(triples)]) / (2 * n + 1) * at_origin
