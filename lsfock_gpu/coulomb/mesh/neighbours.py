"""What a mesh cannot resolve: erfc(omega r) / r between compact clouds of nearby atoms."""

from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from lsfock_gpu.coulomb.lanes import FACTORS, ROUNDING_SHARE, meet_both_ways
from lsfock_gpu.coulomb.mesh.spreading import HermiteClouds
from lsfock_gpu.integrals.bounds import enclose
from lsfock_gpu.integrals.engine import SINGLE_ERROR, SINGLE_SPREAD
from lsfock_gpu.integrals.hermite import hermite_count
from lsfock_gpu.integrals.primitive_coulomb import (
    COUNTS,
    LANE_ROWS,
    PRIMITIVE_FIELDS,
    SPREAD,
    STRENGTH,
    hermite_coulomb,
    set_lane,
)
from lsfock_gpu.integrals.sites import ranges, starts_of
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.simd.control import Cell, continue_if, either, span
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.private import Private, private, private_zeros
from lsfock_gpu.simd.sharing import SharedSums, locked, taken
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced, maximum, minimum, select

# Columns of a cloud's or a group's screening record. Sizes are logarithms, over the cutoff.
_RADIUS, _SPREAD, _NORM, _FELT, _ROUNDED, _LEAST_SPREAD, _FIELDS = 3, 4, 5, 6, 7, 8, 9


class _Groups(NamedTuple):
    """Up to WIDTH clouds of one atom and one order, the largest first."""

    members: np.ndarray
    starts: np.ndarray
    of_clouds: np.ndarray  # [member, field]
    of_groups: np.ndarray  # [group, field]
    first_potential: np.ndarray  # [member], in the sums
    atom: np.ndarray  # [group]
    first_group: np.ndarray  # [atom]
    first_near: np.ndarray  # [atom]
    near: np.ndarray  # atoms, none later than it
    omega: float


class _Rows(NamedTuple):
    boys: np.ndarray
    coulomb: Private
    charges: Private  # [hermite, lane], times c (-1)^h
    potentials: Private
    at_cloud: Private


class _Room(NamedTuple):
    single: _Rows
    double: _Rows
    lanes: Private
    screening: Private  # [field, lane]
    of_kets: Private


def _load(groups: Traced, group: Traced, clouds: Traced, room: Traced, charged: Traced) -> None:
    first, end, factors = groups.starts[group], groups.starts[group + 1], Pointer.constant(FACTORS)
    for lane in span(WIDTH):
        cloud = groups.members[member := minimum(first + lane, end - 1)]
        set_lane(room.lanes, lane, clouds.records + PRIMITIVE_FIELDS * cloud)
        for field in span(_FIELDS):
            room.screening[WIDTH * field + lane] = groups.of_clouds[_FIELDS * member + field]
        for h in span(charged):
            charge = clouds.charges[clouds.first_charge[cloud] + h] * factors[h]
            for rows in (room.single, room.double):
                rows.charges[WIDTH * h + lane] = select(first + lane < end, charge, 0.0)


def _size(own: Traced, other: Pointer, field: int) -> Traced:
    return maximum(own(field) + other[_NORM], own(_NORM) + other[field])


def _squared_distance(own: Traced, other: Pointer) -> Traced:
    x, y, z = (own(axis) - other[axis] for axis in range(3))
    return x * x + y * y + z * z


@kernel
def _add_groups(tasks: Traced, groups: Traced, clouds: Traced, room: Traced, sums: Traced) -> None:
    """sums[member, h] += the sum over nearby clouds and h' of R[h + h'] charge[h']."""
    counts, log_error = Pointer.constant(COUNTS), Pointer.constant(np.log(SINGLE_ERROR))
    for group in taken(tasks):
        first, own, atom = (
            groups.starts[group],
            groups.of_groups + _FIELDS * group,
            groups.atom[group],
        )
        order = clouds.order[groups.members[first]]
        bra = counts[order], counts[order + clouds.raised]
        _load(groups, group, clouds, room, bra[0])
        for n in span(groups.first_near[atom], groups.first_near[atom + 1]):
            near = groups.near[n]
            for other in span(
                groups.first_group[near], minimum(groups.first_group[near + 1], group + 1)
            ):
                its, start = groups.of_groups + _FIELDS * other, groups.starts[other]
                gap = _squared_distance(own.__getitem__, its).apply("sqrt") - own[_RADIUS]
                gap = maximum(gap - its[_RADIUS], 0.0)
                size = _size(own.__getitem__, its, _FELT)
                continue_if(size * (own[_SPREAD] + its[_SPREAD]) < gap * gap)
                its_order, used = clouds.order[groups.members[start]], Cell(0)
                ket = counts[its_order], counts[its_order + clouds.raised]
                total = order + its_order + clouds.raised
                least = own[_LEAST_SPREAD] + its[_LEAST_SPREAD]
                too_tight = least < Pointer.constant(SINGLE_SPREAD)[total]
                for member in span(start, groups.starts[other + 1]):
                    record, lanes = groups.of_clouds + _FIELDS * member, room.screening.row
                    reach = _size(lanes, record, _FELT) * (lanes(_SPREAD) + record[_SPREAD])
                    continue_if((reach > _squared_distance(lanes, record)).lane_bits() == 0)
                    cloud, used.value = groups.members[member], 1
                    rounding = _size(own.__getitem__, record, _ROUNDED) + log_error[total]
                    for double in either(too_tight | (rounding > 0.0)):
                        rows = room.double if double else room.single
                        primitive = clouds.records + PRIMITIVE_FIELDS * cloud
                        hermite_coulomb(
                            rows, total, room.lanes, primitive, groups.omega, rows.coulomb
                        )
                        to_bra = clouds.charges + clouds.first_charge[cloud], rows.potentials
                        meet_both_ways(
                            rows.coulomb, bra, ket, to_bra, (rows.charges, rows.at_cloud)
                        )
                        for h in span(ket[1]):
                            room.of_kets[(member - start) * ket[1] + h] = rows.at_cloud.row(
                                h
                            ).total()
                            rows.at_cloud.set_row(h, 0)
                continue_if(used.value == 0)
                with locked(sums, other):
                    for at in span((groups.starts[other + 1] - start) * ket[1]):
                        # Within a group, the lanes have had all that the kets would get.
                        gained = select(other == group, 0.0, room.of_kets[at])
                        sums.values[groups.first_potential[start] + at] += gained
                        room.of_kets[at] = 0.0
                for h in span(bra[1]):
                    room.double.potentials.accumulate(WIDTH * h, room.single.potentials.row(h))
                    room.single.potentials.set_row(h, 0)
        with locked(sums, group):
            for h in span(bra[1]):
                for lane in span(groups.starts[group + 1] - first):
                    found = room.double.potentials[WIDTH * h + lane] * Pointer.constant(FACTORS)[h]
                    sums.values[groups.first_potential[first + lane] + h] += found
                room.double.potentials.set_row(h, 0)


@kernel
def _hand_over(tasks: Traced, groups: Traced, clouds: Traced, sums: Traced) -> None:
    """Add sums[member, h] to the clouds' own potentials."""
    for group in taken(tasks):
        for member in span(groups.starts[group], groups.starts[group + 1]):
            own = clouds.potentials + clouds.first_potential[groups.members[member]]
            first = groups.first_potential[member]
            for h in span(groups.first_potential[member + 1] - first):
                own[h] += sums[first + h]


class Compact(NamedTuple):
    chosen: np.ndarray  # among the clouds
    atom: np.ndarray
    norms: np.ndarray


def _screening_records(
    clouds: HermiteClouds, compact: Compact, blur: float, cutoff: float, energy: float
) -> np.ndarray:
    records, table = (
        clouds.records[compact.chosen],
        np.zeros((len(compact.atom), _FIELDS), np.float32),
    )
    table[:, :3], table[:, _LEAST_SPREAD] = records[:, 1:4], records[:, SPREAD]
    table[:, _SPREAD], table[:, _NORM] = (
        records[:, SPREAD] + blur / 2,
        np.log(compact.norms + 1e-300),
    )
    of_matrix, of_energy = (
        np.log(records[:, STRENGTH] / cutoff + 1e-300),
        table[:, _NORM] - np.log(energy),
    )
    table[:, _FELT] = np.maximum(of_matrix, of_energy)
    table[:, _ROUNDED] = np.maximum(of_matrix, of_energy + np.log(ROUNDING_SHARE))
    return table


def _grouped(clouds: HermiteClouds, compact: Compact, table: np.ndarray, blur: float) -> _Groups:
    atoms = np.cumsum(np.bincount(compact.atom) > 0)[compact.atom] - 1
    kind = atoms * len(COUNTS) + clouds.order[compact.chosen]
    size = table[:, _FELT].clip(-100, 100) + table[:, _NORM].clip(-100, 100)
    order = np.argsort(512.0 * kind - size)
    members, table, counts = compact.chosen[order], table[order], np.bincount(kind)
    runs = -(-counts // WIDTH)
    first = np.repeat(starts_of(counts)[:-1], runs) + WIDTH * ranges(np.zeros_like(runs), runs)
    starts, of_groups = np.append(first, len(members)), np.maximum.reduceat(table, first)
    of_groups[:, :4] = enclose(table[:, :4], starts)
    of_groups[:, _LEAST_SPREAD] = np.minimum.reduceat(table[:, _LEAST_SPREAD], first)
    first_group = starts_of(np.bincount(atom := atoms[order[first]]))
    spheres, most = enclose(of_groups[:, :4], first_group), of_groups.max(0)
    reach = np.sqrt(max(most[_FELT] + most[_NORM], 0) * 2 * most[_SPREAD]) + 2 * spheres[:, 3].max()
    pairs = KDTree(spheres[:, :3]).query_pairs(reach, output_type="ndarray")
    near, of = np.vstack([pairs, np.arange(len(spheres)).repeat(2).reshape(-1, 2)]).T
    return _Groups(
        members=members,
        starts=starts,
        of_clouds=table,
        of_groups=of_groups,
        first_potential=starts_of(COUNTS[clouds.order[members] + clouds.raised]),
        atom=atom,
        first_group=first_group,
        first_near=starts_of(np.bincount(of)),
        near=near[np.argsort(of, kind="stable")],
        omega=-float(blur**-0.5),
    )


def add_neighbours(
    member: Member,
    clouds: HermiteClouds,
    compact: Compact,
    boys: tuple[np.ndarray, np.ndarray],
    blur: float,
    cutoffs: tuple[float, float],
) -> None:
    """This rank's part, where 1 / omega^2 = `blur`. The cutoffs are in J and in the energy."""
    groups = _grouped(clouds, compact, _screening_records(clouds, compact, blur, *cutoffs), blur)
    order, pool = int(clouds.order.max()), member.pool
    felt, sums = (
        hermite_count(order + clouds.raised),
        SharedSums((groups.first_potential[-1],), pool.size),
    )

    def rows(table: np.ndarray, dtype: Any) -> _Rows:
        counts = hermite_count(2 * order + clouds.raised), felt, felt, felt
        return _Rows(table, *(private_zeros(WIDTH * n, dtype) for n in counts))

    room = _Room(
        rows(boys[0], np.float32),
        rows(boys[1], np.float64),
        private(LANE_ROWS * WIDTH),
        private(_FIELDS * WIDTH, np.float32),
        private_zeros(WIDTH * felt),
    )
    ours = np.arange(member.rank, len(groups.atom), member.size)
    pool.launch(
        len(ours),
        lambda tasks: _add_groups(
            tasks._replace(order=ours), groups, clouds, room, sums.for_kernel()
        ),
    )
    total = sums.total(pool)
    pool.launch(len(groups.atom), lambda tasks: _hand_over(tasks, groups, clouds, total))
