"""The potentials at every primitive pair of several sets of charges, each a column of the result.

A cloud is one Gaussian with sets of Hermite charges. The clouds of a group send their sets to the
same columns, as do the derivatives of all the pairs of two atoms.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse

from lsfock_gpu.coulomb.hermite_form import Layout, batch_sizes, place_of
from lsfock_gpu.integrals.engine import SINGLE_ERROR, SINGLE_SPREAD
from lsfock_gpu.integrals.hermite import (
    ENGINE_MOMENTUM,
    ORDERS,
    TRIPLES,
    hermite_count,
    position_of,
)
from lsfock_gpu.integrals.nuclei import NUCLEUS_FIELDS
from lsfock_gpu.integrals.primitive_coulomb import COUNTS, SPREAD, hermite_coulomb, lane_primitives
from lsfock_gpu.integrals.sites import starts_of
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.integrals.sweep import Sweep
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.runtime.threads import Tasks
from lsfock_gpu.simd.control import Cell, break_if, continue_if, either, span
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.private import Private, private_zeros
from lsfock_gpu.simd.rows import Rows, combine
from lsfock_gpu.simd.sharing import taken
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced

CHARGED, _FELT = (hermite_count(2 * ENGINE_MOMENTUM + n) for n in (1, 2))
_SUM = WIDTH * position_of(TRIPLES[:CHARGED, None] + TRIPLES[:_FELT])
_FACTORS = 2 * np.pi**2.5 * (-1.0) ** ORDERS


class CloudGroups(NamedTuple):
    number: int
    sets: int
    columns: int
    targets: np.ndarray  # [group, set, the column that gains it or that loses it]; -1 for none
    first_cloud: np.ndarray  # [group]; its clouds run from the strongest
    records: np.ndarray  # [cloud, (1 / exponent, x, y, z)]
    order: np.ndarray
    strength: np.ndarray
    first_term: np.ndarray  # [cloud, set]
    hermite: np.ndarray  # [term]
    charge: np.ndarray


def group_clouds(
    records: np.ndarray,
    strength: np.ndarray,
    charges: scipy.sparse.csr_array,
    group: np.ndarray,
    targets: np.ndarray,
    columns: int,
) -> CloudGroups:
    """`charges` is [(cloud, set), hermite]. Groups with no target are left out."""
    sets, wanted = targets.shape[1], targets.max((1, 2)) >= 0
    chosen = np.lexsort((-strength, group))
    chosen = chosen[wanted[group[chosen]]]
    charges = charges[(sets * chosen[:, None] + np.arange(sets)).ravel()]
    charges.eliminate_zeros()
    order = np.zeros(len(chosen), np.int64)
    cloud = np.repeat(np.arange(charges.shape[0]) // sets, np.diff(charges.indptr))
    np.maximum.at(order, cloud, ORDERS[charges.indices])
    return CloudGroups(
        number=int(wanted.sum()),
        sets=sets,
        columns=columns,
        targets=np.ascontiguousarray(targets[wanted], np.int64),
        first_cloud=starts_of(np.bincount(group, minlength=len(wanted))[wanted]),
        records=np.ascontiguousarray(records[chosen, :NUCLEUS_FIELDS]),
        order=order,
        strength=strength[chosen],
        first_term=charges.indptr.astype(np.int64),
        hermite=charges.indices.astype(np.int64),
        charge=charges.data,
    )


class _Job(NamedTuple):
    clouds: CloudGroups
    layout: Layout
    batches: np.ndarray
    cutoff: float
    potentials: np.ndarray  # [place in the layout, column]


class _Room(NamedTuple):
    """One thread's rows, for one bra primitive."""

    single: Private  # [set, hermite], of one group
    double: Private
    columns: Private  # [column, hermite]


def _add_cloud(clouds: Traced, q: Traced, r: Pointer, hermites: Traced, sums: Pointer) -> None:
    for which in span(clouds.sets):
        first = clouds.first_term[q * clouds.sets + which]

        def term(n: Traced, first: Traced = first) -> tuple[Traced, Rows]:
            offsets = Pointer.constant(_SUM) + clouds.hermite[first + n] * _FELT
            return clouds.charge[first + n], lambda h: r + offsets[h]

        count = clouds.first_term[q * clouds.sets + which + 1] - first
        combine(sums + WIDTH * which * hermites, hermites, count, term, q >= 0)


def _flush_group(
    clouds: Traced, group: Traced, hermites: Traced, sums: Pointer, columns: Pointer
) -> None:
    for which in span(clouds.sets):
        own = sums + WIDTH * which * hermites
        for loses in range(2):
            column = clouds.targets[2 * (group * clouds.sets + which) + loses]
            for h in span(hermites * (column >= 0).to(np.int64)):
                columns.accumulate(WIDTH * (column * hermites + h), own.row(h) * (1.0 - 2 * loses))
        for h in span(hermites):
            own.set_row(h, 0)


def _meet_group(sweep: Sweep, job: Traced, room: Traced, p: Traced, group: Traced) -> None:
    clouds, work, used = job.clouds, sweep.work, (Cell(0), Cell(0))
    raised, lanes = sweep.bra.order + job.layout.raised, lane_primitives(work, p)
    hermites = Pointer.constant(COUNTS)[raised]
    for q in span(clouds.first_cloud[group], clouds.first_cloud[group + 1]):
        break_if((size := work.bra.strength[p] * clouds.strength[q]) < job.cutoff)
        record, order = clouds.records + NUCLEUS_FIELDS * q, raised + clouds.order[q]
        tight = work.bra.least_spread[0] + record[SPREAD] < Pointer.constant(SINGLE_SPREAD)[order]
        for double in either(tight | (size * Pointer.constant(SINGLE_ERROR)[order] > job.cutoff)):
            arrays, sums = (work.double, room.double) if double else (work.single, room.single)
            hermite_coulomb(arrays, order, lanes, record, 0.0 * size, arrays.coulomb)
            _add_cloud(clouds, q, arrays.coulomb, hermites, sums)
            used[double].value = 1
    for sums, count in zip((room.single, room.double), used, strict=True):
        for _ in span(count.value):
            _flush_group(clouds, group, hermites, sums, room.columns)


@kernel
def _add_batches(tables: Traced, work: Traced, tasks: Traced, job: Traced, room: Traced) -> None:
    """potentials[pair's primitive, h, column] = sum over clouds and h' of R[h + h'] charge[h']."""
    factors, columns = Pointer.constant(_FACTORS), job.clouds.columns
    for task in taken(tasks):
        sweep = Sweep(tables, work, job.batches[task], job.cutoff)
        sweep.load_coefficients(1.0)
        hermites = Pointer.constant(COUNTS)[sweep.bra.order + job.layout.raised]
        for p in span(work.bra.depth[0]):
            for group in span(job.clouds.number):
                _meet_group(sweep, job, room, p, group)
            for lane, side, primitive, weight in sweep.layer(p):
                continue_if(weight == 0.0)
                out = job.potentials + place_of(job.layout, side, primitive) * columns
                for h in span(hermites):
                    for column in span(columns):
                        found = room.columns[WIDTH * (column * hermites + h) + lane]
                        out[h * columns + column] = found * factors[h]
            for row in span(columns * hermites):
                room.columns.set_row(row, 0)


def group_potentials(
    member: Member, source: Source, layout: Layout, clouds: CloudGroups, cutoff: float
) -> np.ndarray:
    """[place in the layout, column], at this rank's pairs."""
    ours = np.arange(member.rank, source.batches, member.size)
    job = _Job(clouds, layout, ours, float(cutoff), np.zeros((layout.size, clouds.columns)))
    rows = WIDTH * hermite_count(source.tables.class_order.max() + layout.raised)

    def work(tasks: Tasks) -> None:
        single, double = (private_zeros(clouds.sets * rows, x) for x in (np.float32, np.float64))
        room = _Room(single, double, private_zeros(clouds.columns * rows))
        _add_batches(source.tables, source.work, tasks, job, room)

    member.pool.launch(batch_sizes(source)[ours], work)
    return job.potentials
