"""Between matrices and the Hermite Gaussians of each primitive pair p.

charge[p, h] = sum over ab of D[a, b] E[p, ab, h]
J[a, b]      = sum over p and h of E[p, ab, h] potential[p, h]
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lsfock_gpu.integrals.engine import Side
from lsfock_gpu.integrals.hermite import ORDERS, hermite_count, self_repulsion
from lsfock_gpu.integrals.primitive_coulomb import COUNTS, PRIMITIVE_FIELDS, SPREAD
from lsfock_gpu.integrals.sites import starts_of
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.simd.control import Cell, continue_if, span
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.sharing import taken
from lsfock_gpu.simd.values import Pointer, Traced, maximum, select


class Layout(NamedTuple):
    """A pair's numbers are [primitive, matrix, hermite], from `matrices * first[pair]` on."""

    matrices: int
    raised: int  # orders beyond the pair's own
    first: np.ndarray

    @classmethod
    def of(cls, source: Source, matrices: int, raised: int = 0) -> "Layout":
        orders = source.tables.class_order[source.tables.pair_class] + raised
        return cls(matrices, raised, starts_of(source.pairs.depth * COUNTS[orders]))

    @property
    def size(self) -> int:
        return self.matrices * int(self.first[-1])


class Charges(NamedTuple):
    layout: Layout
    values: np.ndarray
    norms: np.ndarray  # [primitive]: the root of its self-repulsion, the largest over the matrices
    tails: np.ndarray  # [pair]: the sum of those

    @classmethod
    def zeros(cls, source: Source, layout: Layout) -> "Charges":
        pairs = source.pairs
        return cls(layout, *map(np.zeros, (layout.size, len(pairs.primitives), len(pairs.a))))


class Functions(NamedTuple):
    """What it takes to find a pair's elements in a matrix in PySCF's order."""

    values: np.ndarray  # E
    size: int
    site_first: np.ndarray
    numbers: np.ndarray  # of each function, site by site

    @classmethod
    def of(cls, source: Source) -> "Functions":
        sites = source.sites
        return cls(
            source.pairs.values, len(sites.functions), starts_of(sites.size), sites.functions
        )


def place_of(layout: Traced, side: Side, primitive: Traced, matrix: Traced = 0) -> Traced:
    hermites = Pointer.constant(COUNTS)[side.order + layout.raised]
    return layout.matrices * (layout.first[side.pair] + primitive * hermites) + matrix * hermites


def pairs_of(tables: Traced, batches: Traced) -> Iterator[Side]:
    for batch in taken(batches):
        for pair in span(tables.batch_starts[batch], tables.batch_starts[batch + 1]):
            yield Side(tables, pair)


def elements(
    tables: Traced, functions: Traced, side: Side
) -> Iterator[tuple[Traced, Traced, Traced]]:
    """Each function pair, its place in a matrix, and how many elements it stands for."""
    for row in span(tables.site_size[side.a]):
        i = functions.numbers[functions.site_first[side.a] + row]
        for column in span(select(side.a == side.b, row + 1, tables.site_size[side.b])):
            j = functions.numbers[functions.site_first[side.b] + column]
            ab = row * tables.site_size[side.b] + column
            yield ab, i * functions.size + j, select(i == j, 1.0, 2.0)


def terms(tables: Traced, side: Side, p: Traced, ab: Traced) -> Iterator[tuple[Traced, Traced]]:
    """Each one's place among the coefficients, and its Hermite index."""
    for e in span(side.term_starts[ab], side.term_starts[ab + 1]):
        yield side.first_value + p * side.terms + e - side.first_term, tables.term_hermite[e]


class _Repulsion(NamedTuple):
    size: int
    values: np.ndarray  # [hermite, hermite]


def _norm(side: Side, p: Traced, charge: Pointer, repulsion: Traced) -> Traced:
    exponent, total = 1 / side.primitives[PRIMITIVE_FIELDS * p + SPREAD], Cell(0.0)
    scaled, counts = Pointer.local(np.float64, len(ORDERS)), Pointer.constant(np.append(0, COUNTS))
    power, hermites = Cell(1.0), counts[side.order + 1]
    for order in span(side.order + 1):
        for h in span(counts[order], counts[order + 1]):
            scaled[h] = charge[h] * power.value
        power.value *= exponent.apply("sqrt")
    for h in span(hermites):
        for k in span(hermites):
            total.value += scaled[h] * scaled[k] * repulsion.values[h * repulsion.size + k]
    return (abs(total.value) * (2 * np.pi**2.5) * (0.5 * exponent).apply("sqrt")).apply("sqrt")


@kernel
def _contract(
    tables: Traced, functions: Traced, batches: Traced, dms: Traced, repulsion: Traced, out: Traced
) -> None:
    """charge[p, h] from dms[matrix, N, N], with each primitive's and each pair's largest norm."""
    for side in pairs_of(tables, batches):
        for p in span(side.depth):
            norm = Cell(0.0)
            for n in span(out.layout.matrices):
                charge = out.values + place_of(out.layout, side, p, n)
                for ab, element, weight in elements(tables, functions, side):
                    density = dms[n * functions.size * functions.size + element] * weight
                    continue_if(density == 0.0)
                    for e, h in terms(tables, side, p, ab):
                        charge[h] += density * functions.values[e]
                norm.value = maximum(norm.value, _norm(side, p, charge, repulsion))
            out.norms[tables.first_primitive[side.pair] + p] = norm.value
            out.tails[side.pair] += norm.value


class _Expansion(NamedTuple):
    layout: Layout
    potentials: np.ndarray
    halves: np.ndarray


@kernel
def _expand(tables: Traced, functions: Traced, batches: Traced, job: Traced) -> None:
    """Add the unsymmetrised J of potential[p, h] to halves[matrix, N, N]."""
    for side in pairs_of(tables, batches):
        for n in span(job.layout.matrices):
            half = job.halves + n * functions.size * functions.size
            for ab, element, weight in elements(tables, functions, side):
                total = Cell(0.0)
                for p in span(side.depth):
                    potential = job.potentials + place_of(job.layout, side, p, n)
                    for e, h in terms(tables, side, p, ab):
                        total.value += functions.values[e] * potential[h]
                half[element] += 0.25 * weight * total.value


def batch_sizes(source: Source) -> np.ndarray:
    pairs = source.pairs
    return np.add.reduceat(pairs.depth * pairs.terms, source.arrangement.batch_starts[:-1])


def charges_of(source: Source, dms: np.ndarray, pool: ThreadPool) -> Charges:
    """Of symmetric matrices [n, N, N]."""
    out, order = Charges.zeros(source, Layout.of(source, len(dms))), source.tables.class_order.max()
    repulsion = _Repulsion(int(hermite_count(order)), self_repulsion(int(order)))
    given, dms = (source.tables, Functions.of(source)), np.require(dms, np.float64, ["C", "W"])
    pool.launch(batch_sizes(source), lambda tasks: _contract(*given, tasks, dms, repulsion, out))
    return out


def add_matrices(
    source: Source, potentials: np.ndarray, pool: ThreadPool, halves: np.ndarray
) -> None:
    """Add each J to `halves`, of which J = 2 (half + half^T)."""
    job = _Expansion(Layout.of(source, len(halves)), potentials, halves)
    given = source.tables, Functions.of(source)
    pool.launch(batch_sizes(source), lambda tasks: _expand(*given, tasks, job))
