"""The plan: which integrals each slab holds. With it, any slab can be made again."""

import hashlib
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lsfock_gpu.integrals.batches import Arrangement, order_lanes
from lsfock_gpu.integrals.hermite import MAX_MOMENTUM, hermite_count
from lsfock_gpu.integrals.sites import DOMAIN, Sites, starts_of
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.integrals.sweep import Sweep
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.simd.control import Cell
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.sharing import taken
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced, bit_length, minimum

SLAB_ROWS = 1 << 18  # about ten megabytes
_TILE_ROWS = 8  # what a tile's own records weigh, in rows
_ROWS, _BITS, _COST = range(3)
_SURVEYED = 1 << 21  # batches times tiles at once


def slab_rows(threads: int) -> int:
    """Each thread has room for a slab, so many threads make smaller ones."""
    return max(min(SLAB_ROWS * 16 // threads, SLAB_ROWS), SLAB_ROWS // 4)


class _Surveying(NamedTuple):
    batches: np.ndarray
    starts: np.ndarray  # of each one's tiles
    tiles: np.ndarray
    cutoff: float
    totals: np.ndarray  # [tile, field]


@kernel
def _survey(tables: Traced, work: Traced, tasks: Traced, job: Traced) -> None:
    """Three totals for each batch and tile, from the bounds alone, by which slabs are cut."""
    for task in taken(tasks):
        sweep, first = Sweep(tables, work, job.batches[task], job.cutoff), job.starts[task]
        _survey_batch(
            sweep, job.tiles + first, job.starts[task + 1] - first, job.totals + 3 * first
        )


def _survey_batch(sweep: Sweep, tiles: Pointer, count: Traced, out: Pointer) -> None:
    counts = Pointer.constant(np.array([hermite_count(n) for n in range(4 * MAX_MOMENTUM + 1)]))
    bra, depth, cutoff = sweep.bra, sweep.work.bra.depth[0], sweep.cutoff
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


class Survey(NamedTuple):
    """From bounds alone: each tile that a batch may have integrals with, and the most it takes."""

    batch: np.ndarray
    tile: np.ndarray
    rows: np.ndarray
    size: np.ndarray  # in bytes
    cost: np.ndarray  # roughly


def survey(source: Source, batches: np.ndarray, cutoff: float, pool: ThreadPool) -> Survey:
    tiles, counts = source.tiles_near_each(batches, cutoff)
    job = _Surveying(batches, starts_of(counts), tiles, cutoff, np.zeros((len(tiles), 3)))
    pool.launch(
        counts * (batches + 1), lambda tasks: _survey(source.tables, source.work, tasks, job)
    )
    used = job.totals[:, _ROWS] > 0
    rows, bits, cost = job.totals[used].T
    return Survey(
        np.repeat(batches, counts)[used], tiles[used], rows, bits * WIDTH / 8 + 2 * rows, cost
    )


def _slabs_of(source: Source, found: Survey, most_rows: int) -> list[tuple]:
    """A batch's tiles are cut into the fewest runs of about equal weight."""
    if not len(found.tile):
        return []
    leaders, sizes = source.arrangement.batch_starts[found.batch], source.sites.size
    panels = sizes[source.arrangement.a[leaders]] * sizes[source.arrangement.b[leaders]]
    _, first, counts = np.unique(found.batch, return_index=True, return_counts=True)
    weight = found.rows + panels * _TILE_ROWS
    whole = np.repeat(np.add.reduceat(weight, first), counts)
    so_far = np.cumsum(weight) - np.repeat((np.cumsum(weight) - weight)[first], counts)
    part = (so_far * np.ceil(whole / most_rows) - 1) // whole
    starts = np.union1d(first, np.flatnonzero(np.diff(part)) + 1)
    size = np.add.reduceat(found.size + 60 * panels, starts) + 6 * 4096
    ends = found.tile[np.append(starts[1:], len(part)) - 1] + 1
    cost = np.add.reduceat(found.cost, starts) + 1e5
    columns = found.batch[starts], found.tile[starts], ends, size, cost
    return list(zip(*(x.tolist() for x in columns), strict=True))


def cut_into_slabs(
    source: Source, threshold: float, pool: ThreadPool, batches: range
) -> list[tuple]:
    """Each slab's batch, first and end tile, most bytes and cost."""
    slabs, step = [], max(_SURVEYED // len(source.tile_domains), pool.size)
    for first in range(0, len(batches), step):
        found = survey(source, np.array(batches[first : first + step]), threshold, pool)
        slabs += _slabs_of(source, found, slab_rows(pool.size))
    return slabs


def make_plan(source: Source, slabs: list[tuple], far: np.ndarray | None) -> Plan:
    arrangement, sites = source.arrangement, source.sites
    columns = np.array(sorted(slabs) or [(0, 0, 0, 4096, 1)], np.int64).T.copy()
    lanes = order_lanes(sites, source.pairs, arrangement.batch_starts)
    return Plan(*arrangement, lanes, *columns, far=far)  # type: ignore[misc]
