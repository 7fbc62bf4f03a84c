"""The surface charges q that answer the solute's potential v. Their energy is q.v / 2.

With the operators of `layers`, the points' areas A and M = 1 - f D A / 2 pi,

  C-PCM    S p = -f v                       f = (eps - 1) / eps
  IEF-PCM  S p = -v + (1 - f) y, M y = v    f = (eps - 1) / (eps + 1)

Both are S p = -a v + c y. With the adjoint solutions S x = v and M^T z = x, the symmetric charges
are q = (p - a x + c z) / 2, and the energy is the stationary value of

  [v.p - x.(S p + a v - c y) - c z.(M y - v)] / 2.
"""

from typing import NamedTuple

import numpy as np

from lsfock_gpu.solvation.inverses import Inverses
from lsfock_gpu.solvation.layers import Layer, Layers


class Polarisation(NamedTuple):
    """Each is [n, point]. A conductor has no y and z."""

    p: np.ndarray
    x: np.ndarray
    y: np.ndarray
    z: np.ndarray


class Dielectric(NamedTuple):
    a: float
    c: float
    g: float  # f / 2 pi

    @classmethod
    def of(cls, eps: float, is_conductor: bool) -> "Dielectric":
        if is_conductor:
            return cls(1 - 1 / eps, 0.0, 0.0)
        return cls(1.0, rest := 2 / (eps + 1), (1 - rest) / (2 * np.pi))

    def charges(self, found: Polarisation) -> np.ndarray:
        return (found.p - self.a * found.x + self.c * found.z) / 2

    def energy(self, layers: Layers, potential: np.ndarray, found: Polarisation) -> float:
        """Of one potential, by the stationary form, which errs in second order."""
        (a, c, g), (p, x, y, z) = self, found
        twice = np.vdot(potential, p)
        twice -= np.vdot(x, layers.apply(Layer.SINGLE, p) + a * potential - c * y)
        if c:
            twice -= c * np.vdot(z, y - g * layers.apply(Layer.DOUBLE, layers.area * y) - potential)
        return float(twice) / 2

    def products(self, inverses: Inverses, potentials: np.ndarray, tolerance: float) -> np.ndarray:
        """[n, n]: each potential times each one's charges. That needs no adjoint."""
        (_, c, g), given = self, -self.a * potentials
        if c:
            given += c * inverses.of_double(Layer.DOUBLE, g, potentials, min(tolerance / c, 0.1))
        half = potentials @ inverses.of_single(given, tolerance).T
        return (half + half.T) / 2

    def polarise(
        self,
        inverses: Inverses,
        potentials: np.ndarray,
        tolerance: float,
        start: Polarisation | None = None,
        pushes: Polarisation | None = None,
    ) -> Polarisation:
        """`pushes` are added to the right side of each unknown's own equation, in IEF-PCM."""
        (a, c, g), none = self, np.zeros_like(potentials)
        if not c:
            x = inverses.of_single(potentials, tolerance, start.x if start else None)
            return Polarisation(-a * x, x, none, none)
        more = pushes or Polarisation(none, none, none, none)

        def by_double(layer: Layer, given: np.ndarray, last: np.ndarray | None) -> np.ndarray:
            return inverses.of_double(layer, g, given, min(tolerance / c, 0.1), last)

        y = by_double(Layer.DOUBLE, potentials + more.y, start.y if start else None)
        given = np.vstack([c * y - a * potentials + more.p, potentials + more.x])
        both = inverses.of_single(given, tolerance, np.vstack(start[:2]) if start else None)
        p, x = np.split(both, 2)
        return Polarisation(
            p, x, y, by_double(Layer.ADJOINT, x + more.z, start.z if start else None)
        )
