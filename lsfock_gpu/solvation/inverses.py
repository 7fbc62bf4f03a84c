"""Solve with S and with M = 1 - g D A: a small surface by factors, a large one by iteration."""

from collections import deque
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from lsfock_gpu.errors import BreakdownError
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.solvation.layers import Layer, Layers, repulsions
from lsfock_gpu.solvation.surface import Surface
from lsfock_gpu.spelling import option

DENSE_UP_TO = 2000  # points
_NEIGHBOURS, _RUN = 12, 1024  # of a point in the preconditioner; points in a task
_ROWS = 32  # that are solved together
_ROUNDS, _STEPS, _REMEMBERED = 10, 200, 10

Operator = Callable[[np.ndarray], np.ndarray]


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("np,np->n", a, b)[:, None]


def _on_rows(matrix: csr_array, rows: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray((matrix @ rows.T).T)


def _least_residual(
    operator: Operator, residual: np.ndarray, allowed: np.ndarray
) -> np.ndarray | None:
    """Each row's solution by conjugate residuals, until its residual's square is `allowed`."""
    found, residual = np.zeros_like(residual), residual.copy()
    earlier = deque[tuple[np.ndarray, np.ndarray]](maxlen=_REMEMBERED)
    for _ in range(_STEPS):
        if (_dots(residual, residual) <= allowed).all():
            return found
        direction, image = residual.copy(), operator(residual)
        for old_direction, old_image in earlier:
            direction -= (overlap := _dots(image, old_image)) * old_direction
            image -= overlap * old_image
        scale = (_dots(image, image) + 1e-300) ** -0.5
        earlier.append((direction := direction * scale, image := image * scale))
        found += (step := _dots(residual, image)) * direction
        residual -= step * image
    return None


class _System(NamedTuple):
    """lower(times(lift(x))) is near 1."""

    times: Callable[[np.ndarray, float], np.ndarray]  # to a relative error
    roughest: float
    lower: Operator = np.array
    lift: Operator = np.array

    def solve(self, given: np.ndarray, tolerance: float, start: np.ndarray | None) -> np.ndarray:
        runs = (slice(n, n + _ROWS) for n in range(0, len(given), _ROWS))
        solved = (
            self._refined(given[x], tolerance, start if start is None else start[x]) for x in runs
        )
        return np.vstack(list(solved))

    def _refined(self, given: np.ndarray, tolerance: float, start: np.ndarray | None) -> np.ndarray:
        """In rounds of the quickest products, each on a true residual."""
        (times, roughest, lower, lift), residual = self, self.lower(given)
        allowed = tolerance**2 * _dots(residual, residual)
        found = np.zeros_like(given) if start is None else start
        for n in range(_ROUNDS):
            if n or start is not None:
                residual = lower(given - times(found, tolerance))
            reachable = roughest**2 * _dots(residual, residual)
            goal = np.maximum(allowed, reachable)
            step = _least_residual(lambda x: lower(times(lift(x), roughest)), residual, goal)
            if step is None:
                break
            found = found + lift(step)
            if (reachable <= 4 * allowed).all():
                return found
        raise BreakdownError(
            "the solvent's surface charges did not converge. Check the geometry, or try "
            f"{option('solvent_model', 'cpcm')}."
        )


def _earlier_neighbours(positions: np.ndarray) -> np.ndarray:
    """[point, n]: itself and the nearest of the points before it, and -1 for those it lacks."""
    found, first = np.full((len(positions), _NEIGHBOURS + 1), -1), 0
    while first < len(positions):
        own = np.arange(first, first := min(2 * first + 64, len(positions)))
        near = KDTree(positions[:first]).query(positions[own], 2 * _NEIGHBOURS)[1]
        near[near >= own[:, None]] = -1
        kept = np.argsort(near < 0, axis=1, kind="stable")[:, :_NEIGHBOURS]
        found[own] = np.column_stack([own, np.take_along_axis(near, kept, 1)])
    return found


def inverse_factor(surface: Surface, pool: ThreadPool) -> csr_array:
    """A sparse G that makes G S G^T nearly 1, by Vecchia's method.

    Each point is screened by the nearest before it. In a random order the first are far apart, so
    all lengths are covered.
    """
    order = np.argsort(np.random.default_rng(0).random(len(surface)) / surface.exposure)
    near, diagonal = _earlier_neighbours(surface.positions[order]), surface.self_repulsion
    is_there, near, each = near >= 0, order[near], np.arange(_NEIGHBOURS + 1)

    def rows(first: int) -> np.ndarray:
        own, there = near[first : first + _RUN], is_there[first : first + _RUN]
        spreads, axes = surface.spreads[own], (x[own] for x in surface.positions.T)
        squares = np.asarray(sum((x[:, None] - x[:, :, None]) ** 2 for x in axes))
        blocks = repulsions(squares, spreads[:, None] + spreads[:, :, None])
        blocks *= there[:, None] & there[:, :, None]
        blocks[:, each, each] = diagonal[own]
        solved = np.linalg.solve(blocks, np.eye(len(each))[None, :, :1])[..., 0]
        return solved / np.sqrt(solved[:, :1])

    values = np.vstack(pool.map(rows, range(0, len(near), _RUN)))
    return csr_array((values[is_there], (np.nonzero(is_there)[0], near[is_there])))


class Inverses:
    """Of rows [n, point], each to a relative `tolerance`. A `start` is an earlier solution."""

    def __init__(self, surface: Surface, pool: ThreadPool) -> None:
        self._surface, self._pool, self.layers = surface, pool, Layers(surface, pool)
        self._is_dense, self._factors = len(surface) <= DENSE_UP_TO, dict[float, tuple]()

    @cached_property
    def _cholesky(self) -> tuple:
        return scipy.linalg.cho_factor(self.layers.matrix(Layer.SINGLE).T, True, True, False)

    @cached_property
    def _screening(self) -> csr_array:
        return inverse_factor(self._surface, self._pool)

    def of_single(
        self, given: np.ndarray, tolerance: float, start: np.ndarray | None = None
    ) -> np.ndarray:
        """S^-1."""
        if self._is_dense:
            return scipy.linalg.cho_solve(self._cholesky, given.T, False, False).T
        single, factor = partial(self.layers.apply, Layer.SINGLE), self._screening
        sides = partial(_on_rows, factor), partial(_on_rows, factor.T)
        return _System(single, self.layers.roughest, *sides).solve(given, tolerance, start)

    def of_double(
        self,
        layer: Layer,
        g: float,
        given: np.ndarray,
        tolerance: float,
        start: np.ndarray | None = None,
    ) -> np.ndarray:
        """M^-1, or for the adjoint layer its transpose."""
        weights, is_turned = g * self._surface.area, layer is Layer.ADJOINT
        if self._is_dense:
            if g not in self._factors:
                matrix = np.eye(len(weights)) - self.layers.matrix(Layer.DOUBLE) * weights
                self._factors[g] = scipy.linalg.lu_factor(matrix, True, False)
            return scipy.linalg.lu_solve(self._factors[g], given.T, is_turned, False, False).T

        def times(x: np.ndarray, error: float) -> np.ndarray:
            if is_turned:
                return x - weights * self.layers.apply(layer, x, error)
            return x - self.layers.apply(layer, weights * x, error)

        return _System(times, self.layers.roughest).solve(given, tolerance, start)
