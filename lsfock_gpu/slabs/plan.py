"""The plan: which integrals each slab holds. With it, any slab can be made again."""

import hashlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import chain

import numpy as np

from lsfock_gpu.integrals.batches import Arrangement, order_lanes
from lsfock_gpu.integrals.hermite import MAX_MOMENTUM, hermite_count
from lsfock_gpu.integrals.sites import DOMAIN, Sites, starts_of
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.integrals.sweep import Sweep
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.simd.control import Cell
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced, bit_length, minimum

SLAB_ROWS = 1 << 18  # about ten megabytes
_TILE_ROWS = 8  # what a tile's own records weigh, in rows
_ROWS, _BITS, _COST = range(3)


def slab_rows(threads: int) -> int:
    """Each thread has room for a slab, so many threads make smaller ones."""
    return max(min(SLAB_ROWS * 16 // threads, SLAB_ROWS), SLAB_ROWS // 4)


@kernel
def survey(
    tables: Traced,
    work: Traced,
    batch: Traced,
    tiles: Traced,
    count: Traced,
    cutoff: Traced,
    out: Traced,
) -> None:
    """From bounds alone: the most rows and bits that each tile can take, and its rough cost."""
    sweep = Sweep(tables, work, batch, cutoff)
    counts = Pointer.constant(np.array([hermite_count(n) for n in range(4 * MAX_MOMENTUM + 1)]))
    bra, depth = sweep.bra, work.bra.depth[0]
    for place, tile in sweep.tiles(tiles, count):
        rows, bits, cost = Cell(0), Cell(0), Cell(0.0)
        for ket, bound in sweep.kets(tile):
            block = bra.functions * ket.functions
            width = bit_length((bound / cutoff).to(np.int64)) + 1
            primitive = 40 + 2 * counts[bra.order + ket.order] + counts[bra.order] * ket.terms
            arithmetic = depth * (ket.depth * primitive + ket.functions * bra.terms)
            rows.value += block
            bits.value += block * width
            cost.value += arithmetic * minimum(width * 0.04 + 0.2, 1.5) + block * 30
        for field, total in ((_ROWS, rows), (_BITS, bits), (_COST, cost)):
            out[3 * place + field] = total.value


@dataclass(frozen=True, eq=False)
class Plan:
    site_slots: np.ndarray
    a: np.ndarray
    b: np.ndarray
    batch_starts: np.ndarray
    lanes: np.ndarray  # [panel, lane], batch after batch
    batch: np.ndarray  # of each slab
    first_tile: np.ndarray
    end_tile: np.ndarray
    most_bytes: np.ndarray  # an upper estimate of each slab's size
    cost: np.ndarray  # of making each slab, in arbitrary units
    far: np.ndarray | None = None  # bits [batch, batch // 8]: the blocks that are left out

    def __len__(self) -> int:
        return len(self.batch)

    def arrays(self) -> dict[str, np.ndarray]:
        named = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: array for name, array in named.items() if array is not None}

    @cached_property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for name, array in self.arrays().items():
            digest.update(f"{name}{array.dtype.str}{array.shape}".encode() + array.tobytes())
        return digest.hexdigest()[:32]

    @property
    def arrangement(self) -> Arrangement:
        return Arrangement(self.site_slots, self.a, self.b, self.batch_starts)

    @property
    def domains(self) -> int:
        return int(self.site_slots.max()) // DOMAIN + 1

    @property
    def slots(self) -> int:
        return self.domains * DOMAIN

    def fits(self, sites: Sites) -> bool:
        """Whether every index in a plan that was read from a file is in range for these sites."""
        arrays, count = self.arrays(), len(sites.size)
        lanes, far, batches = (
            arrays.pop("lanes"),
            arrays.pop("far", None),
            self.batch_starts.size - 1,
        )
        if far is not None and (far.dtype, far.shape, far.flags.c_contiguous) != (
            np.uint8,
            (batches, -(-batches // 8)),
            True,
        ):
            return False
        per_slab = self.batch, self.first_tile, self.end_tile, self.most_bytes, self.cost
        if not (
            all(
                x.dtype == np.int64 and x.ndim == 1 and x.size and x.min() >= 0
                for x in arrays.values()
            )
            and (lanes.dtype, lanes.shape[1:], lanes.flags.c_contiguous)
            == (np.int32, (WIDTH,), True)
            and len(set(map(len, per_slab))) == 1
            and (len(self.site_slots), len(self.a), 0) == (count, len(self.b), self.batch_starts[0])
            and self.batch_starts[-1] == len(self.a)
            and max(self.a.max(), self.b.max(), self.domains - 1) < count
            and self.batch.max() < len(self.batch_starts) - 1
            and ((np.diff(self.batch_starts) - 1) // WIDTH == 0).all()
            and (self.site_slots % DOMAIN + sites.size <= DOMAIN).all()
            and len(np.unique(sites.function_slots(self.site_slots))) == len(sites.functions)
        ):
            return False
        shapes = np.unique([str(kind.momenta) for kind in sites.kinds], return_inverse=True)[1]
        classes = shapes[sites.kind[self.a]] * len(shapes) + shapes[sites.kind[self.b]]
        leaders = np.repeat(self.batch_starts[:-1], np.diff(self.batch_starts))
        panels = _panel_counts(self, sites)
        return bool(
            (classes == classes[leaders]).all()
            and len(lanes) == panels.sum()
            and ((lanes >= 0) & (lanes < WIDTH * np.repeat(panels, panels)[:, None])).all()
        )


def _panel_counts(plan: Plan, sites: Sites) -> np.ndarray:
    leaders = plan.batch_starts[:-1]
    return sites.size[plan.a[leaders]] * sites.size[plan.b[leaders]]


class Panels:
    """The functions (i, j) in every lane of every panel, as slots."""

    def __init__(self, plan: Plan, sites: Sites) -> None:
        counts = _panel_counts(plan, sites)
        starts, batch = starts_of(counts), np.repeat(np.arange(len(counts)), counts)[:, None]
        pair = np.minimum(
            plan.batch_starts[batch] + plan.lanes % WIDTH, plan.batch_starts[batch + 1] - 1
        )
        row, column = np.divmod(plan.lanes // WIDTH, sites.size[plan.b[pair]])
        i, j = plan.site_slots[plan.a[pair]] + row, plan.site_slots[plan.b[pair]] + column
        self.slots = np.stack([i, j], axis=1).astype(np.int32)  # [panel, 2, lane]
        self.first = starts[plan.batch]  # of each slab
        self.of_slab = [slice(int(starts[n]), int(starts[n + 1])) for n in plan.batch]


def survey_batch(source: Source, work: Traced, batch: int, cutoff: float) -> tuple[np.ndarray, ...]:
    """The tiles that a batch may have integrals with, and their rows, bytes and cost."""
    tiles = source.tiles_near(batch, cutoff)
    totals = np.zeros((len(tiles), 3))
    survey(source.tables, work, batch, tiles, len(tiles), cutoff, totals)
    rows, bits, cost = totals[totals[:, _ROWS] > 0].T
    return tiles[totals[:, _ROWS] > 0], rows, bits * WIDTH / 8 + 2 * rows, cost


def cut_into_slabs(
    source: Source, threshold: float, pool: ThreadPool, batches: range
) -> list[tuple]:
    """Each slab's batch, first and end tile, most bytes and cost."""
    arrangement, sites, own = source.arrangement, source.sites, threading.local()

    def slabs_of(batch: int) -> Iterator[tuple[float, ...]]:
        if not hasattr(own, "work"):
            own.work = source.new_work()
        leader = arrangement.batch_starts[batch]
        panels = sites.size[arrangement.a[leader]] * sites.size[arrangement.b[leader]]
        tiles, rows, size, cost = survey_batch(source, own.work, batch, threshold)
        if not len(tiles):
            return
        weight = np.cumsum(rows + panels * _TILE_ROWS)
        parts = int(-(-weight[-1] // slab_rows(pool.size)))
        cuts = np.searchsorted(weight, weight[-1] * np.arange(1, parts) / parts, side="right")
        for run in filter(len, np.split(np.arange(len(tiles)), cuts)):
            overhead = 6 * 4096 + 60 * panels * len(run)
            ends = tiles[run[0]], tiles[run[-1]] + 1
            yield batch, *ends, size[run].sum() + overhead, cost[run].sum() + 1e5

    source.tiles_near(0, threshold)  # fills its caches before the threads ask
    return list(chain(*pool.map(lambda batch: list(slabs_of(batch)), batches)))


def make_plan(source: Source, slabs: list[tuple], far: np.ndarray | None) -> Plan:
    arrangement, sites = source.arrangement, source.sites
    columns = np.array(sorted(slabs) or [(0, 0, 0, 4096, 1)], np.int64).T.copy()
    lanes = order_lanes(sites, source.pairs, arrangement.batch_starts)
    return Plan(*arrangement, lanes, *columns, far=far)  # type: ignore[misc]
