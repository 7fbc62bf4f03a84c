"""Dense algebra on the pool's threads."""

import math
from collections.abc import Sequence
from itertools import product as all_pairs
from typing import Any

import numpy as np
import scipy.linalg

from lsfock_gpu.runtime.offload import stage
from lsfock_gpu.runtime.threads import ThreadPool

_LEAST_WORK = 3e7  # multiplications in a task; fewer do not repay waking a thread
_TRIANGULAR_FROM = 1000  # rows, from which triangular products take a third as long
_BLAS_SCALES_TO = 8  # threads
_PIECE = 1 << 17  # elements


def _cuts(length: int, parts: int) -> list[slice]:
    return [slice(n * length // parts, (n + 1) * length // parts) for n in range(parts)]


@stage("products", lambda _, a, b: a.size * b.shape[1], is_dense=True)
def product(pool: ThreadPool, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """a @ b. Each thread makes a block that is about square, which reads the least of both."""
    (rows, inner), columns = a.shape, b.shape[1]
    tasks = int(min(pool.size, rows * inner * columns / _LEAST_WORK))
    # Of a matrix with its own transpose, BLAS computes only half.
    is_square = a.ctypes.data == b.ctypes.data and a.strides == b.strides[::-1] and rows == columns
    if tasks < 2 or (is_square and rows > _TRIANGULAR_FROM and pool.size <= _BLAS_SCALES_TO):
        return a @ b
    down = int(np.clip(round(math.sqrt(tasks * rows / columns)), 1, tasks))
    out = np.empty((rows, columns), np.result_type(a, b))
    blocks = all_pairs(_cuts(rows, down), _cuts(columns, tasks // down))
    pool.map(lambda block: np.matmul(a[block[0]], b[:, block[1]], out=out[block]), blocks)
    return out


@stage(
    "transformations",
    lambda _, left, stack, right: stack.size * (len(left) + right.shape[1]),
    is_dense=True,
)
def transformed(
    pool: ThreadPool, left: np.ndarray, stack: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """left @ matrix @ right, for each matrix of a stack."""
    out = np.empty((len(stack), len(left), right.shape[1]), np.result_type(left, stack, right))
    pool.map(lambda n: np.linalg.multi_dot([left, stack[n], right], out=out[n]), range(len(out)))
    return out


@stage("eigenvectors", lambda _, matrix, *__: 4 * len(matrix) ** 3, is_dense=True)
def eigensystem(
    pool: ThreadPool,
    matrix: np.ndarray,
    orthonormal: np.ndarray | None = None,
    overlap: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Of a symmetric matrix; or in a basis with this overlap, within these combinations of it."""
    if orthonormal is None:
        # NumPy's divide and conquer is thrice as fast as SciPy's default, and frees the GIL.
        return np.linalg.eigh(matrix)
    if len(matrix) > _TRIANGULAR_FROM and orthonormal.shape == matrix.shape:
        return scipy.linalg.eigh(matrix, overlap, driver="gvd", check_finite=False)
    values, vectors = np.linalg.eigh(orthonormal.T @ matrix @ orthonormal)
    return values, orthonormal @ vectors


def weighted_sum(
    pool: ThreadPool, weights: Sequence[Any], arrays: Sequence[np.ndarray], spend: bool = False
) -> np.ndarray:
    """Of arrays of one shape, in pieces that stay in the cache. It may `spend` the first."""
    flat = [np.asarray(x).reshape(-1) for x in arrays]
    dtype = np.result_type(*flat, *weights)
    out = flat[0] if spend and flat[0].dtype == dtype else np.empty(len(flat[0]), dtype)

    def add_up(piece: slice) -> None:
        own = np.multiply(flat[0][piece], weights[0], out=out[piece])
        for weight, array in zip(weights[1:], flat[1:], strict=True):
            own += array[piece] if weight == 1 else array[piece] * weight

    if len(out) < 4 * _PIECE:
        add_up(slice(None))
    else:
        pool.map(add_up, _cuts(len(out), len(out) // _PIECE))
    return out.reshape(np.shape(arrays[0]))
