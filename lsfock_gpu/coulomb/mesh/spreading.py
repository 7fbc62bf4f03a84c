"""Between Hermite Gaussians and a mesh: their charge goes onto it, and its potential comes back."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lsfock_gpu.integrals.hermite import TRIPLES
from lsfock_gpu.integrals.primitive_coulomb import CENTRE, COUNTS, PRIMITIVE_FIELDS, SPREAD
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.simd.control import Cell, span
from lsfock_gpu.simd.elementary import decay
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.private import Private, private
from lsfock_gpu.simd.rows import groups
from lsfock_gpu.simd.sharing import SharedSums, locked, taken
from lsfock_gpu.simd.values import Pointer, Traced, maximum, minimum, splat

STRIP = 8  # points along z that are taken at once
_RUN = 256  # clouds in a task


class HermiteClouds(NamedTuple):
    """Each is the sum of charge[h] d^h/dP^h exp(-|r - P|^2 / spread) / spread^1.5."""

    records: np.ndarray  # as primitives'
    order: np.ndarray
    first_charge: np.ndarray
    first_potential: np.ndarray
    raised: int  # orders of the potentials beyond those of the charges
    charges: np.ndarray
    potentials: np.ndarray  # which are added to


class Mesh(NamedTuple):
    """Point i along an axis is at corner + (i + 1) step, so the box's walls hold none."""

    corner: np.ndarray
    step: np.ndarray
    points: np.ndarray

    @property
    def shape(self) -> tuple[int, int, int]:
        """A strip may run past the last point."""
        x, y, z = self.points.tolist()
        return x, y, z + STRIP

    def along(self, axis: int) -> np.ndarray:
        return self.corner[axis] + self.step[axis] * np.arange(1, self.shape[axis] + 1)


class Members(NamedTuple):
    """The clouds of one mesh."""

    number: int
    chosen: np.ndarray
    depth: np.ndarray  # each is followed until it has fallen to exp(-depth)
    widening: float  # of their spreads

    def only(self, is_wanted: np.ndarray) -> "Members":
        """By a truth for each of all the clouds."""
        kept = is_wanted[self.chosen]
        return Members(int(kept.sum()), self.chosen[kept], self.depth[kept], self.widening)


class _Room(NamedTuple):
    row: int
    orders: int
    factors: Private  # [axis, derivative, point]
    lines: Private  # [derivative by x, derivative by y, point along z]


def _new_room(mesh: Mesh, clouds: HermiteClouds) -> _Room:
    row, orders = max(mesh.shape) + STRIP, int(clouds.order.max()) + clouds.raised + 1
    return _Room(row, orders, private(3 * orders * row), private(orders**2 * row))


class _Patch:
    """Traced: the box of points around one cloud, and its Gaussian's derivatives on each axis."""

    def __init__(
        self, mesh: Traced, members: Traced, n: Traced, clouds: Traced, room: Traced, raised: Traced
    ) -> None:
        self.mesh, self.room, self.cloud = mesh, room, members.chosen[n]
        self.order = clouds.order[self.cloud] + raised
        record, self.first, self.count = clouds.records + PRIMITIVE_FIELDS * self.cloud, [], []
        spread = record[SPREAD] + members.widening
        radius, exponent = (spread * members.depth[n]).apply("sqrt"), 1.0 / spread
        ramp = Pointer.constant(np.arange(float(STRIP))).load(0, STRIP)
        for axis in range(3):
            step, place = mesh.step[axis], record[CENTRE + axis] - mesh.corner[axis]
            first = maximum(((place - radius) / step).to(np.int64), 0)
            end = minimum(((place + radius) / step).to(np.int64), mesh.points[axis])
            self.first.append(first)
            self.count.append(end - first)
            for i in span(0, end - first, STRIP):
                apart = (ramp + (first + i + 1)) * step - place
                height = decay(minimum(apart * apart * exponent, 80.0), np.float64)
                this, last = Cell(height * exponent.apply("sqrt")), Cell(apart * 0.0)
                for t in span(self.order + 1):
                    self.factors(axis, t).store(i, value := this.value)
                    this.value = (apart * value - last.value * t) * (2.0 * exponent)
                    last.value = value
        self.stride = mesh.points[2] + STRIP
        for t in span(self.order + 1):
            for u in span(self.order + 1 - t):
                for z in self.strips():
                    self.line(t, u).store(z, splat(0, np.float64, STRIP))

    def factors(self, axis: int, derivative: Traced) -> Pointer:
        return self.room.factors + self.room.row * (axis * self.room.orders + derivative)

    def line(self, t: Traced, u: Traced) -> Pointer:
        return self.room.lines + self.room.row * (t * self.room.orders + u)

    def strips(self) -> Iterator[Traced]:
        return span(0, self.count[2], STRIP)

    def hermites(self) -> Iterator[tuple[Traced, Pointer, Pointer]]:
        """Each one's number, its line and its factors along z."""
        triples = Pointer.constant(TRIPLES.astype(np.int64))
        for h in span(Pointer.constant(COUNTS)[self.order]):
            t, u, v = (triples[3 * h + axis] for axis in range(3))
            yield h, self.line(t, u), self.factors(2, v)

    def plane(self, values: Pointer, x: Traced) -> Pointer:
        first_x, first_y, first_z = self.first
        return values + (((first_x + x) * self.mesh.points[1] + first_y) * self.stride + first_z)

    def some_orders(self) -> Iterator[list[Traced]]:
        for first, count in groups(self.order + 1, 3):
            yield [first + n for n in range(count)]


def _numbers(tasks: Traced, members: Traced) -> Iterator[Traced]:
    for task in taken(tasks):
        yield from span(task * _RUN, minimum((task + 1) * _RUN, members.number))


@kernel
def _spread(
    tasks: Traced, mesh: Traced, members: Traced, clouds: Traced, room: Traced, sums: Traced
) -> None:
    """sums[x, y, z] += each cloud's density there. A part of the sums is a plane of one x."""
    for n in _numbers(tasks, members):
        patch = _Patch(mesh, members, n, clouds, room, 0)
        charges = clouds.charges + clouds.first_charge[patch.cloud]
        for h, line, along_z in patch.hermites():
            for z in patch.strips():
                line.accumulate(z, along_z.load(z, STRIP) * charges[h])
        for x in span(patch.count[0]):
            with locked(sums, patch.first[0] + x):
                for orders in patch.some_orders():
                    along_y = [patch.factors(1, u) for u in orders]
                    for z in patch.strips():
                        lines = [Cell(splat(0, np.float64, STRIP)) for _ in orders]
                        for u, total in zip(orders, lines, strict=True):
                            for t in span(patch.order + 1 - u):
                                along_x = patch.factors(0, t)[x]
                                total.value += patch.line(t, u).load(z, STRIP) * along_x
                        plane = patch.plane(sums.values, x) + z
                        for y in span(patch.count[1]):
                            parts = (a.value * b[y] for a, b in zip(lines, along_y, strict=True))
                            at = y * patch.stride
                            plane.store(at, sum(parts, plane.load(at, STRIP)))


@kernel
def _sample(
    tasks: Traced, mesh: Traced, members: Traced, clouds: Traced, room: Traced, values: Traced
) -> None:
    """potential[cloud, h] += the sum of values[x, y, z] times that Hermite Gaussian there."""
    for n in _numbers(tasks, members):
        patch = _Patch(mesh, members, n, clouds, room, clouds.raised)
        for orders in patch.some_orders():
            along_y = [patch.factors(1, u) for u in orders]
            for x in span(patch.count[0]):
                for z in patch.strips():
                    lines = [Cell(splat(0, np.float64, STRIP)) for _ in orders]
                    plane = patch.plane(values, x) + z
                    for y in span(patch.count[1]):
                        value = plane.load(y * patch.stride, STRIP)
                        for line, factors in zip(lines, along_y, strict=True):
                            line.value += value * factors[y]
                    for u, line in zip(orders, lines, strict=True):
                        for t in span(patch.order + 1 - u):
                            patch.line(t, u).accumulate(z, line.value * patch.factors(0, t)[x])
        potentials = clouds.potentials + clouds.first_potential[patch.cloud]
        for h, sums, along_z in patch.hermites():
            total = Cell(splat(0, np.float64, STRIP))
            for z in patch.strips():
                total.value += sums.load(z, STRIP) * along_z.load(z, STRIP)
            potentials[h] += total.value.total()


def spread(pool: ThreadPool, mesh: Mesh, members: Members, clouds: HermiteClouds) -> np.ndarray:
    sums, given = (
        SharedSums(mesh.shape, pool.size),
        (mesh, members, clouds, _new_room(mesh, clouds)),
    )
    pool.launch(-(-members.number // _RUN), lambda tasks: _spread(tasks, *given, sums.for_kernel()))
    return sums.total(pool)


def sample(
    pool: ThreadPool, mesh: Mesh, members: Members, clouds: HermiteClouds, values: np.ndarray
) -> None:
    """`values` are the potential times a point's volume."""
    given = mesh, members, clouds, _new_room(mesh, clouds)
    pool.launch(-(-members.number // _RUN), lambda tasks: _sample(tasks, *given, values))
