"""Pairs with the derivatives of their coefficients, and the sum rule that all terms keep."""

from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.integrals.hermite import ORDERS
from lsfock_gpu.integrals.pairs import pair_slopes
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.integrals.sweep import Sweep
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.simd.control import Cell, span
from lsfock_gpu.simd.private import Private, private_zeros
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced

BRA_FACTORS = 2 * np.pi**2.5 * (-1.0) ** ORDERS


class Motion(NamedTuple):
    """How each primitive pair changes with X = B - A."""

    slopes: np.ndarray  # [primitive, term, axis]
    curvatures: np.ndarray  # [primitive, term, two axes]
    share: np.ndarray  # [primitive]: how much of its centre's movement is site b's
    site_atom: np.ndarray
    atoms: int


class Movable(NamedTuple):
    source: Source
    motion: Motion


def movable(member: Member, source: Source) -> Movable:
    first, second = (pair_slopes(source.sites, source.pairs, member.pool, n) for n in (1, 2))
    motion = Motion(first.values, second.values, first.share, source.sites.atom, source.mol.natm)
    return Movable(source, motion)


class LaneSlopes(NamedTuple):
    """One thread's, in one precision: a batch's, as the engine has its coefficients."""

    values: Private  # [primitive, term, axis, lane]
    share: Private  # [primitive, lane]


def new_lane_slopes(source: Source, dtype: type) -> LaneSlopes:
    pairs = source.pairs
    rows = 3 * (pairs.depth * pairs.terms).max(), pairs.depth.max()
    return LaneSlopes(*(private_zeros(WIDTH * n, dtype) for n in rows))


def load_slopes(sweep: Sweep, motion: Traced, *precisions: Traced) -> Traced:
    """Traced. Returns whether any lane has a pair of two atoms."""
    tables, factors, apart = sweep.tables, Pointer.constant(BRA_FACTORS), Cell(0)
    for p in span(sweep.work.bra.depth[0]):
        for lane, side, own, weight in sweep.layer(p):
            apart.value |= (motion.site_atom[side.a] != motion.site_atom[side.b]).to(np.int64)
            share = motion.share[tables.first_primitive[side.pair] + own]
            for lanes in precisions:
                lanes.share[WIDTH * p + lane] = share
            for e in span(side.terms):
                factor = factors[tables.term_hermite[side.first_term + e]] * weight
                for axis in span(3):
                    value = motion.slopes[3 * (side.first_value + own * side.terms + e) + axis]
                    for lanes in precisions:
                        row = 3 * (p * side.terms + e) + axis
                        lanes.values[WIDTH * row + lane] = value * factor
    return apart.value != 0


def by_sum_rule(hessian: np.ndarray) -> np.ndarray:
    """[atom, axis, atom, axis], with the diagonal blocks that make a translation cost nothing.

    Computed as they stand, those would be small differences of the core's huge terms.
    """
    atoms = np.arange(len(hessian))
    hessian[atoms, :, atoms] -= hessian.sum(2)
    return hessian


def atom_of_functions(mol: gto.Mole) -> np.ndarray:
    *_, starts, ends = mol.aoslice_by_atom().T
    return np.repeat(np.arange(mol.natm), ends - starts)


def add_rows(halves: np.ndarray, mol: gto.Mole, atoms: range, rows: np.ndarray) -> None:
    """halves[atom, axis, ..., N, N] gains each atom's own rows of rows[axis, ..., N, N]."""
    for half, (*_, start, end) in zip(halves, mol.aoslice_by_atom()[atoms], strict=True):
        half[..., start:end, :] += rows[..., start:end, :]
