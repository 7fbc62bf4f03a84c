"""Traced sums over rows of lanes, cut so that their running totals fit the CPU's registers."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from lsfock_gpu.simd.control import Cell, cases, either, span
from lsfock_gpu.simd.jit import cpu_has, register_lanes
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced, minimum, splat

MOST_TOGETHER = 4

Rows = Callable[[Traced], Pointer]  # where the row of each number is


def together() -> int:
    """How many totals of one strip fit, with room for their factors."""
    return MOST_TOGETHER if cpu_has("avx512f") else 3


def strips(dtype: Any, registers: int = 4) -> Iterator[tuple[Traced, int]]:
    """The first lane and the width of each strip of a row."""
    width = min(WIDTH, registers * register_lanes(dtype))
    for lane in span(0, WIDTH, width) if width < WIDTH else (0,):
        yield lane, width


def groups(count: Traced, most: int) -> Iterator[tuple[Traced, int]]:
    """range(count) in runs. The body is traced for each length that a run may have."""
    for first in span(0, count, most):
        for length in cases(minimum(count - first, most), range(1, most)):
            yield first, length or most


def combine(
    out: Pointer,
    rows: Traced,
    count: Traced,
    term: Callable[[Traced], tuple[Traced, Rows]],
    adding: Traced,
    chosen: Pointer | None = None,
) -> None:
    """out[h] becomes, or gains, the sum over n < count of factor source(h), both from term(n).

    h runs over `rows` numbers, or over so many of those `chosen`.
    """
    width = register_lanes(out.dtype)
    for first, length in groups(count, MOST_TOGETHER):
        terms = [term(first + n) for n in range(length)]
        factors = [splat(factor, out.dtype, width) for factor, _ in terms]
        for begun in either(adding | (first > 0)):
            for row in span(rows):
                h = chosen[row] if chosen else row
                sources, target = [source(h) for _, source in terms], out + WIDTH * h
                for lane in range(0, WIDTH, width):
                    parts = [x.load(lane, width) * y for x, y in zip(sources, factors, strict=True)]
                    start = target.load(lane, width) if begun else parts.pop()
                    target.store(lane, sum(parts, start))


def dots(
    common: Pointer, others: Callable[[Traced], Sequence[Pointer]], count: int, rows: Traced
) -> Iterator[tuple[Traced, list[Traced]]]:
    """For each strip, its first lane and the `count` sums over h of common[h] others(h)[n]."""
    for lane, width in strips(common.dtype):
        totals = [Cell(splat(0, common.dtype, width)) for _ in range(count)]
        for h in span(rows):
            factor = common.load(WIDTH * h + lane, width)
            for total, other in zip(totals, others(h), strict=True):
                total.value += factor * other.load(lane, width)
        yield lane, [total.value for total in totals]
