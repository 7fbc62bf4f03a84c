"""Traced elementary functions, lane by lane."""

import math
from typing import Any

import numpy as np

from lsfock_gpu.simd.values import Traced


def horner(coefficients: list[Traced], x: Traced) -> Traced:
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = x * total + coefficient
    return total


def inverse_root(x: Traced) -> Traced:
    """1 / sqrt(x) in double precision, from the CPU's estimate: exact roots are far slower."""
    y = x.rough_inverse_root().to(np.float64)
    error = 1.0 - x * y * y
    return y + y * error * (error * 0.375 + 0.5)


def decay(t: Traced, dtype: Any) -> Traced:
    """exp(-t) for 0 <= t < 88."""
    single = dtype == np.float32
    mantissa, bias, integer = (23, 127, np.int32) if single else (52, 1023, np.int64)
    magic = 1.5 * 2.0**mantissa + bias  # adding it leaves a biased exponent in the low bits
    shifted = t * -math.log2(math.e) + magic
    whole, ln2_head = shifted - magic, 0.693359375
    rest = (whole * ln2_head + t) + whole * -2.1219444005469058e-4
    series = horner([(-1) ** n / math.factorial(n) for n in range(8 if single else 13)], rest)
    return series * (shifted.bits_as(integer) << mantissa).bits_as(dtype)
