"""Far J by the fast multipole method.

Seen from outside, a Hermite Gaussian is a derivative of a point charge. Each batch's density
becomes multipoles, which go up the tree and across to local expansions, and those come down again.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lsfock_gpu.farfield import harmonics
from lsfock_gpu.farfield.harmonics import KEPT, LANES, MOST_ORDER, PAIR_ORDER, Series, terms, zero
from lsfock_gpu.farfield.split import batch_clouds
from lsfock_gpu.farfield.tree import interactions, make_tree
from lsfock_gpu.integrals.engine import Side
from lsfock_gpu.integrals.hermite import ORDERS, hermite_count
from lsfock_gpu.integrals.primitive_coulomb import CENTRE, COUNTS, PRIMITIVE_FIELDS
from lsfock_gpu.integrals.sites import starts_of
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.runtime.threads import Tasks
from lsfock_gpu.simd.control import Cell, break_if, continue_if, span, when
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.private import Copies, private
from lsfock_gpu.simd.sharing import taken
from lsfock_gpu.simd.values import Pointer, Traced, maximum, minimum, select

_CHUNK = 1 << 11  # interactions in one task
_LINKS = 2 * LANES  # likewise, between levels: two children never part
_SKIPPED = 1e-3  # of the cutoff: the monopoles that are left out all have one sign


class _Leaves(NamedTuple):
    values: np.ndarray
    size: int
    site_first: np.ndarray
    functions: np.ndarray  # PySCF's index of each function, site by site
    node: np.ndarray  # of each batch
    sphere: np.ndarray  # of each node
    derivatives: np.ndarray


class _Group:
    """Traced: up to LANES pairs of a batch, one primitive of each at a time."""

    def __init__(self, tables: Traced, leaves: Traced, batch: Traced, first: Traced) -> None:
        self.tables, self.leaves, self.node = tables, leaves, leaves.node[batch]
        self.first, self.end = first, minimum(first + LANES, tables.batch_starts[batch + 1])
        self.order = Side(tables, first).order
        self.hermites = Pointer.constant(COUNTS)[self.order]
        self.by_hermite = Pointer.local(np.float64, LANES * hermite_count(PAIR_ORDER))

    def lanes(self, p: Traced) -> Iterator[tuple[Traced, Side]]:
        for pair in span(self.first, self.end):
            side = Side(self.tables, pair)
            continue_if(p >= side.depth)
            yield pair - self.first, side

    def primitives(self, order: Traced) -> Iterator[tuple[Traced, Series]]:
        """Each primitive, with the harmonics of its place about the batch's centre."""
        offsets, centre = Pointer.local(np.float64, 3 * LANES), self.leaves.sphere + 4 * self.node
        for p in span(1 << 20):
            present = Cell(0)
            for axis in range(3):
                offsets.store(LANES * axis, zero())
            for lane, side in self.lanes(p):
                present.value, place = 1, side.primitives + (PRIMITIVE_FIELDS * p + CENTRE)
                for axis in range(3):
                    offsets[LANES * axis + lane] = place[axis] - centre[axis]
            break_if(present.value == 0)
            point = [offsets.load(LANES * axis, LANES) for axis in range(3)]
            yield p, Series().harmonics(order, point, regular=True)

    def coefficients(self, p: Traced) -> Iterator[tuple[Traced, Traced, Traced]]:
        """Each term's place in a matrix and in `by_hermite`, and its charge, halved where i = j."""
        tables, leaves = self.tables, self.leaves
        for lane, side in self.lanes(p):
            values = leaves.values + (side.first_value + p * side.terms - side.first_term)
            for row in span(tables.site_size[side.a]):
                i = leaves.functions[leaves.site_first[side.a] + row]
                for column in span(tables.site_size[side.b]):
                    j = leaves.functions[leaves.site_first[side.b] + column]
                    ab, scale = row * tables.site_size[side.b] + column, select(i == j, 0.5, 1.0)
                    for e in span(side.term_starts[ab], side.term_starts[ab + 1]):
                        place = LANES * tables.term_hermite[e] + lane
                        yield i * leaves.size + j, place, values[e] * scale * np.pi**1.5

    def derivatives(self, l: Traced, m: Traced) -> Iterator[tuple[Traced, Traced, Traced]]:
        counts = Pointer.constant(np.append(0, COUNTS))
        for h in span(counts[l], counts[l + 1]):
            entry = self.leaves.derivatives + 2 * (h * (PAIR_ORDER + 1) + m)
            yield LANES * h, entry[0], entry[1]

    def clear(self) -> None:
        for h in span(self.hermites):
            self.by_hermite.store(LANES * h, zero())


def _groups(tables: Traced, leaves: Traced, batches: Traced) -> Iterator[tuple[Traced, _Group]]:
    for batch in taken(batches):
        for first in span(tables.batch_starts[batch], tables.batch_starts[batch + 1], LANES):
            yield batch, _Group(tables, leaves, batch, first)


@kernel
def _weigh(tables: Traced, leaves: Traced, batches: Traced, dm: Traced, charges: Traced) -> None:
    """How much charge each batch holds, whatever its sign; a multipole counts in bohr."""
    orders = Pointer.constant(1.0 + ORDERS)
    for batch, group in _groups(tables, leaves, batches):
        for p in span(1 << 20):
            present, total = Cell(0), Cell(0.0)
            for element, place, value in group.coefficients(p):
                present.value = 1
                total.value += abs(dm[element] * value) * orders[place // LANES]
            break_if(present.value == 0)
            charges[batch] += 2.0 * total.value


@kernel
def _to_multipoles(
    tables: Traced, leaves: Traced, batches: Traced, dm: Traced, orders: Traced, out: Traced
) -> None:
    """Each leaf's multipoles [node, (l, m)], up to its order, of the density dm[N, N]."""
    for _, group in _groups(tables, leaves, batches):
        order, own = orders[group.node], Series()
        continue_if(order < 0)
        for p, place in group.primitives(order):
            group.clear()
            for element, at, value in group.coefficients(p):
                group.by_hermite[at] += 2.0 * dm[element] * value
            for l, m, _ in terms(group.order):
                parts = Cell(zero()), Cell(zero())
                for at, *factors in group.derivatives(l, m):
                    for part, factor in zip(parts, factors, strict=True):
                        part.value += group.by_hermite.load(at, LANES) * factor
                own.set(l, m, parts[0].value, parts[1].value)
            for l, m, at in terms(order):
                for n, value in enumerate(harmonics.gathered(own, group.order, place, l, m)):
                    out[KEPT * group.node + at + n] += value.total()


@kernel
def _from_locals(
    tables: Traced, leaves: Traced, batches: Traced, given: Traced, orders: Traced, half: Traced
) -> None:
    """Add the unsymmetrised J of the leaves' local expansions [node, (l, m)] to half[N, N]."""
    for _, group in _groups(tables, leaves, batches):
        order, potential = orders[group.node], Series()
        continue_if(order < 0)
        for l, m, at in terms(order):
            potential.set(l, m, *(zero() + given[KEPT * group.node + at + n] for n in range(2)))
        for p, place in group.primitives(order):
            group.clear()
            for l, m, _ in terms(minimum(group.order, order)):
                real, imaginary = harmonics.spread(place, potential, order, l, m)
                for at, a, b in group.derivatives(l, m):
                    group.by_hermite.accumulate(
                        at, (real * a + imaginary * b) * select(m > 0, 2.0, 1.0)
                    )
            for element, at, value in group.coefficients(p):
                half[element] += 0.5 * value * group.by_hermite[at]


class _Moves(NamedTuple):
    """Each task is a run of moves, and no two tasks share a target."""

    pairs: np.ndarray  # [move, (target, source)]
    orders: np.ndarray  # -1 to skip it
    starts: np.ndarray  # of each task
    sphere: np.ndarray
    sources: np.ndarray  # [node, KEPT]
    targets: np.ndarray


class _Nodes(NamedTuple):
    sphere: np.ndarray
    strongest: np.ndarray  # the largest charge of a function pair
    held: np.ndarray  # the density's charge


def _by_order(job: Traced, first: Traced, end: Traced, room: Pointer) -> Traced:
    """Sort the numbers of the moves that are needed into `room`, and return how many they are."""
    starts = Pointer.local(np.int64, MOST_ORDER + 3)
    for n in span(MOST_ORDER + 3):
        starts[n] = 0
    for move in span(first, end):
        with when(job.orders[move] >= 0):
            starts[job.orders[move] + 1] += 1
    for n in span(MOST_ORDER + 1):
        starts[n + 1] += starts[n]
    for move in span(first, end):
        continue_if((order := job.orders[move]) < 0)
        room[starts[order]] = move
        starts[order] += 1
    return starts[MOST_ORDER + 1]


def _translate(way: str, job: Traced, tasks: Traced, chosen: Pointer) -> None:
    for task in taken(tasks):
        count = _by_order(job, job.starts[task], job.starts[task + 1], chosen)
        _translate_chosen(way, job, chosen, count)


def _translate_chosen(way: str, job: Traced, chosen: Pointer, count: Traced) -> None:
    """Add each source's expansion to its target's. A group of moves takes its highest order."""
    moves, orders, sphere = job.pairs, job.orders, job.sphere
    sources, targets = job.sources, job.targets
    offsets, given = Pointer.local(np.float64, 3 * LANES), Series()
    starts, parts = Pointer.local(np.int64, LANES), Pointer.local(np.float64, 2 * LANES)
    for first in span(0, count, LANES):
        order = Cell(0)
        for lane in span(LANES):
            move = chosen[minimum(first + lane, count - 1)]
            target, source = moves[2 * move], moves[2 * move + 1]
            order.value, starts[lane] = maximum(order.value, orders[move]), KEPT * source
            for axis in range(3):
                apart = sphere[4 * target + axis] - sphere[4 * source + axis]
                offsets[LANES * axis + lane] = 0.0 - apart if way == "up" else apart
        for l, m, at in terms(order.value):
            for lane in range(LANES):
                for n in range(2):
                    parts[LANES * n + lane] = sources[starts[lane] + at + n]
            given.set(l, m, parts.load(0, LANES), parts.load(LANES, LANES))
        point = [offsets.load(LANES * axis, LANES) for axis in range(3)]
        shift = Series().harmonics(order.value, point, regular=way != "across")
        for l, m, at in terms(order.value):
            if way == "up":
                result = harmonics.gathered(given, order.value, shift, l, m)
            elif way == "down":
                result = harmonics.spread(shift, given, order.value, l, m)
            else:
                result = harmonics.spread(given, shift, order.value, l, m)
            sign = (1 - 2 * (l & 1)).to(np.float64) if way == "across" else 1.0
            for n, part in enumerate(result):
                parts.store(LANES * n, part * sign)
            for lane in span(minimum(LANES, count - first)):
                for n in range(2):
                    targets[KEPT * moves[2 * chosen[first + lane]] + at + n] += parts[
                        LANES * n + lane
                    ]


@kernel
def _up(job: Traced, tasks: Traced, room: Traced) -> None:
    """Move the children's multipoles to their parents' centres."""
    _translate("up", job, tasks, room)


@kernel
def _across(job: Traced, tasks: Traced, room: Traced) -> None:
    """Turn far nodes' multipoles into local expansions."""
    _translate("across", job, tasks, room)


@kernel
def _down(job: Traced, tasks: Traced, room: Traced) -> None:
    """Move the parents' local expansions to their children's centres."""
    _translate("down", job, tasks, room)


@kernel
def _choose_orders(
    moves: Traced,
    tasks: Traced,
    nodes: Traced,
    cutoff: Traced,
    as_target: Traced,
    as_source: Traced,
) -> None:
    """The least order of each interaction that leaves less than `cutoff`; -1 to skip it."""
    sphere, strongest, held = nodes.sphere, nodes.strongest, nodes.held
    pairs, orders = moves.pairs, moves.orders
    for n in (n for task in taken(tasks) for n in span(moves.starts[task], moves.starts[task + 1])):
        x, y = pairs[2 * n], pairs[2 * n + 1]
        dx, dy, dz = (sphere[4 * x + axis] - sphere[4 * y + axis] for axis in range(3))
        distance = (dx * dx + dy * dy + dz * dz).apply("sqrt")
        radii = sphere[4 * x + 3] + sphere[4 * y + 3]
        error, order = Cell(strongest[x] * held[y] / (distance - radii)), Cell(-1)
        # The pairs' own multipoles reach beyond the centres that the spheres enclose.
        ratio = (radii + 1.0) / (distance + 1.0)
        with when(error.value >= _SKIPPED * cutoff):
            for p in span(MOST_ORDER + 1):
                error.value, order.value = error.value * ratio, p
                break_if((error.value < cutoff) & (p > 0))
        orders[n] = order.value
        as_target[x] = maximum(as_target[x], order.value)
        as_source[y] = maximum(as_source[y], order.value)


class FarCoulomb:
    def __init__(self, source: Source, far: np.ndarray, threshold: float) -> None:
        clouds, sites = batch_clouds(source), source.sites
        self._source, self._tree = source, (tree := make_tree(clouds))
        self._pairs = interactions(tree, far, threshold)
        self._strongest = tree.over_nodes(np.maximum, clouds.charge)
        leaves, node = np.flatnonzero(tree.child == 0), np.empty(source.batches, np.int64)
        node[tree.members[tree.start[leaves]]] = leaves
        self._leaves = _Leaves(
            values=source.pairs.values,
            size=len(sites.functions),
            site_first=starts_of(sites.size),
            functions=sites.functions,
            node=node,
            sphere=tree.sphere,
            derivatives=harmonics.derivatives(),
        )
        parents = np.repeat(np.flatnonzero(tree.child), 2)
        links = np.column_stack([np.arange(1, len(tree.child)), parents]).astype(np.int32)
        self._links = np.split(links, tree.levels[2:-1] - 1)  # (child, parent), level by level
        cuts = np.searchsorted(self._pairs[:, 0], self._pairs[::_CHUNK, 0])
        self._cuts = np.append(np.unique(cuts), len(self._pairs))
        self._batch_costs = np.add.reduceat(
            source.pairs.depth, source.arrangement.batch_starts[:-1]
        )

    def add(self, member: Member, dm: np.ndarray, cutoff: float, half: np.ndarray) -> None:
        """Add this rank's part to `half`, of which J = 2 (half + half^T). `dm` is symmetric."""
        tree, pool, nodes = self._tree, member.pool, len(self._tree.child)

        def on_batches(function: Traced, *arguments: np.ndarray) -> None:
            given = self._source.tables, self._leaves
            pool.launch(self._batch_costs, lambda tasks: function(*given, tasks, *arguments))

        def move(function: Traced, moves: _Moves, every: int = 1, first: int = 0) -> None:
            sizes = np.diff(moves.starts)
            ours = np.arange(first, len(sizes), every)

            def work(tasks: Tasks) -> None:
                room = private(sizes.max(initial=0), np.int64)
                function(moves, tasks._replace(order=ours[tasks.order]), room)

            pool.launch(sizes[ours], work)

        def along(links: np.ndarray, orders: np.ndarray, values: np.ndarray) -> _Moves:
            starts = np.append(np.arange(0, len(links), _LINKS), len(links))
            return _Moves(np.ascontiguousarray(links), orders, starts, tree.sphere, values, values)

        on_batches(_weigh, dm, charges := np.zeros(self._source.batches))
        multipoles, potentials = np.zeros((2, nodes, KEPT))
        orders, starts = np.empty(len(self._pairs), np.int8), self._cuts
        across = _Moves(self._pairs, orders, starts, tree.sphere, multipoles, potentials)
        sizes = _Nodes(tree.sphere, self._strongest, tree.over_nodes(np.add, charges))

        highest = np.full((2, pool.size, nodes), -1, np.int8)
        given = sizes, cutoff, *map(Copies.of, highest)
        pool.launch(len(starts) - 1, lambda tasks: _choose_orders(across, tasks, *given))
        as_target, as_source = highest.max(1)
        for children, parents in (links.T for links in self._links):
            for needed in (as_target, as_source):
                needed[children] = np.maximum(needed[children], needed[parents])

        on_batches(_to_multipoles, dm, as_source, multipoles)
        for links in reversed(self._links):
            move(_up, along(links[:, ::-1], as_source[links[:, 1]], multipoles))
        move(_across, across, member.size, member.rank)
        for links in self._links:
            move(_down, along(links, as_target[links[:, 1]], potentials))
        on_batches(_from_locals, potentials, as_target, half)
