"""The potential at each primitive pair's Hermite Gaussians, from the charges of all the others."""

from typing import NamedTuple

import numpy as np

from lsfock_gpu.coulomb.hermite_form import Charges, Layout, add_matrices, charges_of, place_of
from lsfock_gpu.coulomb.lanes import ChargedBatch, Cloud, Wanted, new_room
from lsfock_gpu.coulomb.mesh.ewald import mesh_pays, mesh_potentials
from lsfock_gpu.integrals.bounds import Extents, lane_bounds
from lsfock_gpu.integrals.direct import cut_into_runs
from lsfock_gpu.integrals.engine import Side
from lsfock_gpu.integrals.primitive_coulomb import PRIMITIVE_FIELDS
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.offload import stage
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.runtime.threads import Tasks
from lsfock_gpu.simd.control import Cell, break_if, continue_if, span, when
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.private import Private, private_zeros
from lsfock_gpu.simd.sharing import SharedSums, Sums, is_stopped, locked, taken
from lsfock_gpu.simd.values import Traced, maximum, select


class _Job(NamedTuple):
    """Each task is a batch with a run of earlier batches."""

    batch: np.ndarray
    first: np.ndarray
    end: np.ndarray
    extents: Extents  # of each batch
    tails: np.ndarray  # likewise: the largest of its pairs'
    wanted: Wanted


class _Sums(NamedTuple):
    of_kets: Private  # one thread's, for one batch
    shared: Sums  # a part is a batch


def _skip_if_weak(own: ChargedBatch, extents: Traced, item: Traced, tail: Traced) -> Traced:
    """Go on to the loop's next step, or return the share of the bound that distance leaves."""
    schwarz, bra = extents.schwarz[item], own.work.bra
    size = maximum(own.schwarz * tail, own.tail * maximum(schwarz, tail * own.wanted.of_energy))
    continue_if(size < own.cutoff)
    bounds = lane_bounds(bra, extents, item, own.tables.orders, own.bra.order + 1)
    share = (bounds / (bra.schwarz.row(0) * schwarz + 1e-300)).reduce("fmax")
    continue_if(size * share < own.cutoff)
    return share


@kernel
def _add_batches(
    tables: Traced, work: Traced, tasks: Traced, job: Traced, room: Traced, sums: Traced
) -> None:
    """potential[p, h] += sum over near kets q and h' of R[h + h'] charge[q, h']."""
    charges, layout = job.wanted.charges, job.wanted.layout
    for task in taken(tasks):
        own = ChargedBatch(tables, work, batch := job.batch[task], job.wanted, room)
        for other in span(job.first[task], job.end[task]):
            break_if(is_stopped(tasks))
            with when(tables.far_bytes > 0):
                continue_if((own.far[other >> 3] >> (other & 7)) & 1 != 0)
            _skip_if_weak(own, job.extents, other, job.tails[other])
            first, end, used = tables.batch_starts[other], tables.batch_starts[other + 1], Cell(0)
            start, stop = (layout.matrices * layout.first[x] for x in (first, end))
            for pair in span(first, end):
                share = _skip_if_weak(own, tables.pair_extents, pair, charges.tails[pair])
                for q in span((ket := Side(tables, pair)).depth):
                    cloud = Cloud(
                        ket.primitives + PRIMITIVE_FIELDS * q,
                        ket.order,
                        charges.norms[tables.first_primitive[pair] + q],
                        charges.values + place_of(charges.layout, ket, q),
                        sums.of_kets + (place_of(layout, ket, q) - start),
                    )
                    used.value |= own.add_cloud(cloud, share)
            continue_if(used.value == 0)
            with locked(sums.shared, other):
                for n in span(stop - start):
                    # Within a batch, the lanes have had all that the kets would get.
                    sums.shared.values[start + n] += select(other == batch, 0.0, sums.of_kets[n])
                    sums.of_kets[n] = 0.0
            with when(used.value & 1 != 0):
                own.widen()
        with locked(sums.shared, batch):
            own.flush(sums.shared.values)


def near_potentials(
    member: Member, source: Source, charges: Charges, raised: int, cutoff: float, energy: float
) -> np.ndarray:
    """This rank's part, in the layout that has `raised` more orders.

    A term counts if it reaches `cutoff` in J, or `energy` in the energy.
    """
    if not source.tables.far_bytes and mesh_pays(source, charges.layout.matrices):
        return mesh_potentials(member, source, charges, raised, cutoff, energy)
    return potentials_by_pairs(member, source, charges, raised, cutoff, energy)


def potentials_by_pairs(
    member: Member, source: Source, charges: Charges, raised: int, cutoff: float, energy: float
) -> np.ndarray:
    layout, tables = Layout.of(source, charges.layout.matrices, raised), source.tables
    starts, shared = tables.batch_starts, SharedSums((layout.size,), member.pool.size)
    sizes, tails = np.diff(layout.first[starts]), np.maximum.reduceat(charges.tails, starts[:-1])
    reach = np.maximum(source.batch_extents.schwarz / cutoff, tails / energy) * tails.max()
    own = sizes * np.log(np.maximum(reach, 3.0))
    costs, runs = cut_into_runs(member, own, np.arange(source.batches) + 1)
    job = _Job(*runs, source.batch_extents, tails, Wanted(charges, layout, cutoff, cutoff / energy))

    def work(tasks: Tasks) -> None:
        sums = _Sums(private_zeros(layout.matrices * sizes.max()), shared.for_kernel())
        _add_batches(tables, source.work, tasks, job, new_room(source, layout), sums)

    member.pool.launch(costs, work)
    return shared.total(member.pool)


@stage("Coulomb", lambda _, source, dms, *__: len(dms) * source.hermites**2)
def near_coulomb(
    member: Member, source: Source, dms: np.ndarray, cutoff: float, energy: float
) -> np.ndarray:
    """This rank's part of each symmetric matrix's half of J, of which J = 2 (half + half^T)."""
    charges, halves = charges_of(source, dms, member.pool), np.zeros(dms.shape)
    potentials = near_potentials(member, source, charges, 0, cutoff, energy)
    add_matrices(source, potentials, member.pool, halves)
    return halves
