"""Traced: the product of two primitives as Hermite Gaussians, and its change with their distance.

Along one axis, with p = alpha + beta and X = B - A, raising the power on either centre gives
E[t] <- E[t - 1] / 2p + (P - centre) E[t] + (t + 1) E[t + 1], from E[0] = exp(-alpha beta X^2 / p).
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lsfock_gpu.integrals.hermite import (
    MAX_MOMENTUM,
    MAX_ORDER,
    POSITION,
    Momenta,
    hermite_count,
    polynomials,
    term_pattern,
)
from lsfock_gpu.integrals.sites import Sites, starts_of
from lsfock_gpu.simd.control import span, when
from lsfock_gpu.simd.values import Pointer, Traced, select

_POWERS, _ROOM = MAX_MOMENTUM + 1, 2 * MAX_MOMENTUM + 4  # t runs from -1
_AXIS = _POWERS * _POWERS * _ROOM


class Kinds(NamedTuple):
    """The sites and their kinds, as kernels take them."""

    kind: np.ndarray  # of each site
    centre: np.ndarray
    atom: np.ndarray
    momentum: np.ndarray  # the highest of each kind
    first_exponent: np.ndarray
    exponent: np.ndarray
    first_function: np.ndarray
    first_coefficient: np.ndarray
    coefficient: np.ndarray  # each kind's [function, primitive]
    first_monomial: np.ndarray  # of each function
    powers: np.ndarray  # [monomial, axis]
    factor: np.ndarray


class Classes(NamedTuple):
    """The coefficients that pairs of given angular momenta have: their terms."""

    of_pair: np.ndarray
    order: np.ndarray
    momentum: np.ndarray  # the highest
    row: np.ndarray  # where a class's function pairs start in term_starts
    term_starts: np.ndarray
    term_hermite: np.ndarray

    @property
    def terms(self) -> np.ndarray:
        """Of each pair's primitives."""
        return np.diff(self.term_starts[self.row])[self.of_pair]


def kinds_of(sites: Sites) -> Kinds:
    kinds = sites.kinds
    shapes = [polynomials(kind.momenta, sites.cartesian) for kind in kinds]
    used = [(powers, mix, np.nonzero(mix)) for powers, mix in shapes]
    return Kinds(
        kind=sites.kind,
        centre=np.ascontiguousarray(sites.centre),
        atom=sites.atom,
        momentum=np.array([max(kind.momenta) for kind in kinds]),
        first_exponent=starts_of([len(kind.exponents) for kind in kinds]),
        exponent=np.concatenate([kind.exponents for kind in kinds]),
        first_function=starts_of([len(mix) for _, mix in shapes]),
        first_coefficient=starts_of([kind.function_coefficients.size for kind in kinds]),
        coefficient=np.concatenate([kind.function_coefficients.ravel() for kind in kinds]),
        first_monomial=starts_of(np.concatenate([np.bincount(at[0]) for *_, at in used])),
        powers=np.concatenate([powers[at[1]] for powers, _, at in used]),
        factor=np.concatenate([mix[at] for _, mix, at in used]),
    )


def pair_classes(
    sites: Sites, a: np.ndarray, b: np.ndarray
) -> tuple[list[tuple[Momenta, Momenta]], np.ndarray]:
    """The classes of angular momenta in use, cheapest first, and the class of each pair."""
    kinds, keys = sites.kinds, sites.kind[a] * len(sites.kinds) + sites.kind[b]
    used = np.flatnonzero(counts := np.bincount(keys))
    momenta = [(kinds[key // len(kinds)].momenta, kinds[key % len(kinds)].momenta) for key in used]
    classes = sorted(set(momenta), key=lambda pair: (max(pair[0]) + max(pair[1]), pair))
    of_key = np.zeros_like(counts)
    of_key[used] = [classes.index(pair) for pair in momenta]
    return classes, of_key[keys]


def classes_of(sites: Sites, a: np.ndarray, b: np.ndarray) -> Classes:
    classes, of_pair = pair_classes(sites, a, b)
    patterns = [term_pattern(momenta, sites.cartesian) for momenta in classes]
    counts = [np.bincount(rows) for rows, _ in patterns]
    return Classes(
        of_pair=of_pair,
        order=np.array([max(x) + max(y) for x, y in classes]),
        momentum=np.array([max(x + y) for x, y in classes]),
        row=starts_of([len(x) for x in counts]),
        term_starts=starts_of(np.concatenate(counts)),
        term_hermite=np.concatenate([hermite for _, hermite in patterns]),
    )


class _Site:
    def __init__(self, kinds: Traced, site: Traced) -> None:
        self.kind = kind = kinds.kind[site]
        self.centre, self.momentum = kinds.centre + 3 * site, kinds.momentum[kind]
        self.exponents = kinds.exponent + kinds.first_exponent[kind]
        self.depth = kinds.first_exponent[kind + 1] - kinds.first_exponent[kind]
        self.size = kinds.first_function[kind + 1] - kinds.first_function[kind]
        self._monomials = kinds.first_monomial + kinds.first_function[kind]
        self._coefficients = kinds.coefficient + kinds.first_coefficient[kind]

    def coefficient(self, function: Traced, primitive: Traced) -> Traced:
        return self._coefficients[function * self.depth + primitive]

    def monomials(self, function: Traced) -> Iterator[Traced]:
        return span(self._monomials[function], self._monomials[function + 1])


class Product:
    """Of two sites. `take` chooses a primitive of each, for `coefficients` to expand."""

    def __init__(
        self, kinds: Traced, classes: Traced, pair: Traced, a: Traced, b: Traced, slopes: int = 0
    ) -> None:
        """`slopes` is the highest derivative by X that will be asked for."""
        self._kinds, self._hermite, self._slopes = kinds, classes.term_hermite, slopes
        self.a, self.b, self.is_one_site = _Site(kinds, a), _Site(kinds, b), a == b
        self.apart = [self.b.centre[axis] - self.a.centre[axis] for axis in range(3)]
        self.squared: Traced = sum(x * x for x in self.apart)
        self.order = classes.order[classes.of_pair[pair]]
        self.functions = self.a.size * self.b.size
        self._starts = classes.term_starts + classes.row[classes.of_pair[pair]]
        self.terms = self._starts[self.functions] - self._starts[0]
        self._table = Pointer.local(np.float64, (slopes + 1) * 3 * _AXIS)

    def _entry(self, slope: Traced, axis: Traced, i: Traced, j: Traced) -> Pointer:
        return self._table + ((slope * 3 + axis) * _AXIS + (i * _POWERS + j) * _ROOM + 1)

    def terms_of(self, ab: Traced) -> Iterator[tuple[Traced, Traced]]:
        """Each one's place among the pair's terms, and its Hermite index."""
        for e in span(self._starts[ab], self._starts[ab + 1]):
            yield e - self._starts[0], self._hermite[e]

    def take(self, x: Traced, y: Traced) -> None:
        self._primitives = x, y
        alpha, beta = self.a.exponents[x], self.b.exponents[y]
        self.exponent = p = alpha + beta
        self.share, reduced = beta / p, alpha * beta / p
        self.centre = [self.a.centre[axis] + self.share * self.apart[axis] for axis in range(3)]
        for axis in span(3):
            apart = self.b.centre[axis] - self.a.centre[axis]
            seeds = [(reduced * apart * apart * -1.0).apply("exp")]
            for n in range(self._slopes):
                seeds.append((apart * seeds[n] + seeds[n - 1] * float(n)) * reduced * -2.0)
            for n, seed in enumerate(seeds):
                first = self._entry(n, axis, 0, 0)
                first[-1], first[0], first[1], first[2] = 0.0, seed, 0.0, 0.0
            for i in span(self.a.momentum + 1):
                for j in span((i == 0).to(np.int64), self.b.momentum + 1):
                    self._raise(axis, i, j, apart)

    def _raise(self, axis: Traced, i: Traced, j: Traced, apart: Traced) -> None:
        rate = select(j > 0, self.share - 1.0, self.share)
        lower = select(j > 0, i, i - 1), select(j > 0, j - 1, 0)
        for n in range(self._slopes + 1):
            before, entry = self._entry(n, axis, *lower), self._entry(n, axis, i, j)
            for t in span(i + j + 1):
                value = before[t - 1] * (0.5 / self.exponent) + rate * apart * before[t]
                value += before[t + 1] * (t + 1).to(np.float64)
                entry[t] = value + rate * self._entry(n - 1, axis, *lower)[t] * n if n else value
            entry[-1] = entry[i + j + 1] = entry[i + j + 2] = 0.0

    def _weight(self, i: Traced, j: Traced) -> Traced:
        """A pair of one site keeps i >= j, and merges in the mirror image of its primitives."""
        (x, y), a, b = self._primitives, self.a, self.b
        weight, merged = a.coefficient(i, x) * b.coefficient(j, y), self.is_one_site & (x != y)
        other = a.coefficient(i, select(merged, y, x)) * b.coefficient(j, select(merged, x, y))
        return select(self.is_one_site & (j > i), 0.0, weight + select(merged, other, 0.0))

    def coefficients(self, out: Pointer, slopes: Sequence[Traced] = (0, 0, 0)) -> None:
        """out[term], differentiated so often along each axis."""
        kinds, position, side = self._kinds, Pointer.constant(POSITION), MAX_ORDER + 1
        sums = Pointer.local(np.float64, hermite_count(2 * MAX_MOMENTUM))
        for ab in span(self.functions):
            i, j = ab // self.b.size, ab % self.b.size
            weight = self._weight(i, j)
            for _, h in self.terms_of(ab):
                sums[h] = 0.0
            with when(weight != 0.0):
                for one in self.a.monomials(i):
                    for other in self.b.monomials(j):
                        powers = [[kinds.powers[3 * m + n] for m in (one, other)] for n in range(3)]
                        x, y, z = (self._entry(slopes[n], n, *powers[n]) for n in range(3))
                        factor = weight * kinds.factor[one] * kinds.factor[other]
                        for t in span(powers[0][0] + powers[0][1] + 1):
                            for u in span(powers[1][0] + powers[1][1] + 1):
                                row, partial = (
                                    position + (t * side + u) * side,
                                    factor * x[t] * y[u],
                                )
                                for v in span(powers[2][0] + powers[2][1] + 1):
                                    sums[row[v]] += partial * z[v]
            for e, h in self.terms_of(ab):
                out[e] = sums[h]
