"""Traced solid harmonics and their translations, for LANES expansions at once.

With R regular and I irregular, scaled so that no factorials appear:

  1 / |x - y| = sum of conj(R[l, m](y)) I[l, m](x)
  R[l, m](x + y) = sum of R[j, k](x) R[l - j, m - k](y)
  I[l, m](x - y) = sum of conj(R[j, k](y)) I[l + j, m + k](x)

and X[l, -m] = (-1)^m conj(X[l, m]), so only m >= 0 is kept in memory.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np

from lsfock_gpu.integrals.hermite import MAX_MOMENTUM, TRIPLES, hermite_count
from lsfock_gpu.simd.control import Cell, span
from lsfock_gpu.simd.values import Pointer, Traced, maximum, minimum, splat

MOST_ORDER = 22
LANES = 8
PAIR_ORDER = 2 * MAX_MOMENTUM
KEPT = (MOST_ORDER + 1) * (MOST_ORDER + 2)  # real numbers of one expansion in memory


def zero() -> Traced:
    return splat(0, np.float64, LANES)


def terms(order: Traced) -> Iterator[tuple[Traced, Traced, Traced]]:
    """Each l and m >= 0, and where its real part is kept."""
    for l in span(order + 1):
        for m in span(l + 1):
            yield l, m, l * (l + 1) + 2 * m


class Series:
    """Coefficients [l, m from -l to l, real or imaginary, lane] on the stack."""

    def __init__(self) -> None:
        self.room = Pointer.local(np.float64, (MOST_ORDER + 1) ** 2 * 2 * LANES)

    def at(self, l: Traced, m: Traced) -> Pointer:
        return self.room + 2 * LANES * (l * (l + 1) + m)

    def get(self, l: Traced, m: Traced) -> tuple[Traced, Traced]:
        return self.at(l, m).load(0, LANES), self.at(l, m).load(LANES, LANES)

    def set(self, l: Traced, m: Traced, real: Traced, imaginary: Traced) -> None:
        """For m >= 0, and its mirror image."""
        sign = (1 - 2 * (m & 1)).to(np.float64)
        for place, parts in (
            (0 - m, (real * sign, imaginary * (0 - sign))),
            (m, (real, imaginary)),
        ):
            for n, part in enumerate(parts):
                self.at(l, place).store(LANES * n, part)

    def harmonics(self, order: Traced, point: list[Traced], regular: bool) -> "Series":
        x, y, z = point
        squared = x * x + y * y + z * z
        inverse = None if regular else 1.0 / squared
        real = Cell(zero() + 1.0 if inverse is None else inverse.apply("sqrt"))
        imaginary = Cell(zero())
        for m in span(order + 1):
            last, before = [Cell(real.value), Cell(imaginary.value)], [Cell(zero()), Cell(zero())]
            self.set(m, m, real.value, imaginary.value)
            for l in span(m + 1, order + 1):
                if inverse is None:
                    scale, fall = 1.0 / (l * l - m * m).to(np.float64), squared
                else:
                    scale, fall = inverse, ((l - 1) * (l - 1) - m * m).to(np.float64)
                for one, two in zip(last, before, strict=True):
                    value = (z * (2 * l - 1).to(np.float64) * one.value - two.value * fall) * scale
                    two.value, one.value = one.value, value
                self.set(l, m, last[0].value, last[1].value)
            odd = (2 * m + 1).to(np.float64)
            step = 1.0 / (odd + 1.0) if inverse is None else inverse * odd
            a, b = real.value * step, imaginary.value * step
            real.value, imaginary.value = a * x - b * y, a * y + b * x
        return self


def _product(
    a: Series, b: Series, rows: Iterator[tuple[Traced, ...]], conjugate: bool
) -> tuple[Traced, Traced]:
    """Over rows (j, first k, last k, l, m): conj(a[j, k]) b[l, m + k], or a[j, k] b[l, m - k]."""
    rr, ii, ri, ir = (Cell(zero()) for _ in range(4))
    for j, low, high, l, m in rows:
        for k in span(low, high + 1):
            (ar, ai), (br, bi) = a.get(j, k), b.get(l, m + k if conjugate else m - k)
            for total, term in ((rr, ar * br), (ii, ai * bi), (ri, ar * bi), (ir, ai * br)):
                total.value += term
    if conjugate:
        return rr.value + ii.value, ri.value - ir.value
    return rr.value - ii.value, ri.value + ir.value


def gathered(a: Series, a_order: Traced, b: Series, l: Traced, m: Traced) -> tuple[Traced, Traced]:
    """The sum of a[j, k] b[l - j, m - k]: multipoles about a new centre."""
    rows = (
        (j, maximum(0 - j, m - l + j), minimum(j, m + l - j), l - j, m)
        for j in span(minimum(a_order, l) + 1)
    )
    return _product(a, b, rows, False)


def spread(a: Series, b: Series, order: Traced, l: Traced, m: Traced) -> tuple[Traced, Traced]:
    """The sum of conj(a[j, k]) b[l + j, m + k] up to `order`: a potential about a new centre."""
    return _product(a, b, ((j, 0 - j, j, l + j, m) for j in span(order - l + 1)), True)


@cache
def derivatives() -> np.ndarray:
    """[hermite, m, real or imaginary]: that derivative of R[l, m], where l is its order."""
    size = PAIR_ORDER + 1
    polynomials = np.zeros((size, size, size, size, size), complex)  # [l, m, power of x, y, z]
    polynomials[0, 0, 0, 0, 0] = 1
    for l in range(1, size):
        corner, last, before = polynomials[l - 1, l - 1], polynomials[l - 1], polynomials[l - 2]
        polynomials[l, l] = (np.roll(corner, 1, 0) + 1j * np.roll(corner, 1, 1)) / (2 * l)
        for m in range(l):
            squared = sum(np.roll(before[m], 2, axis) for axis in range(3))
            polynomials[l, m] = ((2 * l - 1) * np.roll(last[m], 1, 2) - squared) / (l * l - m * m)
    table = np.array(
        [
            polynomials[t + u + v, :, t, u, v] * float(math.prod(map(math.factorial, (t, u, v))))
            for t, u, v in TRIPLES[: hermite_count(PAIR_ORDER)]
        ]
    )
    return np.stack([table.real, table.imag], axis=-1)
