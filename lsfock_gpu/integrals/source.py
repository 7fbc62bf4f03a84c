"""A molecule's integrals, ready to be swept batch by batch."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto
from scipy.spatial.distance import cdist

from lsfock_gpu.integrals import libcint
from lsfock_gpu.integrals.batches import Arrangement, make_batches, make_tiles
from lsfock_gpu.integrals.bounds import Extents, reach
from lsfock_gpu.integrals.boys import boys_table
from lsfock_gpu.integrals.engine import KET_BLOCK, Precision
from lsfock_gpu.integrals.expansion import classes_of
from lsfock_gpu.integrals.hermite import ENGINE_MOMENTUM, hermite_count
from lsfock_gpu.integrals.pairs import (
    PairSet,
    expand_pairs,
    find_pairs,
    largest_bound,
    survey_pairs,
)
from lsfock_gpu.integrals.primitive_coulomb import COUNTS, LANE_ROWS, SPREAD
from lsfock_gpu.integrals.sites import Sites, assign_slots, find_sites, starts_of
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.simd.private import Private, private
from lsfock_gpu.simd.values import WIDTH

_PAIR_SHARE = 0.04  # of the tolerance, for the primitives that each side never keeps
_MOST_SPREAD, _HIGH_ORDER = 100, 4  # past both, powers of an exponent vanish in single precision


class Tables(NamedTuple):
    """What every thread reads. Pairs are numbered batch after batch."""

    omega: float  # 0 for 1/r, positive for erf(omega r)/r, negative for erfc(|omega| r)/r
    orders: int  # moments for each extent
    site_slot: np.ndarray
    site_size: np.ndarray
    a: np.ndarray
    b: np.ndarray
    pair_class: np.ndarray
    first_primitive: np.ndarray
    first_value: np.ndarray
    least_spread: np.ndarray  # -inf for a pair that needs double precision
    flat: np.ndarray  # [pair, axis]: the coordinate if its two sites share it, or else NaN
    primitives: np.ndarray
    pair_extents: Extents
    class_order: np.ndarray
    class_by_libcint: np.ndarray
    class_row: np.ndarray  # where a class's function pairs start in term_starts
    term_starts: np.ndarray
    term_hermite: np.ndarray
    batch_starts: np.ndarray
    tile_starts: np.ndarray
    tile_pairs: np.ndarray
    tile_extents: Extents
    shells: libcint.Shells
    pair_batch: np.ndarray
    far: np.ndarray  # [batch, batch // 8], a bit for each pair of batches
    far_bytes: int  # in a row of that; 0 where every block is swept
    sweep_far: int  # 1 to sweep only the far blocks, 0 for only the near ones


class Bra(NamedTuple):
    """One batch, a pair in each lane."""

    lanes: Private  # [1]: how many hold a pair
    depth: Private  # [1]
    least_spread: Private  # [1]
    flat: Private  # [axis]: as in the tables, if all its pairs agree
    schwarz: Private
    sphere: Private
    moments: Private
    primitives: Private  # see `lane_primitives`
    strength: Private  # [primitive], the largest over the lanes
    tail: Private


class Work(NamedTuple):
    """One thread's room."""

    bra: Bra
    single: Precision
    double: Precision
    block: Private  # for libcint


def is_within_engine(mol: gto.Mole) -> bool:
    """Whether none of its functions is left to libcint."""
    return bool(mol._bas[:, gto.ANG_OF].max() <= ENGINE_MOMENTUM)


class Source:
    """Integrals to within `tolerance`, in the batches and tiles of an arrangement."""

    def __init__(
        self, mol: gto.Mole, sites: Sites, arrangement: Arrangement, pairs: PairSet
    ) -> None:
        self.mol, self.sites, self.arrangement, self.pairs = mol, sites, arrangement, pairs
        classes = classes_of(sites, pairs.a, pairs.b)
        tile_pairs, tile_starts, self.tile_domains = make_tiles(arrangement)
        first_primitive, spreads = starts_of(pairs.depth), pairs.primitives[:, SPREAD]
        least, most = (x.reduceat(spreads, first_primitive[:-1]) for x in (np.minimum, np.maximum))
        least[(most > _MOST_SPREAD) & (classes.order[classes.of_pair] >= _HIGH_ORDER)] = -np.inf
        self.tables = Tables(
            omega=float(mol.omega or 0),
            orders=pairs.moments.shape[1],
            site_slot=arrangement.site_slots,
            site_size=sites.size,
            a=pairs.a,
            b=pairs.b,
            pair_class=classes.of_pair,
            first_primitive=first_primitive,
            first_value=starts_of(pairs.depth * pairs.terms),
            least_spread=least,
            flat=np.where(
                (centres := sites.centre[pairs.a]) == sites.centre[pairs.b], centres, np.nan
            ),
            primitives=pairs.primitives,
            pair_extents=pairs.extents,
            class_order=classes.order,
            class_by_libcint=(classes.momentum > ENGINE_MOMENTUM).astype(np.int64),
            class_row=classes.row,
            term_starts=classes.term_starts,
            term_hermite=classes.term_hermite,
            batch_starts=arrangement.batch_starts,
            tile_starts=tile_starts,
            tile_pairs=tile_pairs,
            tile_extents=pairs.extents.grouped(tile_pairs, tile_starts),
            shells=libcint.describe(mol, sites),
            pair_batch=np.repeat(
                np.arange(self.batches, dtype=np.int32), np.diff(arrangement.batch_starts)
            ),
            far=np.zeros((0, 0), np.uint8),
            far_bytes=0,
            sweep_far=0,
        )
        self.most_functions = int(np.diff(classes.row).max())
        self.work = self._work()
        self._reach: dict[float, np.ndarray] = {}

    def __reduce__(self) -> tuple:
        return Source, (self.mol, self.sites, self.arrangement, self.pairs)  # for other ranks

    @classmethod
    def arrange(cls, mol: gto.Mole, cutoff: float, tolerance: float, pool: ThreadPool) -> "Source":
        """Arrange every pair that has an integral as large as `cutoff`."""
        sites = find_sites(mol)
        largest = largest_bound(sites)
        floor = _PAIR_SHARE * tolerance / largest
        pairs = find_pairs(sites, cutoff / largest, floor, pool)
        members, starts = make_batches(sites, pairs)
        pairs = expand_pairs(sites, pairs.take(members), floor, pool)
        return cls(mol, sites, Arrangement(assign_slots(sites), pairs.a, pairs.b, starts), pairs)

    @classmethod
    def restore(
        cls, mol: gto.Mole, arrangement: Arrangement, tolerance: float, pool: ThreadPool
    ) -> "Source":
        sites = find_sites(mol)
        floor = _PAIR_SHARE * tolerance / largest_bound(sites)
        pairs = expand_pairs(
            sites, survey_pairs(sites, arrangement.a, arrangement.b, floor, pool), floor, pool
        )
        return cls(mol, sites, arrangement, pairs)

    def only(self, far: np.ndarray | None, sweep_far: bool = False) -> "Source":
        """A view that sweeps only the near blocks, or only the far ones."""
        if far is None:
            return self
        view = object.__new__(Source)
        split = self.tables._replace(far=far, far_bytes=far.shape[1], sweep_far=int(sweep_far))
        vars(view).update(vars(self), tables=split)
        return view

    @property
    def batches(self) -> int:
        return len(self.arrangement.batch_starts) - 1

    @property
    def hermites(self) -> float:
        """The Hermite Gaussians of all its primitives, by which work is judged."""
        return float(self.pairs.depth @ COUNTS[self.tables.class_order[self.tables.pair_class]])

    @cached_property
    def batch_extents(self) -> Extents:
        everyone = np.arange(len(self.pairs.a))
        return self.pairs.extents.grouped(everyone, self.arrangement.batch_starts)

    def tiles_near_each(self, batches: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
        """End to end, the tiles that are not too far from each to reach `cutoff`; and how many."""
        if cutoff not in self._reach:
            self._reach[cutoff] = reach(self.batch_extents, self.tables.tile_extents, cutoff)
        centres, radii = self.batch_extents.sphere[batches, :3], self._reach[cutoff][batches]
        near = cdist(centres, self.tables.tile_extents.sphere[:, :3]) <= radii[:, None]
        return np.flatnonzero(near) % near.shape[1], near.sum(1)

    def tiles_near(self, batch: int, cutoff: float) -> np.ndarray:
        return self.tiles_near_each(np.array([batch]), cutoff)[0]

    def _room(self) -> tuple[int, int, tuple[int, ...]]:
        """The most primitives, the highest order, and the rows of `Precision`'s buffers."""
        tables, pairs = self.tables, self.pairs
        order = int(min(tables.class_order.max(), 2 * ENGINE_MOMENTUM))
        ket_orders = np.minimum(tables.class_order[tables.pair_class], order)
        rows = (
            (pairs.depth * pairs.terms).max(),
            (pairs.depth * hermite_count(order + ket_orders + 2)).max(),
            KET_BLOCK * hermite_count(order),
            self.most_functions**2,
        )
        return int(pairs.depth.max()), order, rows

    def _work(self) -> Work:
        tables, pairs, (depth, order, rows) = self.tables, self.pairs, self._room()

        def precision(dtype: Any) -> Precision:
            boys, values = boys_table(2 * order + 2, dtype), pairs.values.astype(dtype, copy=False)
            listed = private(3 * depth * hermite_count(order) + 3, np.int64)
            return Precision(boys, values, listed, *(private(WIDTH * n, dtype) for n in rows))

        bra = Bra(
            lanes=private(1, np.int64),
            depth=private(1, np.int64),
            least_spread=private(1),
            flat=private(3),
            schwarz=private(WIDTH),
            sphere=private(4 * WIDTH),
            moments=private(tables.orders * WIDTH),
            primitives=private(depth * LANE_ROWS * WIDTH),
            strength=private(depth),
            tail=private(depth),
        )
        block = private(3 * self.most_functions**2)
        return Work(bra, precision(np.float32), precision(np.float64), block)
