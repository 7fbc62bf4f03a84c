"""Count the symmetry-unique integrals at or above each cutoff, storing none."""

import threading
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.integrals.engine import Side
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.integrals.sweep import Sweep
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.threads import ThreadPool, check_stop, stop_flag
from lsfock_gpu.simd.control import Cell, break_if, span
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced, minimum, select

MOST_CENTRES = 4
# Tolerances, over the lowest cutoff. A block is computed roughly, and again if that leaves any of
# its integrals too close to a cutoff to call.
_ROUGH, _EXACT = 1e-4, 1e-11
_TASK = "Counting"


class _Job(NamedTuple):
    batch: int
    tiles: np.ndarray
    tile_count: int
    site_atom: np.ndarray
    cutoffs: np.ndarray  # rising
    levels: int
    counts: np.ndarray  # [2, cutoff, centres]: the totals, and those of the current block
    stop: np.ndarray


def _lanes_by_centres(a: Traced, b: Traced, c: Traced, d: Traced) -> list[Traced]:
    """For 1 to 4 centres, a bit for each lane whose quartet of atoms has that many."""
    new = b != a, (a != c) & (b != c), (a != d) & (b != d) & (c != d)
    extra: Traced = sum(x.to(np.int32) for x in new)
    return [(extra == n).lane_bits() for n in range(MOST_CENTRES)]


def _tally(
    sweep: Sweep, ket: Side, out: Pointer, job: Traced, margin: Traced, centres: list[Traced]
) -> Traced:
    """Count a block. Returns a bit for each lane with an integral within `margin` of a cutoff."""
    block, doubt = job.counts + MOST_CENTRES * job.levels, Cell(0)
    for n in span(MOST_CENTRES * job.levels):
        block[n] = 0
    # Within the batch, a quartet counts in the later pair's lane, and with itself as ab >= cd.
    own = ket.pair - sweep.first
    later = select(own < 0, -1, -2 << (own & 31))
    for cd in span(ket.functions):
        for ab in span(sweep.bra.functions):
            size = abs(out.row(cd * sweep.bra.functions + ab))
            unique = later | select((own >= 0) & (ab >= cd), 1 << (own & 31), 0)
            for level in span(job.levels):
                above = (size >= job.cutoffs[level] - margin).lane_bits() & unique
                break_if(above == 0)
                doubt.value |= above & (size < job.cutoffs[level] + margin).lane_bits()
                for n, lanes in enumerate(centres):
                    block[MOST_CENTRES * level + n] += (above & lanes).apply("ctpop")
    return doubt.value


@kernel
def _count_batch(tables: Traced, work: Traced, job: Traced) -> None:
    """Count one batch's integrals with the given tiles, by cutoff and by number of centres."""
    lowest = job.cutoffs[0]
    sweep = Sweep(tables, work, job.batch, lowest * (1 - 10 * _EXACT))
    sweep.load_coefficients(1.0)
    atoms = Pointer.local(np.int32, 2 * WIDTH)
    for lane in span(WIDTH):
        pair = minimum(sweep.first + lane, sweep.end - 1)
        atoms[lane] = job.site_atom[tables.a[pair]]
        atoms[WIDTH + lane] = job.site_atom[tables.b[pair]]
    for _, tile in sweep.tiles(job.tiles, job.tile_count):
        break_if(job.stop.reread(0) != 0)
        for ket, _ in sweep.kets(tile):
            centres = _lanes_by_centres(
                atoms.row(0), atoms.row(1), job.site_atom[ket.a], job.site_atom[ket.b]
            )
            for attempt in span(2):
                tolerance, doubt = lowest * select(attempt == 0, _ROUGH, _EXACT), Cell(0)
                for out in sweep.evaluate(ket, tolerance):
                    sweep.add_up_copies(out, sweep.bra.functions * ket.functions)
                    margin = select(attempt == 0, 2 * tolerance, 0.0)
                    doubt.value = _tally(sweep, ket, out, job, margin, centres)
                break_if(doubt.value == 0)
            for n in span(MOST_CENTRES * job.levels):
                job.counts[n] += job.counts[MOST_CENTRES * job.levels + n]


def count_integrals(
    mol: gto.Mole, cutoffs: list[float], pool: ThreadPool, reporter: Reporter
) -> np.ndarray:
    """[cutoff, number of centres - 1], for cutoffs in rising order."""
    lowest, levels = cutoffs[0], np.array(cutoffs, float)
    source = Source.arrange(mol, lowest * (1 - _ROUGH), lowest * _EXACT, pool)
    lock, done = threading.Lock(), 0

    def count(batches: Iterator[int]) -> np.ndarray:
        nonlocal done
        counts = np.zeros((2, len(levels), MOST_CENTRES), np.int64)
        for batch in batches:
            tiles = source.tiles_near(batch, lowest * (1 - _ROUGH))
            job = _Job(
                batch,
                tiles,
                len(tiles),
                source.sites.atom,
                levels,
                len(levels),
                counts,
                stop_flag(),
            )
            _count_batch(source.tables, source.work, job)
            check_stop()
            with lock:
                done += batch + 1  # a batch meets all earlier ones
                reporter.progress(_TASK, done / (source.batches * (source.batches + 1) / 2 + 1))
        return counts[0]

    reporter.progress(_TASK, 0)
    total = np.sum(pool.share(np.arange(source.batches), count), axis=0)
    reporter.progress(_TASK, 1)
    return total
