"""Basis functions and their derivatives on a block of points."""

from functools import cache, reduce
from itertools import combinations_with_replacement, product
from operator import add, mul
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.integrals.hermite import MAX_MOMENTUM, POSITION, TRIPLES, hermite_count, polynomials
from lsfock_gpu.integrals.sites import contraction_coefficients, starts_of
from lsfock_gpu.simd.control import Cell, break_if, cases, span
from lsfock_gpu.simd.elementary import decay
from lsfock_gpu.simd.jit import register_lanes
from lsfock_gpu.simd.values import Pointer, Traced, maximum, minimum, select, splat

BLOCK = 256  # points
STRIDE = BLOCK + 16  # between two functions' values: a power of two would crowd the cache's sets
# The axes of each derivative: the value, three first, six second and ten third ones.
DERIVATIVES = [x for n in range(4) for x in combinations_with_replacement(range(3), n)]

_UNROLLED = range(3)  # angular momenta; higher ones and Cartesian d go by table
_MONOMIALS = TRIPLES[: hermite_count(MAX_MOMENTUM)]
_AXIS = (_MONOMIALS > 0).argmax(1)
_LOWER = POSITION[tuple(np.maximum(_MONOMIALS - np.eye(3, dtype=int)[_AXIS], 0).T)]


class Shells(NamedTuple):
    """One shell for each contraction, its primitives from the widest to the tightest."""

    number: int
    cartesian: int
    momentum: np.ndarray
    centre: np.ndarray  # bohr
    first_function: np.ndarray  # in PySCF's order; one more entry ends the last shell
    first_primitive: np.ndarray
    exponent: np.ndarray
    coefficient: np.ndarray
    first_polynomial: np.ndarray  # [momentum]; each function has one for each derivative
    first_term: np.ndarray  # [polynomial]
    term_monomial: np.ndarray
    term_factor: np.ndarray


@cache
def angular_terms(momentum: int, cartesian: bool) -> list[list[list[tuple[float, int]]]]:
    """[function][derivative]: the factor and monomial of each term of that polynomial."""

    def derived(factor: float, powers: list[int], axes: tuple[int, ...]) -> tuple[float, int]:
        for axis in axes:
            factor, powers[axis] = factor * powers[axis], max(powers[axis] - 1, 0)
        return float(factor), int(POSITION[tuple(powers)])

    monomials, mix = polynomials((momentum,), cartesian)
    return [
        [
            [
                term
                for factor, powers in zip(function, monomials, strict=True)
                if abs((term := derived(factor, list(powers), axes))[0]) > 1e-13
            ]
            for axes in DERIVATIVES
        ]
        for function in mix
    ]


def shells_of(mol: gto.Mole) -> Shells:
    momenta, atoms, exponents, coefficients = [], [], [], []
    for shell in range(mol.nbas):
        alpha = mol.bas_exp(shell)
        for column in contraction_coefficients(mol, shell).T:
            used = [n for n in np.argsort(alpha) if column[n]]
            momenta.append(mol.bas_angular(shell))
            atoms.append(mol.bas_atom(shell))
            exponents.append(alpha[used])
            coefficients.append(column[used])
    tables = [angular_terms(momentum, bool(mol.cart)) for momentum in range(max(momenta) + 1)]
    every = [terms for table in tables for function in table for terms in function]
    return Shells(
        number=len(momenta),
        cartesian=int(mol.cart),
        momentum=np.array(momenta, np.int64),
        centre=mol.atom_coords()[atoms],
        first_function=starts_of([len(tables[momentum]) for momentum in momenta]),
        first_primitive=starts_of([len(x) for x in exponents]),
        exponent=np.concatenate(exponents),
        coefficient=np.concatenate(coefficients),
        first_polynomial=starts_of([len(table) * len(DERIVATIVES) for table in tables]),
        first_term=starts_of([len(terms) for terms in every]),
        term_monomial=np.array([term[1] for terms in every for term in terms]),
        term_factor=np.array([term[0] for terms in every for term in terms]),
    )


def strip_lanes(dtype: Any) -> int:
    """Points that are worked on at once."""
    return 2 * register_lanes(dtype)


class BlockPoints:
    """Traced: a block's points about its middle, where single precision resolves them."""

    def __init__(self, blocks: Traced, block: Traced, dtype: Any) -> None:
        self.dtype, self.lanes = dtype, strip_lanes(dtype)
        self._middle, self._half = blocks.middle + 3 * block, blocks.half_width + 3 * block
        self._points = Pointer.local(dtype, 3 * BLOCK)
        for axis in span(3):
            given = blocks.points + (axis * blocks.number + block) * BLOCK
            for n in span(0, BLOCK, self.lanes):
                self._points.store(axis * BLOCK + n, given.load(n, self.lanes) - self._middle[axis])

    def offset_of(self, centre: Pointer) -> list[Traced]:
        return [centre[axis] - self._middle[axis] for axis in range(3)]

    def least_squared_distance(self, offset: list[Traced]) -> Traced:
        x, y, z = (maximum(abs(offset[axis]) - self._half[axis], 0.0) for axis in range(3))
        return x * x + y * y + z * z

    def apart(self, offset: list[Traced], first: Traced) -> list[Traced]:
        return [self._points.load(n * BLOCK + first, self.lanes) - offset[n] for n in range(3)]


def _radial_terms(axes: tuple[int, ...]) -> list[tuple[int, tuple[int, ...]]]:
    """A derivative of R(r^2) as a sum of radial[n] times the coordinates along some axes."""
    if not axes:
        return [(0, ())]
    terms = []
    for n, factors in _radial_terms(axes[1:]):
        terms.append((n + 1, (*factors, axes[0])))
        terms += [
            (n, factors[:k] + factors[k + 1 :]) for k, x in enumerate(factors) if x == axes[0]
        ]
    return terms


def with_radial(angular: list[Traced], radial: list[Traced], r: list[Traced]) -> list[Traced]:
    """Derivatives of A(r) R(r^2) from those of A, and radial[n] = 2^n R^(n). None is zero."""

    @cache
    def of_radial(axes: tuple[int, ...]) -> Traced:
        terms = (reduce(mul, (r[x] for x in along), radial[n]) for n, along in _radial_terms(axes))
        return reduce(add, terms)

    values = []
    for axes in DERIVATIVES[: len(angular)]:
        terms = []
        for shares in product((0, 1), repeat=len(axes)):  # Leibniz's rule
            of_a, of_r = (
                tuple(x for x, y in zip(axes, shares, strict=True) if y == n) for n in (0, 1)
            )
            if (own := angular[DERIVATIVES.index(of_a)]) is not None:
                terms.append(own * of_radial(of_r))
        values.append(reduce(add, terms))
    return values


def _polynomial(terms: list[tuple[float, int]], r: list[Traced], dtype: Any) -> Traced:
    values = []
    for factor, monomial in terms:
        value = splat(factor, dtype, len(r[0]))
        for axis in np.repeat(range(3), TRIPLES[monomial]):
            value = value * r[axis]
        values.append(value)
    return sum(values[1:], values[0]) if values else None


def evaluate_shell(
    shells: Traced, shell: Traced, points: BlockPoints, order: int, out: Pointer, plane: Traced
) -> None:
    """Traced: out[derivative * plane + function * STRIDE + point], up to derivatives of `order`."""
    dtype, lanes, components = points.dtype, points.lanes, hermite_count(order)
    offset, momentum = points.offset_of(shells.centre + 3 * shell), shells.momentum[shell]
    nearest, first = points.least_squared_distance(offset), shells.first_primitive[shell]
    end = Cell(first)
    for p in span(first, shells.first_primitive[shell + 1]):
        break_if(shells.exponent[p] * nearest > (23.0 if dtype == np.float32 else 38.0))
        end.value = p + 1

    radials = Pointer.local(dtype, (order + 1) * BLOCK)
    for n in span(0, BLOCK, lanes):
        x, y, z = points.apart(offset, n)
        squared = x * x + y * y + z * z
        sums = [Cell(splat(0, dtype, lanes)) for _ in range(order + 1)]
        for p in span(first, end.value):
            term = decay(minimum(squared * shells.exponent[p], 80.0), dtype)
            factor = shells.coefficient[p]
            for total in sums:
                total.value += term * factor
                factor = factor * shells.exponent[p] * -2.0
        for k, total in enumerate(sums):
            radials.store(k * BLOCK + n, total.value)

    def store(function: Traced, n: Traced, angular: list[Traced], r: list[Traced]) -> None:
        radial = [radials.load(k * BLOCK + n, lanes) for k in range(order + 1)]
        for derivative, value in enumerate(with_radial(angular, radial, r)):
            out.store(derivative * plane + function * STRIDE + n, value)

    for known in cases(select((momentum > 1) & (shells.cartesian != 0), -1, momentum), _UNROLLED):
        for n in span(0, BLOCK, lanes):
            r = points.apart(offset, n)
            if known is not None:
                for m, function in enumerate(angular_terms(known, False)):
                    store(m, n, [_polynomial(x, r, dtype) for x in function[:components]], r)
                continue
            monomials = _monomials(r, momentum, dtype)
            for m in span(shells.first_function[shell + 1] - shells.first_function[shell]):
                starts = shells.first_term + (
                    shells.first_polynomial[momentum] + m * len(DERIVATIVES)
                )
                angular = []
                for derivative in range(components):
                    total = Cell(splat(0, dtype, lanes))
                    for t in span(starts[derivative], starts[derivative + 1]):
                        monomial = monomials.load(shells.term_monomial[t] * lanes, lanes)
                        total.value += monomial * shells.term_factor[t]
                    angular.append(total.value)
                store(m, n, angular, r)


def _monomials(r: list[Traced], momentum: Traced, dtype: Any) -> Pointer:
    lanes = len(r[0])
    values = Pointer.local(dtype, len(_MONOMIALS) * lanes)
    for n, value in enumerate((splat(1, dtype, lanes), *r)):
        values.store(n * lanes, value)
    axis, lower = Pointer.constant(_AXIS), Pointer.constant(_LOWER)
    for n in span(4, (momentum + 1) * (momentum + 2) * (momentum + 3) // 6):
        factors = values.load(lower[n] * lanes, lanes), values.load((axis[n] + 1) * lanes, lanes)
        values.store(n * lanes, factors[0] * factors[1])
    return values
