"""The gradient of the electrons' attraction to the nuclei."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lsfock_gpu.gradients.bra import RAISED, BraSums, add_bra_gradient, by_atom, new_bra_sums
from lsfock_gpu.integrals import direct
from lsfock_gpu.integrals.direct import BatchJob, BatchJobs, DirectSweep, LaneBuffers, SlotDensities
from lsfock_gpu.integrals.hermite import MAX_ORDER, hermite_count
from lsfock_gpu.integrals.nuclei import NUCLEUS_FIELDS, Nuclei, nuclei_of
from lsfock_gpu.integrals.pairs import PairSlopes
from lsfock_gpu.integrals.primitive_coulomb import COUNTS, hermite_coulomb, lane_primitives
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.simd.control import Cell, continue_if, span
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.private import Copies, Private, private_zeros
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced, splat


class _Given(NamedTuple):
    densities: SlotDensities
    slopes: PairSlopes
    nuclei: Nuclei


class _Buffers(NamedTuple):
    """One thread's. The three in the middle are [hermite, lane], and the last two its results."""

    lanes: LaneBuffers
    sums: BraSums
    density: Private
    potential: Private
    coulomb: Private
    of_sites: Copies
    of_nuclei: Copies


@kernel
def _add_batches(tables: Traced, work: Traced, jobs: Traced, given: Traced, own: Traced) -> None:
    """Add D[a, b] times the derivatives of -Z (ab|1/r) to the sites and the nuclei, in Eh/bohr."""
    for job in direct.taken_jobs(jobs):
        _add_batch(tables, work, job, given, own)


def _add_batch(tables: Traced, work: Traced, job: BatchJob, given: Traced, buffers: Traced) -> None:
    lanes, sums, nuclei, of_nuclei = buffers.lanes, buffers.sums, given.nuclei, buffers.of_nuclei
    density, potential, r = buffers.density, buffers.potential, buffers.coulomb
    sweep = DirectSweep(tables, work, job.batch, 0.0, given.densities, lanes)
    sweep.load_coefficients(1.0)
    bra, raised = sweep.bra, Pointer.constant(RAISED)
    hermites, largest = Pointer.constant(COUNTS)[bra.order], sweep.pair_peaks.row(0).reduce("fmax")

    def terms(p: Traced) -> Iterator[tuple[Traced, Traced, Traced]]:
        for ab in span(bra.functions):
            weight = lanes.pair_density.row(ab) * lanes.halves.row(ab) * 2.0
            for e in span(bra.term_starts[ab], bra.term_starts[ab + 1]):
                yield p * bra.terms + e - bra.first_term, tables.term_hermite[e], weight

    for p in span(work.bra.depth[0]):
        continue_if(work.bra.tail[p] * largest < job.cutoff)
        for h in span(hermites):
            density.set_row(h, 0)
            potential.set_row(h, 0)
        for row, h, weight in terms(p):
            density.accumulate(WIDTH * h, weight * work.double.bra_values.row(row))
        for n in span(nuclei.number):
            own, nucleus = lane_primitives(work, p), nuclei.records + NUCLEUS_FIELDS * n
            hermite_coulomb(work.double, bra.order + 1, own, nucleus, tables.omega, r)
            for h in span(hermites):
                potential.accumulate(WIDTH * h, r.row(h) * nuclei.values[n])
            for axis in span(3):
                total = Cell(splat(0, np.float64))
                for h in span(hermites):
                    total.value += density.row(h) * r.load(raised[3 * h + axis], WIDTH)
                of_nuclei[3 * n + axis] += total.value.total() * nuclei.values[n]
                sums.by_centre.accumulate(
                    WIDTH * (3 * p + axis), total.value * (0.0 - nuclei.values[n])
                )
        for row, h, weight in terms(p):
            sums.by_value.set_row(row, weight * potential.row(h))
    add_bra_gradient(sweep, given.slopes, sums, buffers.of_sites)


def attraction_gradient(
    member: Member,
    source: Source,
    slopes: PairSlopes,
    dm: np.ndarray,
    cutoff: float,
) -> tuple[np.ndarray, np.ndarray]:
    """This rank's part, from moving the basis functions and from moving the nuclei."""
    densities = direct.slot_densities(source, dm[None], dm[None][:0], member.pool)
    given, tables = (
        _Given(densities, slopes, nuclei_of(source.mol)),
        source.tables._replace(omega=0.0),
    )

    counts = len(source.sites.size), given.nuclei.number
    of_sites, of_nuclei = (np.zeros((member.pool.size, n, 3)) for n in counts)

    def work(jobs: BatchJobs) -> None:
        rows = private_zeros(WIDTH * hermite_count(MAX_ORDER))
        lanes, sums = direct.new_lane_buffers(source, densities), new_bra_sums(source, np.float64)
        buffers = _Buffers(lanes, sums, rows, rows, rows, Copies.of(of_sites), Copies.of(of_nuclei))
        _add_batches(tables, source.work, jobs, given, buffers)

    direct.share_batches(member, source, cutoff, work, with_kets=False)
    return by_atom(source, of_sites.sum(0)), of_nuclei.sum(0)
