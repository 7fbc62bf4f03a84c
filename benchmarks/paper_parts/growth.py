"""Spend a time allowance on series of growing molecules, the cheapest next step first."""

import time
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

Key = TypeVar("Key", bound=Hashable)


def grow(
    sizes: dict[Key, Sequence[int]],
    measure: Callable[[Key, int], Any],
    allowance: float,
    least: int = 1,
) -> dict[Key, list[Any]]:
    """Each series' results, for `least` sizes or more. A result of None ends its series."""
    results: dict[Key, list[Any]] = {key: [] for key in sizes}
    expected, end = dict.fromkeys(sizes, 0.0), time.perf_counter() + allowance
    while expected:
        key, start = min(expected, key=expected.__getitem__), time.perf_counter()
        if (guess := expected.pop(key)) and start + guess > end:
            break
        size, *later = sizes[key][len(results[key]) :]
        if (result := measure(key, size)) is not None:
            results[key].append(result)
            if later:
                guess = (time.perf_counter() - start) * (later[0] / size) ** 1.7
                expected[key] = guess if len(results[key]) >= least else 0.0
    return results
