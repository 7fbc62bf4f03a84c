"""Matrix products on the pool's threads."""

import math
from collections.abc import Sequence
from itertools import product as all_pairs
from typing import Any

import numpy as np

from lsfock_gpu.runtime.threads import ThreadPool

_LEAST_WORK = 3e7  # multiplications in a task; fewer do not repay waking a thread
_PIECE = 1 << 17  # elements


def _cuts(length: int, parts: int) -> list[slice]:
    return [slice(n * length // parts, (n + 1) * length // parts) for n in range(parts)]


def product(pool: ThreadPool, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b. Each thread makes a block that is about square, which reads the least of both."""
    (rows, inner), columns = a.shape, b.shape[1]
    tasks = int(min(pool.size, rows * inner * columns / _LEAST_WORK))
    if tasks < 2:
        return a @ b
    down = int(np.clip(round(math.sqrt(tasks * rows / columns)), 1, tasks))
    out = np.empty((rows, columns), np.result_type(a, b))
    blocks = all_pairs(_cuts(rows, down), _cuts(columns, tasks // down))
    pool.map(lambda block: np.matmul(a[block[0]], b[:, block[1]], out=out[block]), blocks)
    return out


def weighted_sum(
    pool: ThreadPool, weights: Sequence[Any], arrays: Sequence[np.ndarray]
) -> np.ndarray:
    """Of arrays of one shape, in pieces that stay in the cache."""
    flat = [np.asarray(x).reshape(-1) for x in arrays]
    out = np.empty(len(flat[0]), np.result_type(*flat, *weights))

    def add_up(piece: slice) -> None:
        own = np.multiply(flat[0][piece], weights[0], out=out[piece])
        for weight, array in zip(weights[1:], flat[1:], strict=True):
            own += array[piece] if weight == 1 else array[piece] * weight

    if len(out) < 4 * _PIECE:
        add_up(slice(None))
    else:
        pool.map(add_up, _cuts(len(out), len(out) // _PIECE))
    return out.reshape(np.shape(arrays[0]))
