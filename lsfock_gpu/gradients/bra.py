"""The sums that a batch keeps for each of its primitives, and the forces that come of them.

Moving a primitive pair as a whole raises its Hermite index by one. Moving its two sites apart
changes only its coefficients E, so the derivative by each E is summed first and met with dE last.
"""

from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.integrals.hermite import MAX_ORDER, ORDERS, POSITION, TRIPLES, hermite_count
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.integrals.sweep import Sweep
from lsfock_gpu.simd.control import Cell, continue_if, span
from lsfock_gpu.simd.private import Private, private_zeros
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced

# [hermite, axis]: the offset of the row whose index is one higher along that axis.
RAISED = (
    WIDTH
    * np.array(
        [
            POSITION[tuple((TRIPLES[: hermite_count(MAX_ORDER - 1)] + step).T)]
            for step in np.eye(3, dtype=int)
        ]
    ).T
)


class BraSums(NamedTuple):
    by_value: Private  # [primitive, term, lane]
    by_centre: Private  # [primitive, axis, lane]


def new_bra_sums(source: Source, dtype: Any) -> BraSums:
    pairs = source.pairs
    rows = (pairs.depth * pairs.terms).max(), 3 * pairs.depth.max()
    return BraSums(*(private_zeros(WIDTH * n, dtype) for n in rows))


def add_bra_gradient(sweep: Sweep, slopes: Traced, sums: Traced, gradient: Pointer) -> None:
    """Traced: gradient[site, axis] gains what `sums` hold, which are cleared."""
    tables, factors = sweep.tables, Pointer.constant(2 * np.pi**2.5 * (-1.0) ** ORDERS)
    for p in span(sweep.work.bra.depth[0]):
        for lane, side, own, weight in sweep.layer(p):
            continue_if(weight == 0)
            apart = [Cell(0.0) for _ in range(3)]
            for e in span(side.terms):
                total = sums.by_value[WIDTH * (p * side.terms + e) + lane]
                total *= factors[tables.term_hermite[side.first_term + e]]
                for axis, cell in enumerate(apart):
                    cell.value += (
                        total * slopes.values[3 * (side.first_value + own * side.terms + e) + axis]
                    )
            share = slopes.share[tables.first_primitive[side.pair] + own]
            for axis, cell in enumerate(apart):
                whole = sums.by_centre[WIDTH * (3 * p + axis) + lane]
                gradient[3 * side.a + axis] += whole * (1.0 - share) - cell.value
                gradient[3 * side.b + axis] += whole * share + cell.value
    for rows, count in sum_rows(sweep, sums):
        for n in span(count):
            rows.set_row(n, 0)


def sum_rows(sweep: Sweep, sums: Traced) -> list[tuple[Pointer, Traced]]:
    depth = sweep.work.bra.depth[0]
    return [(sums.by_value, depth * sweep.bra.terms), (sums.by_centre, 3 * depth)]


def by_atom(source: Source, of_sites: np.ndarray) -> np.ndarray:
    gradient = np.zeros((source.mol.natm, 3))
    np.add.at(gradient, source.sites.atom, of_sites)
    return gradient
