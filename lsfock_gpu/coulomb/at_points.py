"""Hermite Gaussians and many points feel each other, with a point in each lane."""

from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.coulomb.lanes import ROUNDING_SHARE
from lsfock_gpu.coulomb.mesh.spreading import HermiteClouds
from lsfock_gpu.integrals.boys import boys_table
from lsfock_gpu.integrals.engine import SINGLE_ERROR, SINGLE_SPREAD
from lsfock_gpu.integrals.hermite import (
    MAX_ORDER,
    ORDERS,
    TRIPLES,
    TWO_AXES,
    hermite_count,
    position_of,
)
from lsfock_gpu.integrals.primitive_coulomb import (
    COUNTS,
    LANE_ROWS,
    PRIMITIVE_FIELDS,
    SPREAD,
    hermite_coulomb,
)
from lsfock_gpu.integrals.sites import along_widest_axis
from lsfock_gpu.runtime.threads import TASKS_PER_THREAD, ThreadPool
from lsfock_gpu.simd.control import Cell, either, span
from lsfock_gpu.simd.jit import aligned, kernel
from lsfock_gpu.simd.private import Copies, Private, private, private_zeros
from lsfock_gpu.simd.sharing import taken
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced, minimum, splat

UNIT_CHARGE = np.pi**-1.5  # as a Hermite Gaussian's coefficient
SLOPES, CURVATURES = slice(1, 4), 4 + TWO_AXES  # among a potential's Hermite derivatives
_HERMITES = hermite_count(MAX_ORDER - 2)
_SUM = WIDTH * position_of(TRIPLES[: hermite_count(2), None] + TRIPLES[:_HERMITES])
_WIDEST = 100.0  # bohr^2; the powers of a wider cloud's exponent vanish in single precision
_STRETCH = 32  # blocks of points that stay in the cache while a task's clouds pass


def compact_order(positions: np.ndarray) -> np.ndarray:
    """One in which each aligned run of WIDTH points, or of twice or 4 times as many, is compact."""
    order, runs = np.arange(len(positions)), [(0, len(positions))]
    for start, end in runs:  # grows meanwhile
        if end - start > WIDTH:
            order[start:end] = along_widest_axis(order[start:end], positions)
            middle = start + (WIDTH << ((end - start - 1) // WIDTH).bit_length() - 1)
            runs += [(start, middle), (middle, end)]
    return order


class Points:
    """A point may be a Gaussian, whose spread is 1 / exponent."""

    def __init__(self, positions: np.ndarray, spreads: np.ndarray | float = 0.0) -> None:
        self.positions, self.spreads = positions, np.broadcast_to(spreads, len(positions))
        order, self.blocks = compact_order(positions), -(-len(positions) // WIDTH)
        self.place = np.argsort(order)  # of each point, among the lanes
        self.in_lanes = np.pad(order, (0, -len(order) % WIDTH), "edge")
        fields = np.column_stack([self.spreads, positions])[self.in_lanes]
        fields = fields.reshape(-1, WIDTH, 4).swapaxes(1, 2)
        self.lanes = aligned(self.blocks * LANE_ROWS * WIDTH).reshape(-1, LANE_ROWS, WIDTH)
        self.lanes[:, :4], heads = fields, fields.astype(np.float32)  # as in `lane_primitives`
        split = self.lanes.view(np.float32).reshape(self.blocks, -1, WIDTH)
        split[:, 8:12], split[:, 12:] = heads, fields - heads

    def __len__(self) -> int:
        return len(self.positions)

    def padded(self, values: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
        """[..., point] as [..., lane]."""
        found = np.zeros((*values.shape[:-1], len(self.in_lanes)), dtype)
        found[..., self.place] = values
        return found


def point_clouds(
    positions: np.ndarray, spreads: np.ndarray | float, multipoles: np.ndarray, raised: int = 0
) -> HermiteClouds:
    """`multipoles` are charges [point], or those and dipoles as [point, 4]."""
    count, order = len(positions), multipoles.ndim - 1
    records, numbers = np.zeros((count, PRIMITIVE_FIELDS)), np.arange(count)
    records[:, SPREAD], records[:, 1:4] = spreads, positions
    return HermiteClouds(
        records=records,
        order=np.full(count, order),
        first_charge=numbers * COUNTS[order],
        first_potential=numbers * COUNTS[order + raised],
        raised=raised,
        charges=UNIT_CHARGE * multipoles.ravel(),
        potentials=np.zeros(count * COUNTS[order + raised]),
    )


class _Job(NamedTuple):
    chosen: np.ndarray  # among the clouds
    is_double: np.ndarray
    number: int
    run: int  # clouds in a task
    lanes: np.ndarray
    blocks: int
    is_charged: int  # whether the clouds feel the points
    derivatives: int  # of the potential at a point
    raised: int
    sums: Copies  # [block, derivative, lane]


class _Rows(NamedTuple):
    boys: np.ndarray
    charges: np.ndarray  # the points'
    coulomb: Private
    potentials: Private  # [hermite, lane], at one cloud


def _meet_blocks(job: Traced, clouds: Traced, q: Traced, first: Traced, rows: Traced) -> None:
    counts, r, order = Pointer.constant(COUNTS), rows.coulomb, clouds.order[q]
    record, charge = clouds.records + PRIMITIVE_FIELDS * q, clouds.charges + clouds.first_charge[q]
    felt = counts[order + clouds.raised] * job.is_charged
    for block in span(first, minimum(first + _STRETCH, job.blocks)):
        lanes = job.lanes + LANE_ROWS * WIDTH * block
        hermite_coulomb(rows, order + job.raised, lanes, record, Cell(0.0).value, r)
        for h in span(felt):
            rows.potentials.accumulate(WIDTH * h, r.row(h) * rows.charges.row(block))
        for e in span(job.derivatives):
            total, shifted = Cell(splat(0, r.dtype)), Pointer.constant(_SUM) + _HERMITES * e
            for h in span(counts[order]):
                total.value += r.load(shifted[h], WIDTH) * charge[h]
            job.sums.accumulate(WIDTH * (block * job.derivatives + e), total.value)
    for h in span(felt):
        clouds.potentials[clouds.first_potential[q] + h] += rows.potentials.row(h).total()
        rows.potentials.set_row(h, 0)


@kernel
def _meet(tasks: Traced, job: Traced, clouds: Traced, single: Traced, double: Traced) -> None:
    """potentials[cloud, h] += charge[point] R[h], and sums[point, e] += charge[cloud, h] R[h+e]."""
    for task in taken(tasks):
        for first in span(0, job.blocks, _STRETCH):
            for n in span(task * job.run, minimum((task + 1) * job.run, job.number)):
                for is_double in either(job.is_double[n] != 0):
                    _meet_blocks(job, clouds, job.chosen[n], first, double if is_double else single)


def meet_points(
    pool: ThreadPool,
    clouds: HermiteClouds,
    sizes: np.ndarray,
    points: Points,
    charges: np.ndarray | None = None,
    order: int = -1,
) -> np.ndarray:
    """[hermite, point]: the clouds' potential, and its derivatives up to `order`.

    The points' `charges`, if given, add to the clouds' own potentials. `sizes` are each cloud's
    effect over the error that it may have.
    """
    chosen, derivatives = np.flatnonzero(sizes >= 1), hermite_count(order)
    raised = max(order, clouds.raised if charges is not None else 0)
    orders, spreads = clouds.order[chosen] + raised, clouds.records[chosen, SPREAD]
    is_double = ROUNDING_SHARE * SINGLE_ERROR[orders] * sizes[chosen] > 1
    is_double |= (spreads + points.spreads.min() < SINGLE_SPREAD[orders]) | (spreads > _WIDEST)
    run = int(np.clip(len(chosen) // (TASKS_PER_THREAD * pool.size), 8, 256))
    sums = np.zeros((pool.size, points.blocks, derivatives, WIDTH))
    given = chosen, is_double.view(np.uint8), len(chosen), run, points.lanes, points.blocks
    job = _Job(*given, int(charges is not None), derivatives, raised, Copies.of(sums))
    scaled = np.zeros(len(points)) if charges is None else 2 * np.pi * charges
    size = WIDTH * hermite_count(orders.max(initial=0))
    rows = [
        _Rows(
            boys_table(MAX_ORDER, dtype),
            points.padded(scaled, dtype),
            private(size, dtype),
            private_zeros(size, dtype),
        )
        for dtype in (np.float32, np.float64)
    ]
    pool.launch(-(-len(chosen) // run), lambda tasks: _meet(tasks, job, clouds, *rows))
    found = sums.sum(0).swapaxes(0, 1).reshape(derivatives, WIDTH * points.blocks)
    return found[:, points.place] * (2 * np.pi * (-1.0) ** ORDERS[:derivatives, None])


def field_of(pool: ThreadPool, clouds: HermiteClouds, points: Points, order: int) -> np.ndarray:
    """As `meet_points`, in double precision. A cloud with no charge may sit on a point."""
    is_charged = np.add.reduceat(np.abs(clouds.charges), clouds.first_charge) > 0
    return meet_points(pool, clouds, 1e100 * is_charged, points, None, order)
