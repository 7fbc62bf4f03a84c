"""Group pairs into batches, which fill the engine's lanes, and into tiles, which share domains."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lsfock_gpu.integrals.expansion import pair_classes
from lsfock_gpu.integrals.pairs import PairSet
from lsfock_gpu.integrals.sites import DOMAIN, Sites, ranges, starts_of
from lsfock_gpu.simd.values import WIDTH

# When pairs are clustered, these many bohr weigh as much as a factor of ten in strength
# and as a factor of two in primitives.
_PER_DECADE, _PER_DOUBLING = 16.0, 8.0
_APART = 15.0  # bohr; a batch across such a gap would be near to everything
_TILE_PATCH = 4  # tiles run in square patches, so that a run of them touches few domains


class Arrangement(NamedTuple):
    """Choices that rest on sorting floats, and so are recorded rather than made twice."""

    site_slots: np.ndarray
    a: np.ndarray  # the sites of each pair, batch after batch
    b: np.ndarray
    batch_starts: np.ndarray


def _halve(
    points: np.ndarray, starts: np.ndarray, spread_out: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Sort each run of points along its widest axis. Returns that order, and where to cut."""
    first, counts = starts[:-1], np.diff(starts)
    low = np.minimum.reduceat(points, first)
    widths, runs = np.maximum.reduceat(points, first) - low, np.arange(len(first))
    axes = widths.argmax(1)
    along = points[np.arange(len(points)), np.repeat(axes, counts)]
    offsets = np.cumsum(widths[runs, axes] + 1) - widths[runs, axes] - low[runs, axes]
    order = np.argsort(along + np.repeat(offsets, counts), kind="stable")
    cuts = first + (counts + WIDTH) // (2 * WIDTH) * WIDTH
    gaps = np.flatnonzero(np.diff(along[order]) > _APART) + 1 if spread_out else first[:0]
    run = np.searchsorted(starts, gaps, "right") - 1
    inside = np.minimum(gaps - first[run], starts[run + 1] - gaps) >= WIDTH // 2
    gaps, run = (x[inside & (axes[run] < 3)] for x in (gaps, run))
    nearest_last = np.argsort(-np.abs(gaps - cuts[run]), kind="stable")
    cuts[run[nearest_last]] = gaps[nearest_last]
    return order, cuts[counts > WIDTH]


def make_batches(sites: Sites, pairs: PairSet) -> tuple[np.ndarray, np.ndarray]:
    """Groups of up to WIDTH pairs alike in class, place, strength and depth; weak ones first.

    Returns the pairs in that order, and where each group starts.
    """
    strength = _PER_DECADE * np.log10(pairs.schwarz + 1e-300)
    points = np.column_stack([pairs.sphere[:, :3], strength, _PER_DOUBLING * np.log2(pairs.depth)])
    spread_out = bool(np.ptp(sites.centre, axis=0).max() > 2 * _APART)
    of_pair = pair_classes(sites, pairs.a, pairs.b)[1]
    members, starts = np.argsort(of_pair, kind="stable"), starts_of(np.bincount(of_pair))
    while np.diff(starts).max() > WIDTH:
        order, cuts = _halve(points[members], starts, spread_out)
        members, starts = members[order], np.union1d(starts, cuts)
    first, counts = starts[:-1], np.diff(starts)
    order = np.lexsort((np.maximum.reduceat(strength[members], first), of_pair[members[first]]))
    return members[ranges(first[order], counts[order])], starts_of(counts[order])


def make_tiles(arrangement: Arrangement) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs in tile order, where each tile starts, and each tile's two domains, larger first."""
    slots = arrangement.site_slots[arrangement.a], arrangement.site_slots[arrangement.b]
    high, low = np.maximum(*slots), np.minimum(*slots)
    domains = np.column_stack([high, low]) // DOMAIN
    order = np.lexsort((low, high, *domains.T[::-1], *(domains // _TILE_PATCH).T[::-1]))
    changes = np.flatnonzero(np.diff(domains[order], axis=0).any(1)) + 1
    starts = np.concatenate([[0], changes, [len(order)]])
    return order, starts, domains[order[starts[:-1]]]


def order_lanes(sites: Sites, pairs: PairSet, batch_starts: np.ndarray) -> np.ndarray:
    """For each panel's lanes, WIDTH * function pair + pair within the batch, largest first."""
    counts = sites.size[pairs.a] * sites.size[pairs.b]
    first, panels = starts_of(counts), []
    for start, end in pairwise(batch_starts):
        sizes = np.full((counts[start], WIDTH), -1.0)
        sizes[:, : end - start] = (
            pairs.far_field[first[start] : first[end]].reshape(end - start, -1).T
        )
        panels.append(np.argsort(-sizes, axis=None, kind="stable"))
    return np.concatenate(panels).astype(np.int32).reshape(-1, WIDTH)
