"""Pairs of sites: find those that matter and expand them in Hermite Gaussians."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from lsfock_gpu.integrals.bounds import Extents, moment_weight
from lsfock_gpu.integrals.expansion import Classes, Product, classes_of, kinds_of
from lsfock_gpu.integrals.hermite import MAX_MOMENTUM, ORDERS, TRIPLES, self_repulsion
from lsfock_gpu.integrals.sites import Sites, ranges, starts_of
from lsfock_gpu.runtime.threads import UNPOOLED, Tasks, ThreadPool
from lsfock_gpu.simd.control import Cell, break_if, continue_if, span, when
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.private import Private, private
from lsfock_gpu.simd.sharing import taken
from lsfock_gpu.simd.values import Pointer, Traced, maximum, minimum, select

_RUN = 64  # pairs in a task
_FALLOFF = 0.3  # what one multipole order costs a typical integral; only orders the lanes
_MOST_ORDERS = 2 * MAX_MOMENTUM + 1


class PairSet(NamedTuple):
    """Expanded pairs. The last four fields hold runs of items, one run for each pair."""

    a: np.ndarray
    b: np.ndarray
    schwarz: np.ndarray
    sphere: np.ndarray
    moments: np.ndarray
    depth: np.ndarray  # primitives kept, at least one
    terms: np.ndarray  # coefficients for each primitive
    primitives: np.ndarray  # [(1 / exponent, x, y, z, bound, sum of this and later bounds)]
    values: np.ndarray  # [primitive, term], flat
    factors: np.ndarray  # [(which primitive of site a, of site b)]
    far_field: np.ndarray  # [function pair]: the likely size of its integrals

    @property
    def extents(self) -> Extents:
        return Extents(self.schwarz, self.sphere, self.moments)

    def take(self, chosen: np.ndarray) -> "PairSet":
        """Of pairs that are only surveyed."""
        return PairSet._make([*(field[chosen] for field in self[:-4]), *self[-4:]])


class _Expanding(NamedTuple):
    number: int
    floor: float  # primitives whose bounds sum to this are dropped
    kinds: int
    limits: np.ndarray  # [kind, kind]: `_decay_limits`
    hermites: int
    repulsion: np.ndarray  # [hermite, hermite]
    orders: int
    filling: bool  # also the moments and the runs, which start as follows
    first_primitive: np.ndarray
    first_value: np.ndarray
    first_function: np.ndarray


class _Room(NamedTuple):
    """One thread's."""

    bounds: Private  # [primitive], the largest first
    factors: Private
    values: Private  # [term]
    totals: Private  # [term]: over the primitives
    sizes: Private


def _bound(product: Product, job: Traced, values: Pointer) -> Traced:
    """sqrt((ab|ab)) of the primitives at hand, the largest over the function pairs."""
    p, orders = product.exponent, Pointer.constant(ORDERS)
    powers, largest = Pointer.local(np.float64, _MOST_ORDERS + 1), Cell(0.0)
    powers[0] = 1.0
    for n in span(product.order):
        powers[n + 1] = powers[n] * p.apply("sqrt")
    product.coefficients(values)
    for ab in span(product.functions):
        total = Cell(0.0)
        for e, h in product.terms_of(ab):
            values[e] *= powers[orders[h]]
        for e, h in product.terms_of(ab):
            for other, k in product.terms_of(ab):
                total.value += values[e] * values[other] * job.repulsion[h * job.hermites + k]
        largest.value = maximum(largest.value, total.value)
    return (largest.value * (2 * np.pi**2.5) / (p * p * (p + p).apply("sqrt"))).apply("sqrt")


def _rank_primitives(product: Product, job: Traced, room: Traced) -> Traced:
    """List the products that may reach the floor, and always the widest. Returns their number."""
    a, b, count, widest = product.a, product.b, Cell(0), Cell(np.inf)
    for x in span(a.depth):
        for y in span(b.depth):
            widest.value = minimum(widest.value, 1 / (1 / a.exponents[x] + 1 / b.exponents[y]))
    for x in span(a.depth):
        for y in span(select(product.is_one_site, x + 1, b.depth)):
            reduced = 1 / (1 / a.exponents[x] + 1 / b.exponents[y])
            decayed = product.squared * reduced >= job.limits[a.kind * job.kinds + b.kind]
            continue_if(decayed & (reduced > widest.value * (1 + 1e-12)))
            product.take(x, y)
            bound, place = _bound(product, job, room.values), Cell(count.value)
            for n in span(count.value, 0, -1):
                break_if(room.bounds[n - 1] >= bound)
                room.bounds[n], place.value = room.bounds[n - 1], n - 1
                room.factors.store(2 * n, room.factors.load(2 * n - 2, 2))
            room.bounds[place.value] = bound
            room.factors[2 * place.value], room.factors[2 * place.value + 1] = x, y
            count.value += 1
    return count.value


def _survey(product: Product, job: Traced, room: Traced, pair: Traced, out: Traced) -> None:
    count, tail, depth = _rank_primitives(product, job, room), Cell(0.0), Cell(1)
    for n in span(count - 1, -1, -1):
        tail.value += room.bounds[n]
        depth.value = maximum(depth.value, select(tail.value > job.floor, n + 1, 0))
        with when(job.filling & (n < depth.value)):
            out.primitives[6 * (job.first_primitive[pair] + n) + 5] = tail.value
    out.schwarz[pair], out.depth[pair] = tail.value, depth.value
    low, high = Cell(1.0), Cell(0.0)  # the centres lie on the line from a to b
    for n in span(depth.value):
        alpha = product.a.exponents[room.factors[2 * n]]
        beta = product.b.exponents[room.factors[2 * n + 1]]
        share = beta / (alpha + beta)
        low.value, high.value = minimum(low.value, share), maximum(high.value, share)
    for axis, apart in enumerate(product.apart):
        out.sphere[4 * pair + axis] = (
            product.a.centre[axis] + apart * (low.value + high.value) * 0.5
        )
    length = product.squared.apply("sqrt")
    out.sphere[4 * pair + 3] = length * (high.value - low.value) * 0.5


def _fill(product: Product, job: Traced, room: Traced, pair: Traced, out: Traced) -> None:
    for e in span(product.terms):
        room.totals[e] = room.sizes[e] = 0.0
    for n in span(out.depth[pair]):
        place, values = job.first_primitive[pair] + n, out.values + job.first_value[pair]
        product.take(x := room.factors[2 * n], y := room.factors[2 * n + 1])
        out.factors[2 * place], out.factors[2 * place + 1] = x, y
        for field, value in enumerate((1 / product.exponent, *product.centre, room.bounds[n])):
            out.primitives[6 * place + field] = value
        product.coefficients(values := values + n * product.terms)
        scale = 1 / (product.exponent * product.exponent.apply("sqrt"))
        for e in span(product.terms):
            values[e] *= scale
            room.totals[e] += values[e]
            room.sizes[e] += abs(values[e])
    orders, falloff = Pointer.constant(ORDERS), Pointer.constant(_FALLOFF**ORDERS)
    weights = Pointer.constant(np.pi**1.5 * np.array([*map(moment_weight, range(_MOST_ORDERS))]))
    by_order, moments = Pointer.local(np.float64, _MOST_ORDERS), out.moments + pair * job.orders
    for ab in span(product.functions):
        likely = Cell(0.0)
        for n in span(product.order + 1):
            by_order[n] = 0.0
        for e, h in product.terms_of(ab):
            by_order[orders[h]] += room.sizes[e]
            likely.value += abs(room.totals[e]) * falloff[h]
        out.far_field[job.first_function[pair] + ab] = likely.value
        for n in span(product.order + 1):
            moments[n] = maximum(moments[n], by_order[n] * weights[n])


@kernel
def _expand(
    kinds: Traced, classes: Traced, job: Traced, tasks: Traced, room: Traced, out: Traced
) -> None:
    """Count each pair's primitives that matter, and when `filling`, write their E[ab, h]."""
    for task in taken(tasks):
        for pair in span(task * _RUN, minimum((task + 1) * _RUN, job.number)):
            product = Product(kinds, classes, pair, out.a[pair], out.b[pair])
            _survey(product, job, room, pair, out)
            with when(job.filling):
                _fill(product, job, room, pair, out)


def _decay_limits(sites: Sites, floor: float) -> np.ndarray:
    """[kind, kind]: the x beyond which a product exp(-x) has a Schwarz bound below `floor`."""
    momenta, x = np.array([max(kind.momenta) for kind in sites.kinds]), max(np.log(100 / floor), 1)
    return x + (momenta[:, None] + momenta) / 2 * np.log(4 * x)


def _run_costs(costs: np.ndarray) -> np.ndarray:
    return np.add.reduceat(costs, np.arange(0, len(costs), _RUN))


def _compute(
    sites: Sites, classes: Classes, pairs: PairSet, floor: float, pool: ThreadPool
) -> PairSet:
    kinds, repulsion = kinds_of(sites), self_repulsion(int(classes.order.max()))
    depths = np.diff(kinds.first_exponent)[sites.kind]
    most, terms = int(depths.max()) ** 2, int(pairs.terms.max())
    runs = pairs.depth, pairs.depth * pairs.terms, sites.size[pairs.a] * sites.size[pairs.b]
    job = _Expanding(
        len(pairs.a),
        float(floor),
        len(sites.kinds),
        _decay_limits(sites, floor),
        len(repulsion),
        repulsion,
        pairs.moments.shape[1],
        len(pairs.values) > 0,
        *map(starts_of, runs),
    )

    def work(tasks: Tasks) -> None:
        room = _Room(private(most), private(2 * most, np.int64), *[private(terms)] * 3)
        _expand(kinds, classes, job, tasks, room, pairs)

    pool.launch(_run_costs(depths[pairs.a] * depths[pairs.b] * pairs.terms), work)
    return pairs


def survey_pairs(
    sites: Sites, a: np.ndarray, b: np.ndarray, floor: float, pool: ThreadPool
) -> PairSet:
    """With their bounds, spheres and depths only. Primitives that sum to `floor` are dropped."""
    classes, count = classes_of(sites, a, b), len(a)
    orders = 2 * max(max(kind.momenta) for kind in sites.kinds) + 1
    own = np.empty(count), np.empty((count, 4)), np.zeros((count, orders)), np.zeros_like(a)
    runs = np.empty((0, 6)), np.empty(0), np.empty((0, 2), np.int16), np.empty(0)
    return _compute(sites, classes, PairSet(a, b, *own, classes.terms, *runs), floor, pool)


def expand_pairs(sites: Sites, surveyed: PairSet, floor: float, pool: ThreadPool) -> PairSet:
    """`floor` is that of the survey."""
    a, b, primitives = surveyed.a, surveyed.b, surveyed.depth.sum()
    pairs = surveyed._replace(
        primitives=np.empty((primitives, 6)),
        values=np.empty(surveyed.depth @ surveyed.terms),
        factors=np.empty((primitives, 2), np.int16),
        far_field=np.empty(sites.size[a] @ sites.size[b]),
    )
    return _compute(sites, classes_of(sites, a, b), pairs, floor, pool)


def largest_bound(sites: Sites) -> float:
    """No pair's (ab|ab) exceeds the largest (aa|aa), so one site of each kind decides."""
    _, examples = np.unique(sites.kind, return_index=True)
    return float(survey_pairs(sites, examples, examples, 1e-20, UNPOOLED).schwarz.max())


def _neighbours(sites: Sites, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    """Pairs whose widest primitives may reach `cutoff`, the higher angular momentum first."""
    spread = np.array([1 / kind.exponents.min() for kind in sites.kinds])
    squared_reach = _decay_limits(sites, cutoff) * (spread[:, None] + spread)
    by_atom = np.argsort(sites.atom, kind="stable")
    _, first, held = np.unique(sites.atom[by_atom], return_index=True, return_counts=True)
    centres, own = sites.centre[by_atom[first]], np.arange(len(first))
    near = cKDTree(centres).query_pairs(np.sqrt(squared_reach.max()), output_type="ndarray")
    x, y = np.concatenate([np.column_stack([own, own]), near]).T
    sizes = held[x] * held[y]
    row, column = np.divmod(ranges(np.zeros_like(sizes), sizes), np.repeat(held[y], sizes))
    i, j = np.repeat(first[x], sizes) + row, np.repeat(first[y], sizes) + column
    squared = np.repeat(((centres[x] - centres[y]) ** 2).sum(1), sizes)
    a, b = by_atom[i], by_atom[j]
    wanted = (i <= j) & (squared <= squared_reach[sites.kind[a], sites.kind[b]])
    kinds = sites.kinds
    ranked = sorted(range(len(kinds)), key=lambda n: (max(kinds[n].momenta), kinds[n].momenta))
    count = len(sites.kind)
    place = np.argsort(ranked)[sites.kind] * count + np.arange(count)
    one, other = place[a[wanted]], place[b[wanted]]
    high, low = np.maximum(one, other), np.minimum(one, other)
    kind_pair = low // count * len(kinds) + high // count
    order = np.argsort((kind_pair * count + high % count) * count + low % count)
    return high[order] % count, low[order] % count


def find_pairs(sites: Sites, cutoff: float, floor: float, pool: ThreadPool) -> PairSet:
    """A survey of every pair whose Schwarz bound reaches `cutoff`, and of all (a, a)."""
    pairs = survey_pairs(sites, *_neighbours(sites, cutoff), floor, pool)
    return pairs.take(np.flatnonzero((pairs.schwarz >= cutoff) | (pairs.a == pairs.b)))


class PairSlopes(NamedTuple):
    """How pairs change when their two sites move apart about each primitive's centre."""

    values: np.ndarray  # [primitive, term, axis or two axes]: the derivative of a value by B - A
    share: np.ndarray  # [primitive]: how much of its centre's movement is site b's


class _Sloping(NamedTuple):
    number: int
    first_primitive: np.ndarray
    first_value: np.ndarray
    pairs: PairSet
    room: Private  # one thread's


def _differentiate(
    kinds: Traced, classes: Traced, job: Traced, tasks: Traced, out: Traced, order: int
) -> None:
    pairs, orders = job.pairs, TRIPLES[order == ORDERS]
    powers, room = Pointer.constant(orders), job.room
    for task in taken(tasks):
        for pair in span(task * _RUN, minimum((task + 1) * _RUN, job.number)):
            a, b = pairs.a[pair], pairs.b[pair]
            product = Product(kinds, classes, pair, a, b, slopes=order)
            for n in span(pairs.depth[pair]):
                place, first = job.first_primitive[pair] + n, job.first_value[pair]
                product.take(pairs.factors[2 * place], pairs.factors[2 * place + 1])
                out.share[place], p = product.share, product.exponent
                continue_if(kinds.atom[a] == kinds.atom[b])  # these cannot move apart
                for way in span(len(orders)):
                    product.coefficients(room, [powers[3 * way + axis] for axis in range(3)])
                    for e in span(product.terms):
                        at = len(orders) * (first + n * product.terms + e) + way
                        out.values[at] = room[e] / (p * p.apply("sqrt"))


@kernel
def _once(kinds: Traced, classes: Traced, job: Traced, tasks: Traced, out: Traced) -> None:
    """The first derivatives of E[ab, h] by the distance between a pair's two sites."""
    _differentiate(kinds, classes, job, tasks, out, 1)


@kernel
def _twice(kinds: Traced, classes: Traced, job: Traced, tasks: Traced, out: Traced) -> None:
    """The second derivatives of E[ab, h] by the distance between a pair's two sites."""
    _differentiate(kinds, classes, job, tasks, out, 2)


def pair_slopes(sites: Sites, pairs: PairSet, pool: ThreadPool, order: int = 1) -> PairSlopes:
    """Of second order, the two axes run as xx, xy, xz, yy, yz, zz."""
    slopes = PairSlopes(np.zeros((len(pairs.values), 3 * order)), np.empty(len(pairs.factors)))
    sizes, most = pairs.depth * pairs.terms, pairs.terms.max()
    given = len(pairs.a), starts_of(pairs.depth), starts_of(sizes), pairs
    tables = kinds_of(sites), classes_of(sites, pairs.a, pairs.b)

    def work(tasks: Tasks) -> None:
        (_once, _twice)[order - 1](*tables, _Sloping(*given, private(most)), tasks, slopes)

    pool.launch(_run_costs(sizes), work)
    return slopes
