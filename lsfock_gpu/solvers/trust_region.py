"""The least of g.x + x.H.x / 2 within a sphere, where H need not be positive."""

import numpy as np

from lsfock_gpu.solvers.subspace import Multiply, Subspace

_MOST_VECTORS, _LEAST_DIAGONAL = 25, 0.1


class TrustRegion:
    """A shorter step from the same point reuses the products of the first."""

    def __init__(self, multiply: Multiply, diagonal: np.ndarray, gradient: np.ndarray) -> None:
        self._space, self._gradient = Subspace(len(gradient), multiply), gradient
        self._diagonal = np.maximum(np.abs(diagonal), _LEAST_DIAGONAL)

    def _within_space(self, radius: float) -> tuple[np.ndarray, float]:
        """The mix of the vectors, and the shift of H that keeps it within the radius."""
        curvatures, modes = np.linalg.eigh(self._space.matrices[0])
        slopes = self._space.vectors @ self._gradient @ modes
        shifts = max(-curvatures[0], 0) + np.geomspace(1e-8, 1e4, 600) * (1 + np.abs(slopes).sum())
        steps = -slopes / (curvatures + shifts[:, None])
        first = int(np.argmax(np.linalg.norm(steps, axis=1) <= radius))
        return modes @ steps[first], float(shifts[first])

    def step(self, radius: float) -> tuple[np.ndarray, float]:
        """Also the change that it promises. It is solved the more closely, the smaller g is."""
        space, gradient, size = self._space, self._gradient, np.linalg.norm(self._gradient)
        residual, shift, mix = gradient, 0.0, np.zeros(0)
        while size:
            if len(space):
                mix, shift = self._within_space(radius)
                residual = gradient + mix @ space.products[0] + shift * mix @ space.vectors
            if (
                np.linalg.norm(residual) < size * np.clip(size, 0.01, 0.1)
                or len(space) >= _MOST_VECTORS
            ):
                break
            direction = residual / (self._diagonal + shift)
            if not space.extend(direction[None] / np.linalg.norm(direction)):
                break
        step = mix @ space.vectors
        return step, float(gradient @ step + mix @ space.matrices[0] @ mix / 2) if size else 0.0
