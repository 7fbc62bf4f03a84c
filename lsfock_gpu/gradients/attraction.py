"""The gradient of the electrons' attraction to the nuclei."""

from collections.abc import Iterator

import numpy as np

from lsfock_gpu.gradients.bra import RAISED, add_bra_gradient, by_atom, new_bra_sums
from lsfock_gpu.integrals import direct
from lsfock_gpu.integrals.direct import BatchJob, DirectSweep
from lsfock_gpu.integrals.engine import COUNTS, hermite_coulomb
from lsfock_gpu.integrals.hermite import MAX_ORDER, hermite_count
from lsfock_gpu.integrals.nuclei import NUCLEUS_FIELDS, nuclei_of
from lsfock_gpu.integrals.pairs import PairSlopes
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.simd.control import Cell, continue_if, span
from lsfock_gpu.simd.jit import aligned, kernel
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced, splat


@kernel
def _add_batch(
    tables: Traced, work: Traced, job: Traced, given: Traced, buffers: Traced, out: Traced
) -> None:
    (densities, slopes, nuclei), (lanes, sums, density, potential, r) = given, buffers
    sweep, (of_sites, of_nuclei) = DirectSweep(tables, work, job.batch, 0.0, densities, lanes), out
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
            own, nucleus = work.bra.primitives + WIDTH * 4 * p, nuclei.records + NUCLEUS_FIELDS * n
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
    add_bra_gradient(sweep, slopes, sums, of_sites)


def attraction_gradient(
    member: Member, source: Source, slopes: PairSlopes, dm: np.ndarray, cutoff: float
) -> tuple[np.ndarray, np.ndarray]:
    """This rank's part, from moving the basis functions and from moving the nuclei."""
    densities = direct.slot_densities(source, dm[None], dm[None][:0], member.pool)
    nuclei = nuclei_of(source.mol)
    tables = source.tables._replace(omega=0.0)

    def work(jobs: Iterator[BatchJob]) -> tuple[np.ndarray, np.ndarray]:
        engine, out = (
            source.new_work(),
            (np.zeros((len(source.sites.size), 3)), np.zeros((nuclei.number, 3))),
        )
        rows = (aligned(WIDTH * hermite_count(MAX_ORDER)) for _ in range(3))
        buffers = (
            direct.new_lane_buffers(source, densities),
            new_bra_sums(source, np.float64),
            *rows,
        )
        for job in jobs:
            _add_batch(tables, engine, job, (densities, slopes, nuclei), buffers, out)
        return out

    of_sites, of_nuclei = zip(*direct.share_batches(member, source, cutoff, work), strict=True)
    return by_atom(source, np.sum(of_sites, axis=0)), np.sum(of_nuclei, axis=0)
