"""The two-electron gradient: derivative integrals go straight into forces.

The energy is half the sum of (ij|kl) G, with G = coulomb D[ij] D[kl] - exchange times the sum over
spins of (D[ik] D[jl] + D[il] D[jk]) / 2. For each bra primitive p of a block:

  density[cd, h] = sum over ab of G[ab, cd] E[p, ab, h]

meets R[h + e] for the derivative by the ket's coefficients, and R[h + e + 1] for that by Q - P.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.gradients.bra import (
    RAISED,
    BraSums,
    add_bra_gradient,
    by_atom,
    new_bra_sums,
    sum_rows,
)
from lsfock_gpu.integrals import direct
from lsfock_gpu.integrals.direct import BatchJob, BatchJobs, DirectSweep, LaneBuffers, SlotDensities
from lsfock_gpu.integrals.engine import (
    COUNTS,
    PRIMITIVE_FIELDS,
    SUM,
    Side,
    contract_ket,
    hermite_coulomb,
    primitives,
    shifted_rows,
)
from lsfock_gpu.integrals.hermite import ENGINE_MOMENTUM, hermite_count
from lsfock_gpu.integrals.libcint import add_derivatives_with_libcint
from lsfock_gpu.integrals.pairs import PairSlopes
from lsfock_gpu.integrals.sites import starts_of
from lsfock_gpu.integrals.source import Source, Tables
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.simd.control import Cell, cases, continue_if, either, span, when
from lsfock_gpu.simd.jit import aligned, kernel
from lsfock_gpu.simd.rows import Rows, combine, dots, groups, strips, together
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced, minimum, splat

_HERMITES = hermite_count(2 * ENGINE_MOMENTUM)
_TOGETHER = 3  # ket function pairs that share each load of a bra's coefficient and of its sum
_RAISED_SUM = RAISED[(SUM // WIDTH).clip(max=len(RAISED) - 1)].transpose(0, 2, 1)  # [e, axis, h]


class Operator(NamedTuple):
    omega: float  # as in the engine's tables
    coulomb: float
    exchange: float


class _TermsByHermite(NamedTuple):
    """The terms of each class of pairs, in order of their Hermite index."""

    starts: np.ndarray  # [class, hermite]
    term: np.ndarray  # within the class
    function_pair: np.ndarray


class _Buffers(NamedTuple):
    """One thread's, in one precision."""

    bra: BraSums
    density: np.ndarray  # [ket function pair, bra hermite, lane]
    by_ket_value: np.ndarray  # [ket primitive, term, lane]
    by_ket_centre: np.ndarray  # [ket primitive, axis, lane]


def _terms_by_hermite(source: Source) -> _TermsByHermite:
    tables, counts, terms, pairs = source.tables, [], [], []
    for kind in range(len(tables.class_order)):
        starts = tables.term_starts[tables.class_row[kind] : tables.class_row[kind + 1] + 1]
        hermite = tables.term_hermite[starts[0] : starts[-1]].clip(max=_HERMITES - 1)
        terms.append(order := np.argsort(hermite, kind="stable"))
        pairs.append(np.repeat(np.arange(len(starts) - 1), np.diff(starts))[order])
        counts.append(np.bincount(hermite, minlength=_HERMITES))
    return _TermsByHermite(
        starts_of(np.concatenate(counts)), np.concatenate(terms), np.concatenate(pairs)
    )


def _pair_density(sweep: DirectSweep, ket: Side, operator: Traced, out: Pointer) -> None:
    """out[cd, ab] = G, times the number of orders that each integral stands for, over two."""
    bra, buffers, densities = sweep.bra, sweep.buffers, sweep.densities
    with when(ket.a == ket.b):
        for n in span(bra.functions * ket.functions):
            out.set_row(n, 0)
    for cd, k, l, weight in sweep.ket_elements(ket):
        coulomb = densities.coulomb[k * densities.slots + l] * operator.coulomb
        for i in span(sweep.sizes[0]):
            for j in span(sweep.sizes[0], sweep.own):
                ab = i * sweep.sizes[1] + j - sweep.sizes[0]
                for lane in range(0, WIDTH, WIDTH // 2):
                    exchange = Cell(splat(0, np.float64, WIDTH // 2))
                    for spin in span(densities.exchange_count):
                        at_k, at_l = (sweep.near(buffers.near, x, spin) + lane for x in (k, l))
                        for one, other in ((at_k, at_l), (at_l, at_k)):
                            exchange.value += one.load(WIDTH * i, WIDTH // 2) * other.load(
                                WIDTH * j, WIDTH // 2
                            )
                    value = buffers.pair_density.load(WIDTH * ab + lane, WIDTH // 2) * coulomb
                    value -= exchange.value * (0.5 * operator.exchange)
                    value *= buffers.halves.load(WIDTH * ab + lane, WIDTH // 2) * (4.0 * weight)
                    out.store(WIDTH * (cd * bra.functions + ab) + lane, value)


def _rows_of(r: Pointer, offsets: list[Pointer], h: Traced) -> list[Pointer]:
    return [r + own[h] for own in offsets]


class _Block:
    """Traced: a batch with one ket, in one precision. `arrays.out` holds G."""

    def __init__(
        self, sweep: DirectSweep, ket: Side, terms: Traced, arrays: Traced, own: Traced
    ) -> None:
        self.tables, self.work, self.bra, self.ket = sweep.tables, sweep.work, sweep.bra, ket
        self.terms, self.arrays, self.own, self.dtype = terms, arrays, own, arrays.out.dtype
        counts, self.order = Pointer.constant(COUNTS), self.bra.order + ket.order + 1
        self.hermites, self.stride = counts[self.bra.order], WIDTH * counts[self.order]
        self.ket_hermites = counts[ket.order]

    def _zeros(self, count: int = 1) -> list[Cell]:
        return [Cell(splat(0, self.dtype)) for _ in range(count)]

    def _terms_of(self, side: Side, hermite: Traced) -> Iterator[tuple[Traced, Traced]]:
        starts = self.terms.starts + self.tables.pair_class[side.pair] * _HERMITES
        for n in span(starts[hermite], starts[hermite + 1]):
            yield self.terms.term[n], self.terms.function_pair[n]

    def add_primitive(self, p: Traced, depth: Traced) -> None:
        arrays, ket, lanes = self.arrays, self.ket, self.work.bra.primitives + WIDTH * 4 * p
        for q in span(depth):
            primitive, r = ket.primitives + PRIMITIVE_FIELDS * q, arrays.coulomb + q * self.stride
            hermite_coulomb(arrays, self.order, lanes, primitive, self.tables.omega, r)
        for cd in span(0, ket.functions, _TOGETHER):
            for n in span(rows := minimum(ket.functions - cd, _TOGETHER)):
                half = arrays.half + WIDTH * n * self.hermites
                contract_ket(self.tables, arrays, self.bra, ket, cd + n, depth, self.stride, half)
            for known in cases(rows, range(1, _TOGETHER)):
                self._meet_bra(p, cd, known or _TOGETHER)
        for q in span(depth):
            self._change_ket(q)
            self._move_ket(p, q)

    def _density(self, cd: Traced) -> Pointer:
        return self.own.density + WIDTH * cd * self.hermites

    def _meet_bra(self, p: Traced, cd: Traced, rows: int) -> None:
        """Make `rows` densities from cd on, and add to the derivative by the bra's coefficients."""
        bra, arrays = self.bra, self.arrays
        for lane, width in strips(self.dtype, 4 if rows == 1 else 2):
            weights = [arrays.out + (WIDTH * (cd + n) * bra.functions + lane) for n in range(rows)]
            first = WIDTH * p * bra.terms + lane
            values, sums = arrays.bra_values + first, self.own.bra.by_value + first
            for h in span(self.hermites):
                totals = [Cell(splat(0, self.dtype, width)) for _ in weights]
                places = [WIDTH * (n * self.hermites + h) + lane for n in range(rows)]
                halves = [arrays.half.load(place, width) for place in places]
                for term, ab in self._terms_of(bra, h):
                    value, change = (x.load(WIDTH * term, width) for x in (values, sums))
                    for total, half, own in zip(totals, halves, weights, strict=True):
                        weight = own.load(WIDTH * ab, width)
                        total.value, change = total.value + weight * value, change + weight * half
                    sums.store(WIDTH * term, change)
                for total, place in zip(totals, places, strict=True):
                    self._density(cd).store(place, total.value)

    def _change_ket(self, q: Traced) -> None:
        """The derivatives by the coefficients of ket primitive q."""
        ket, r = self.ket, self.arrays.coulomb + q * self.stride
        sums = self.own.by_ket_value + WIDTH * (q * ket.terms - ket.first_term)
        for cd in span(ket.functions):
            start = ket.term_starts[cd]
            for first, count in groups(ket.term_starts[cd + 1] - start, together()):
                hermites = self.tables.term_hermite + (start + first)
                rows = partial(_rows_of, r, [shifted_rows(hermites[n]) for n in range(count)])
                for lane, totals in dots(self._density(cd), rows, count, self.hermites):
                    for n, total in enumerate(totals):
                        sums.accumulate(WIDTH * (start + first + n) + lane, total)

    def _move_ket(self, p: Traced, q: Traced) -> None:
        """The derivative by the centre of ket primitive q."""
        ket, own, r = self.ket, self.own, self.arrays.coulomb + q * self.stride
        values = self.arrays.ket_values + (ket.first_value + q * ket.terms)
        starts = self.terms.starts + self.tables.pair_class[ket.pair] * _HERMITES
        for e in span(self.ket_hermites):
            continue_if(starts[e + 1] == starts[e])

            def term(n: Traced, e: Traced = e) -> tuple[Traced, Rows]:
                density = self._density(self.terms.function_pair[starts[e] + n])
                return values[self.terms.term[starts[e] + n]], lambda h: density + WIDTH * h

            combine(self.arrays.half, self.hermites, starts[e + 1] - starts[e], term, q < 0)
            raised = Pointer.constant(_RAISED_SUM) + 3 * e * len(SUM)
            rows = partial(_rows_of, r, [raised + axis * len(SUM) for axis in range(3)])
            for lane, totals in dots(self.arrays.half, rows, 3, self.hermites):
                for axis, total in enumerate(totals):
                    own.by_ket_centre.accumulate(WIDTH * (3 * q + axis) + lane, total)
                    own.bra.by_centre.accumulate(WIDTH * (3 * p + axis) + lane, total * -1.0)

    def finish(self, depth: Traced, slopes: Traced, gradient: Pointer) -> None:
        """Turn the sums of the ket's first `depth` primitives into its gradient, and clear them."""
        ket, own = self.ket, self.own
        shares = slopes.share + self.tables.first_primitive[ket.pair]
        for axis in span(3):
            whole, second = self._zeros(2)
            for q in span(depth):
                whole.value += (row := own.by_ket_centre.row(3 * q + axis))
                second.value += row * shares[q]
                own.by_ket_centre.set_row(3 * q + axis, 0)
            for n in span(depth * ket.terms):
                second.value += (
                    own.by_ket_value.row(n) * slopes.values[3 * (ket.first_value + n) + axis]
                )
            gradient[3 * ket.a + axis] += (whole.value - second.value).total()
            gradient[3 * ket.b + axis] += second.value.total()
        for n in span(depth * ket.terms):
            own.by_ket_value.set_row(n, 0)


class _Given(NamedTuple):
    densities: SlotDensities
    operator: Operator
    slopes: PairSlopes
    terms: _TermsByHermite


class _Own(NamedTuple):
    """One thread's."""

    lanes: LaneBuffers
    single: _Buffers
    double: _Buffers
    gradient: np.ndarray  # [site, axis]


@kernel
def _add_batches(tables: Traced, work: Traced, jobs: Traced, given: Traced, own: Traced) -> None:
    for job in direct.taken_jobs(jobs):
        _add_batch(tables, work, job, given, own)


def _add_batch(tables: Traced, work: Traced, job: BatchJob, given: Traced, buffers: Traced) -> None:
    densities, operator, slopes, terms = given.densities, given.operator, given.slopes, given.terms
    single, double, gradient = buffers.single, buffers.double, buffers.gradient
    sweep = DirectSweep(tables, work, job.batch, job.cutoff, densities, buffers.lanes)
    sweep.load_coefficients(1.0)
    coulomb, exchange = (
        abs(operator.coulomb),
        0.5 * abs(operator.exchange) * densities.exchange_count,
    )

    def weigh(ab: Traced, cd: Traced, ac: Traced, bd: Traced, ad: Traced, bc: Traced) -> Traced:
        return ab * cd * coulomb + (ac * bd + ad * bc) * exchange

    for tile in sweep.weighed_tiles(job, weigh):
        touched = Cell(0)
        for ket, tolerance in sweep.weighed_kets(tile, weigh):
            for by_libcint in either(ket.by_libcint | sweep.bra.by_libcint):
                if by_libcint:
                    _pair_density(sweep, ket, operator, work.double.out)
                    add_derivatives_with_libcint(
                        tables, work, sweep.bra, ket, work.double.out, gradient
                    )
                    continue
                order, touched.value = sweep.bra.order + ket.order + 1, 1
                for is_double, _, needed in primitives(
                    tables, work, sweep.bra, ket, tolerance, order
                ):
                    arrays, own = (work.double, double) if is_double else (work.single, single)
                    block, deepest = _Block(sweep, ket, terms, arrays, own), Cell(0)
                    _pair_density(sweep, ket, operator, arrays.out)
                    for p, depth in needed:
                        block.add_primitive(p, depth)
                        deepest.value = depth
                    block.finish(deepest.value, slopes, gradient)
        continue_if(touched.value == 0)
        # Long sums in single precision would lose their last terms.
        for (rows, count), (totals, _) in zip(
            sum_rows(sweep, single.bra), sum_rows(sweep, double.bra), strict=True
        ):
            for n in span(count):
                totals.accumulate(WIDTH * n, rows.row(n))
                rows.set_row(n, 0)
    add_bra_gradient(sweep, slopes, double.bra, gradient)


def _new_buffers(source: Source, dtype: Any) -> _Buffers:
    hermites = hermite_count(min(source.tables.class_order.max(), 2 * ENGINE_MOMENTUM))
    density = aligned(WIDTH * source.most_functions * hermites, dtype)
    return _Buffers(new_bra_sums(source, dtype), density, *new_bra_sums(source, dtype))


def repulsion_gradient(
    member: Member,
    source: Source,
    slopes: PairSlopes,
    spins: np.ndarray,
    operators: list[Operator],
    cutoff: float,
) -> np.ndarray:
    """This rank's part, for densities [spin, N, N]; a closed shell has one, its total density."""
    total = spins if len(spins) == 1 else spins.sum(0)[None]
    exchanging = spins if any(x.exchange for x in operators) else spins[:0]
    densities = direct.slot_densities(source, total, exchanging, member.pool)
    terms = _terms_by_hermite(source)

    def work(tables: Tables, operator: Operator, jobs: BatchJobs) -> np.ndarray:
        single, double = (_new_buffers(source, x) for x in (np.float32, np.float64))
        lanes = direct.new_lane_buffers(source, densities)
        own = _Own(lanes, single, double, np.zeros((len(source.sites.size), 3)))
        _add_batches(
            tables, source.new_work(), jobs, _Given(densities, operator, slopes, terms), own
        )
        return own.gradient

    parts = []
    for omega, coulomb, exchange in operators:
        tables = source.tables._replace(omega=float(omega))
        operator = Operator(0.0, float(coulomb), exchange * len(spins) / 2)
        parts += direct.share_batches(member, source, cutoff, partial(work, tables, operator))
    return by_atom(source, np.sum(parts, axis=0))
