"""The gradient of the Coulomb energy, from the J engine's potentials.

Moving a primitive pair as a whole raises its Hermite index by one. Moving its two sites apart
changes only its coefficients.
"""

from typing import NamedTuple

import numpy as np

from lsfock_gpu.coulomb import hermite_form
from lsfock_gpu.coulomb.hermite_form import Charges, Functions, Layout, place_of
from lsfock_gpu.coulomb.potentials import near_potentials
from lsfock_gpu.gradients.bra import RAISED, by_atom
from lsfock_gpu.integrals.pairs import PairSlopes
from lsfock_gpu.integrals.primitive_coulomb import COUNTS
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.offload import stage
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.simd.control import Cell, span
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.private import Copies
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced

NO_MATRIX = 1e6  # as a cutoff in J, so that only the one in the energy counts


class _Given(NamedTuple):
    functions: Functions
    dm: np.ndarray
    slopes: PairSlopes
    charges: Charges
    layout: Layout
    potentials: np.ndarray


@kernel
def _add_pairs(tables: Traced, batches: Traced, given: Traced, gradient: Traced) -> None:
    """gradient[site, axis] += charge[h] potential[h + 1], and D E'[h] potential[h], in Eh/bohr."""
    raised, slopes = Pointer.constant(RAISED // WIDTH), given.slopes
    for side in hermite_form.pairs_of(tables, batches):
        for p in span(side.depth):
            charge = given.charges.values + place_of(given.charges.layout, side, p)
            potential = given.potentials + place_of(given.layout, side, p)
            whole, apart = ([Cell(0.0) for _ in range(3)] for _ in range(2))
            for h in span(Pointer.constant(COUNTS)[side.order]):
                for axis, total in enumerate(whole):
                    total.value += charge[h] * potential[raised[3 * h + axis]]
            for ab, element, weight in hermite_form.elements(tables, given.functions, side):
                for e, h in hermite_form.terms(tables, side, p, ab):
                    felt = given.dm[element] * weight * potential[h]
                    for axis, total in enumerate(apart):
                        total.value += felt * slopes.values[3 * e + axis]
            share = slopes.share[tables.first_primitive[side.pair] + p]
            for axis in range(3):
                gradient[3 * side.a + axis] += whole[axis].value * (1.0 - share) - apart[axis].value
                gradient[3 * side.b + axis] += whole[axis].value * share + apart[axis].value


@stage("Coulomb forces", lambda _, source, *__: source.hermites**2)
def coulomb_gradient(
    member: Member, source: Source, slopes: PairSlopes, dm: np.ndarray, cutoff: float
) -> np.ndarray:
    """This rank's part, for the total density. `cutoff` is of a term in the energy."""
    charges = hermite_form.charges_of(source, dm[None], member.pool)
    potentials = near_potentials(member, source, charges, 1, NO_MATRIX, cutoff)
    return gradient_of_potentials(member, source, slopes, dm, charges, potentials)


def gradient_of_potentials(
    member: Member,
    source: Source,
    slopes: PairSlopes,
    dm: np.ndarray,
    charges: Charges,
    potentials: np.ndarray,
) -> np.ndarray:
    """From the density's charges, and their potentials to one order more."""
    given = _Given(Functions.of(source), dm, slopes, charges, Layout.of(source, 1, 1), potentials)
    parts = np.zeros((member.pool.size, len(source.sites.size), 3))
    member.pool.launch(
        hermite_form.batch_sizes(source),
        lambda tasks: _add_pairs(source.tables, tasks, given, Copies.of(parts)),
    )
    return by_atom(source, parts.sum(0))
