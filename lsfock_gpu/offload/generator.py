"""CUDA C from the CPU kernels' own tables and formulas."""

from functools import cache
from typing import Any

import numpy as np

from lsfock_gpu.coulomb.lanes import ROUNDING_SHARE
from lsfock_gpu.integrals import boys, engine
from lsfock_gpu.integrals import primitive_coulomb as recursion
from lsfock_gpu.integrals.hermite import (
    ENGINE_MOMENTUM,
    MAX_ORDER,
    ORDERS,
    TRIPLES,
    hermite_count,
    position_of,
)
from lsfock_gpu.xc.basis_values import angular_terms, with_radial

_KETS = TRIPLES[: hermite_count(2 * ENGINE_MOMENTUM)]
_BRAS = TRIPLES[: hermite_count(2 * ENGINE_MOMENTUM + 1)]


def _array(kind: str, name: str, values: np.ndarray) -> str:
    return f"__device__ const {kind} {name}[] = {{{','.join(map(repr, values.ravel().tolist()))}}};"


@cache
def hermite_tables(is_single: bool, with_recursion: bool) -> str:
    """The constants of `cuda/hermite.cuh` and of screening."""
    dtype, orders = np.dtype("f4" if is_single else "f8"), np.arange(MAX_ORDER + 1)
    constants = {
        "BOYS_STEPS": boys.STEPS[dtype.itemsize],
        "BOYS_TERMS": boys.TERMS[dtype.itemsize],
        "BOYS_INTERVALS": boys.TABLE_END * boys.STEPS[dtype.itemsize],
        "COULOMB_FACTOR": 2 * np.pi**2.5,
        "DROPPED_SHARE": engine.DROPPED_SHARE,
        "SINGLE_SHARE": engine.SINGLE_SHARE,
        "ROUNDING_SHARE": ROUNDING_SHARE,
        "SUM_COLUMNS": len(_BRAS),
    }
    lines = [f"#define {name} {value!r}" for name, value in constants.items()] + [
        _array("Real", "INVERSE_HORIZON", 1 / boys.horizon(orders, dtype)),
        _array("Real", "INVERSE_ODD", 1 / (2 * orders + 1)),
        _array("float", "SINGLE_ERROR", engine.SINGLE_ERROR.clip(max=1e30)),
        _array("float", "SINGLE_SPREAD", engine.SINGLE_SPREAD.clip(min=1e-37)),
        _array("int", "RAISED", position_of(_KETS[:, None] + np.eye(3, dtype=int))),
    ]
    if with_recursion:
        lines += [
            *(_array("short", x, getattr(recursion, x)) for x in ("AXIS", "ONE_DOWN", "TWO_DOWN")),
            _array("Real", "FACTOR", recursion.FACTOR),
            _array("short", "ORDERS", ORDERS),
            _array("short", "SUM", position_of(_KETS[:, None] + _BRAS)),
        ]
    return "\n".join(lines)


def class_sums(bra: int, ket: int, run: int) -> str:
    """The body of `sum_over_kets` for these orders, with every sum in a register.

    Each R is used as soon as it is made, in an order that keeps few of them alive.
    """
    order, bras, kets = bra + ket, hermite_count(bra), hermite_count(ket)
    sums = [f"h{h}_{n}" for h in range(bras) for n in range(run)]
    lines = [
        f"Real {' = 0, '.join(sums)} = 0;",
        "#pragma unroll 1",
        "while (kets.next()) {",
        "const Apart apart = separation(bra, kets.centre());",
        "const Real* charge = kets.charges();",
        f"Real f[{order + 1}], seeds[{order + 1}];",
        f"make_seeds(engine, {order}, apart, f, seeds);",
    ]

    @cache
    def made(h: int, n: int) -> str:
        if h == 0:
            return f"seeds[{n}]"
        value = f"apart.{'xyz'[recursion.AXIS[h]]} * {made(recursion.ONE_DOWN[h], n + 1)}"
        if factor := recursion.FACTOR[h]:
            value += f" + {factor} * {made(recursion.TWO_DOWN[h], n + 1)}"
        lines.append(f"const Real r{h}_{n} = {value};")
        return f"r{h}_{n}"

    triples = (TRIPLES[:bras, None] + TRIPLES[:kets]).reshape(-1, 3)
    places, signs = position_of(triples).tolist(), ["+-"[x % 2] for x in ORDERS[:kets]]
    for term in np.lexsort(triples.T).tolist():
        (h, e), r = divmod(term, kets), made(places[term], 0)
        lines += (f"h{h}_{n} {signs[e]}= charge[{n * kets + e}] * {r};" for n in range(run))
    return "\n".join([*lines, "}", *(f"half[{n}] = {name};" for n, name in enumerate(sums))])


class _Text(str):
    """An expression in C, which the CPU's formulas build as they would a traced value."""

    def __add__(self, other: Any) -> "_Text":
        return _Text(f"({self} + {other})")

    def __mul__(self, other: Any) -> "_Text":
        return _Text(f"({self} * {other})")


def _polynomial(terms: list[tuple[float, int]]) -> _Text | None:
    products = (
        " * ".join([f"Real({factor!r})", *np.repeat([*"xyz"], TRIPLES[monomial])])
        for factor, monomial in terms
    )
    return _Text(f"({' + '.join(products)})") if terms else None


def shell_cases(order: int, cartesian: bool) -> str:
    """For each angular momentum: its functions with their derivatives up to `order`."""
    radial, axes = [_Text(f"radial[{n}]") for n in range(order + 1)], [*map(_Text, "xyz")]
    lines = []
    for momentum in range(ENGINE_MOMENTUM + 1):
        lines.append(f"case {momentum}:")
        for m, function in enumerate(angular_terms(momentum, cartesian)):
            angular = [*map(_polynomial, function[: hermite_count(order)])]
            values = enumerate(with_radial(angular, radial, axes))
            lines += (f"out[{n} * plane + {m} * BLOCK] = {value};" for n, value in values)
        lines.append("break;")
    return "\n".join(lines)
