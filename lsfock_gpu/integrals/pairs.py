"""Pairs of sites: find those that matter and expand them in Hermite Gaussians."""

from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from lsfock_gpu.integrals.bounds import Extents, enclose, moment_weight
from lsfock_gpu.integrals.hermite import (
    ORDERS,
    Momenta,
    expand,
    hermite_count,
    schwarz,
    term_pattern,
)
from lsfock_gpu.integrals.sites import Kind, Sites, ranges, starts_of
from lsfock_gpu.runtime.threads import ThreadPool

_CHUNK = 1 << 19  # coefficients expanded at once
_FALLOFF = 0.3  # what one multipole order costs a typical integral; only orders the lanes


class PairSet(NamedTuple):
    """Expanded pairs. The last four fields hold runs of items, one run for each pair."""

    a: np.ndarray
    b: np.ndarray
    schwarz: np.ndarray
    sphere: np.ndarray
    moments: np.ndarray
    depth: np.ndarray  # primitives kept, at least one
    terms: np.ndarray  # coefficients for each primitive
    primitives: np.ndarray  # [(1 / exponent, x, y, z, bound, sum of this and later bounds)]
    values: np.ndarray  # [primitive, term], flat
    factors: np.ndarray  # [(which primitive of site a, of site b)]
    far_field: np.ndarray  # [function pair]: the likely size of its integrals

    @property
    def extents(self) -> Extents:
        return Extents(self.schwarz, self.sphere, self.moments)

    def take(self, chosen: np.ndarray, sites: Sites) -> "PairSet":
        lengths = (
            self.depth,
            self.depth * self.terms,
            self.depth,
            sites.size[self.a] * sites.size[self.b],
        )
        runs = (
            field[ranges(starts_of(length)[chosen], length[chosen])]
            for field, length in zip(self[-4:], lengths, strict=True)
        )
        return PairSet(*(field[chosen] for field in self[:-4]), *runs)


def _joined(parts: list[PairSet]) -> PairSet:
    return PairSet(*map(np.concatenate, zip(*parts, strict=True)))


def _rank(kind: Kind) -> tuple[int, Momenta]:
    return max(kind.momenta), kind.momenta


def _decay_limit(first: Kind, second: Kind, floor: float) -> float:
    """The x beyond which a product exp(-x) of these kinds has a Schwarz bound below `floor`."""
    order = max(first.momenta) + max(second.momenta)
    x = max(np.log(100 / floor), 1.0)
    return x + order / 2 * np.log(4 * x)


def _primitive_pairs(
    sites: Sites, a: np.ndarray, b: np.ndarray, floor: float
) -> tuple[np.ndarray, ...]:
    """Pair index and the two primitive indices of every product that may reach `floor`."""
    first, second = sites.kinds[sites.kind[a[0]]], sites.kinds[sites.kind[b[0]]]
    reduced = 1 / (1 / first.exponents[:, None] + 1 / second.exponents)
    squared = ((sites.centre[a] - sites.centre[b]) ** 2).sum(1)
    near = squared[:, None, None] * reduced < _decay_limit(first, second, floor)
    near[(slice(None), *np.unravel_index(reduced.argmin(), reduced.shape))] = True
    near[a == b] &= np.tri(*reduced.shape, dtype=np.bool_)  # the mirror images are merged in
    return np.nonzero(near)


def _expand_alike(sites: Sites, a: np.ndarray, b: np.ndarray, floor: float) -> PairSet:
    """Expand pairs of the same two kinds, dropping primitives whose bounds sum to `floor`."""
    first, second = sites.kinds[sites.kind[a[0]]], sites.kinds[sites.kind[b[0]]]
    momenta, order = (first.momenta, second.momenta), max(first.momenta) + max(second.momenta)
    pair, x, y = _primitive_pairs(sites, a, b, floor)
    alpha, beta = first.exponents[x], second.exponents[y]
    p, apart = alpha + beta, (sites.centre[b] - sites.centre[a])[pair]

    left, right = first.function_coefficients, second.function_coefficients
    weights = left[:, None, x] * right[None, :, y]
    if (same := (a == b)[pair]).any():
        mirrored = left[:, None, y[same]] * right[None, :, x[same]] * (x != y)[same]
        weights[..., same] = (weights[..., same] + mirrored) * np.tri(len(left))[..., None]
    e = expand(alpha, beta, apart, momenta, sites.cartesian) * weights[:, :, None]
    e = e.reshape(-1, hermite_count(order), len(p))

    bound = schwarz(p, e, order)
    kept = np.lexsort((-bound, pair))
    place = np.arange(len(kept)) - np.searchsorted(pair, pair)
    table = np.zeros((len(a), place.max() + 1))
    table[pair, place] = bound[kept]
    tail = np.cumsum(table[:, ::-1], axis=1)[:, ::-1][pair, place]
    needed = (tail > floor) | (place == 0)
    kept, tail, depth = kept[needed], tail[needed], np.bincount(pair[needed])
    starts = starts_of(depth)

    centres = (sites.centre[a[pair]] + (beta / p)[:, None] * apart)[kept]
    e, p = e[..., kept] * p[kept] ** -1.5, p[kept]
    orders = ORDERS[: e.shape[1]]
    by_order = np.add.reduceat(np.abs(e), np.searchsorted(orders, np.arange(order + 1)), axis=1)
    moments = np.zeros((len(a), 2 * max(max(kind.momenta) for kind in sites.kinds) + 1))
    moments[:, : order + 1] = np.add.reduceat(by_order, starts[:-1], axis=2).max(0).T
    moments *= np.pi**1.5 * np.array([moment_weight(n) for n in range(moments.shape[1])])
    far_field = _FALLOFF**orders @ np.abs(np.add.reduceat(e, starts[:-1], axis=2))
    pattern = term_pattern(momenta, sites.cartesian)
    return PairSet(
        a=a,
        b=b,
        schwarz=tail[starts[:-1]],
        sphere=enclose(np.column_stack([centres, np.zeros(len(p))]), starts),
        moments=moments,
        depth=depth,
        terms=np.full(len(a), len(pattern[0])),
        primitives=np.column_stack([1 / p, centres, bound[kept], tail]),
        values=e[pattern].T.ravel(),
        factors=np.column_stack([x, y])[kept].astype(np.int16),
        far_field=far_field.T.ravel(),
    )


def _alike_chunks(sites: Sites, a: np.ndarray, b: np.ndarray) -> Iterator[np.ndarray]:
    keys = sites.kind[a] * len(sites.kinds) + sites.kind[b]
    order = np.argsort(keys, kind="stable")
    for group in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        first, second = sites.kinds[sites.kind[a[group[0]]]], sites.kinds[sites.kind[b[group[0]]]]
        each = first.function_coefficients.size * second.function_coefficients.size
        each *= hermite_count(max(first.momenta) + max(second.momenta))
        yield from np.array_split(group, min(len(group), 1 + len(group) * each // _CHUNK))


def expand_pairs(
    sites: Sites, a: np.ndarray, b: np.ndarray, floor: float, pool: ThreadPool
) -> PairSet:
    """The given pairs, in the given order."""
    chunks = list(_alike_chunks(sites, a, b))
    pairs = _joined(pool.map(lambda x: _expand_alike(sites, a[x], b[x], floor), chunks))
    return pairs.take(np.argsort(np.concatenate(chunks)), sites)


class PairSlopes(NamedTuple):
    """How pairs change when their two sites move apart about each primitive's centre."""

    values: np.ndarray  # [primitive, term, axis]: the derivative of a value by B - A
    share: np.ndarray  # [primitive]: how much of its centre's movement is site b's


def pair_slopes(sites: Sites, pairs: PairSet, pool: ThreadPool) -> PairSlopes:
    slopes = PairSlopes(np.empty((len(pairs.values), 3)), np.empty(len(pairs.factors)))
    first_primitive, first_value = starts_of(pairs.depth), starts_of(pairs.depth * pairs.terms)

    def fill(chunk: np.ndarray) -> None:
        a, b, depth = pairs.a[chunk], pairs.b[chunk], pairs.depth[chunk]
        first, second = sites.kinds[sites.kind[a[0]]], sites.kinds[sites.kind[b[0]]]
        primitives = ranges(first_primitive[chunk], depth)
        values = ranges(first_value[chunk], depth * pairs.terms[chunk])
        (x, y), momenta = pairs.factors[primitives].T, (first.momenta, second.momenta)
        alpha, beta = first.exponents[x], second.exponents[y]
        apart = np.repeat(sites.centre[b] - sites.centre[a], depth, 0)
        weights = first.function_coefficients[:, None, x] * second.function_coefficients[:, y]
        # Sites of one atom cannot move apart.
        weights *= (alpha + beta) ** -1.5 * np.repeat(sites.atom[a] != sites.atom[b], depth)
        rows, hermites = term_pattern(momenta, sites.cartesian)
        for axis in range(3):
            e = expand(alpha, beta, apart, momenta, sites.cartesian, axis)
            e = e.reshape(-1, *e.shape[2:])[rows, hermites] * weights.reshape(-1, len(x))[rows]
            slopes.values[values, axis] = e.T.ravel()
        slopes.share[primitives] = beta / (alpha + beta)

    pool.map(fill, _alike_chunks(sites, pairs.a, pairs.b))
    return slopes


def largest_bound(sites: Sites) -> float:
    """No pair's (ab|ab) exceeds the largest (aa|aa), so one site of each kind decides."""
    _, examples = np.unique(sites.kind, return_index=True)
    return float(expand_pairs(sites, examples, examples, 1e-20, ThreadPool(1)).schwarz.max())


def find_pairs(sites: Sites, cutoff: float, floor: float, pool: ThreadPool) -> PairSet:
    """Every pair whose Schwarz bound reaches `cutoff`, by neighbour search, and all (a, a)."""
    ranked = sorted(range(len(sites.kinds)), key=lambda n: _rank(sites.kinds[n]))
    members = [np.flatnonzero(sites.kind == n) for n in range(len(ranked))]
    trees = [cKDTree(sites.centre[items]) for items in members]
    parts = []
    for low, high in combinations_with_replacement(ranked, 2):
        first, second = sites.kinds[high], sites.kinds[low]
        spread = 1 / first.exponents.min() + 1 / second.exponents.min()
        radius = np.sqrt(_decay_limit(first, second, cutoff) * spread)
        near = trees[high].sparse_distance_matrix(trees[low], radius, output_type="ndarray")
        near = np.sort(near[near["i"] >= near["j"]] if low == high else near, order=["i", "j"])
        a, b = members[high][near["i"]], members[low][near["j"]]
        for chunk in _alike_chunks(sites, a, b) if len(a) else ():
            part = _expand_alike(sites, a[chunk], b[chunk], floor)
            wanted = (part.schwarz >= cutoff) | (part.a == part.b)
            parts.append(part.take(np.flatnonzero(wanted), sites))
    return _joined(parts)
