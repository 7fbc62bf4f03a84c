"""Make slabs: the integral engine feeding the packer."""

import threading
from typing import NamedTuple

import numpy as np

from lsfock_gpu.integrals.sites import DOMAIN
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.integrals.sweep import Sweep
from lsfock_gpu.runtime.threads import check_stop, stop_flag
from lsfock_gpu.simd.control import break_if, continue_if, either, span
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.values import WIDTH, Traced, select
from lsfock_gpu.store import format as fmt
from lsfock_gpu.store.memory import Allocator, page_aligned
from lsfock_gpu.store.packing import Packer, new_staging
from lsfock_gpu.store.slab import Slab

TOLERANCE = 0.5  # thresholds that the engine may err by; rounding adds one more
_FIRST_ARENA_ROWS = 1 << 18


class _Job(NamedTuple):
    batch: int
    tiles: np.ndarray
    tile_count: int
    tile_domains: np.ndarray
    lanes: np.ndarray  # [panel, lane]: where in the engine's output each lane is
    cutoff: float
    tolerance: float
    step: float
    stop: np.ndarray


@kernel
def fill(tables: Traced, work: Traced, staging: Traced, job: Traced) -> Traced:
    """Pack round(integral / step) for one batch and some tiles."""
    sweep = Sweep(tables, work, job.batch, job.cutoff)
    sweep.load_coefficients(1 / job.step)
    panels = sweep.bra.functions
    packer = Packer(staging, panels)
    for _, tile in sweep.tiles(job.tiles, job.tile_count):
        for ket, bound in sweep.kets(tile):
            break_if(job.stop.reread(0) != 0)
            first_c, first_d = tables.site_slot[ket.a], tables.site_slot[ket.b]
            swapped, columns = first_c // DOMAIN < first_d // DOMAIN, tables.site_size[ket.b]
            # Quartets within the batch appear twice. Round first and weigh afterwards: the
            # other way round makes the error several times larger.
            twice = (ket.pair >= sweep.first).to(np.int64)
            for out in sweep.evaluate(ket, job.tolerance):
                sweep.add_up_copies(out, panels * ket.functions)
                for row in span(tables.site_size[ket.a]):
                    for column in span(columns):
                        c, d = first_c + row, first_d + column
                        continue_if((ket.a == ket.b) & (c < d))
                        k, l = select(swapped, d, c) % DOMAIN, select(swapped, c, d) % DOMAIN
                        halvings = twice + (c == d).to(np.int64)
                        header = l | (k << fmt.LOCAL_BITS) | (halvings << fmt.HALVINGS_SHIFT)
                        values = out + WIDTH * panels * (row * columns + column)
                        for narrow in either(bound < job.step * 2.0**30):
                            add = packer.add_narrow if narrow else packer.add
                            for panel in span(panels):
                                add(panel, header, values.gather(job.lanes + WIDTH * panel))
        packer.close_tile(job.tile_domains[2 * tile], job.tile_domains[2 * tile + 1])
    return packer.result()


class IntegralPacker:
    """Makes slabs on any number of threads, each with its own room."""

    def __init__(self, source: Source, threshold: float, step: float) -> None:
        self.source, self._threshold, self._step = source, threshold, step
        self._own = threading.local()

    def free_rooms(self) -> None:
        self._own = threading.local()

    def make(
        self,
        batch: int,
        tiles: np.ndarray,
        lanes: np.ndarray,
        keep: bool,
        cutoff: float = 0.0,
        allocate: Allocator = page_aligned,
    ) -> Slab:
        """`cutoff` leaves out the blocks below it, for a slab that is used once."""
        own, source, panels = self._own, self.source, len(lanes)
        if not hasattr(own, "room"):
            own.room = source.most_functions, _FIRST_ARENA_ROWS, 0
        job = _Job(
            batch=int(batch),
            tiles=tiles,
            tile_count=len(tiles),
            tile_domains=source.tile_domains,
            lanes=lanes,
            cutoff=max(cutoff, self._threshold),
            tolerance=TOLERANCE * self._threshold,
            step=self._step,
            stop=stop_flag(),
        )
        most_panels, rows, segments = own.room
        while True:
            if (rows, segments) != own.room[1:] or panels * (len(tiles) + 1) > segments:
                segments = max(segments, 2 * panels * (len(tiles) + 1), 1 << 15)
                own.room = most_panels, rows, segments
                own.staging = new_staging(*own.room)
            used_tiles = fill(source.tables, source.work, own.staging, job)
            check_stop()
            if used_tiles >= 0:
                return Slab.from_staging(own.staging, panels, used_tiles, keep, allocate)
            rows *= 4
