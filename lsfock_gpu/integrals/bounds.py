"""A rigorous bound on integrals that knows distance. docs/method.md derives it.

For charge distributions inside two spheres that are a gap R apart,
|(ab|cd)| <= A(R) B(R) / R, where A(R) = sum over n of moment[n] / R^n.
"""

import math
from typing import NamedTuple

import numpy as np

from lsfock_gpu.simd.control import Cell, span
from lsfock_gpu.simd.values import Traced, maximum, minimum, splat


class Extents(NamedTuple):
    """What bounds the integrals of each of some pairs, or groups of pairs."""

    schwarz: np.ndarray
    sphere: np.ndarray  # [item, (x, y, z, radius)] around the centres of its primitives
    moments: np.ndarray  # [item, order]

    def grouped(self, members: np.ndarray, starts: np.ndarray) -> "Extents":
        """Extents that cover each run `members[starts[n]:starts[n + 1]]`."""
        return Extents(
            np.maximum.reduceat(self.schwarz[members], starts[:-1]),
            enclose(self.sphere[members], starts),
            np.maximum.reduceat(self.moments[members], starts[:-1]),
        )


def enclose(spheres: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """A sphere around each run of spheres."""
    points, first = spheres[:, :3], starts[:-1]
    centres = (np.maximum.reduceat(points, first) + np.minimum.reduceat(points, first)) / 2
    reach = np.linalg.norm(points - np.repeat(centres, np.diff(starts), 0), axis=1) + spheres[:, 3]
    return np.column_stack([centres, np.maximum.reduceat(reach, first)])


def moment_weight(order: int) -> float:
    """sqrt(C(2 order)), where C(n) / R^(n+1) bounds n-th derivatives of a Gaussian's potential."""
    if order == 0:
        return 1.0
    root_factorial = math.sqrt(math.factorial(2 * order))
    return math.sqrt(root_factorial * 4**order * math.sqrt(2 / math.pi) * math.gamma(order + 0.5))


def reach(extents: Extents, others: Extents, cutoff: float) -> np.ndarray:
    """For each item, a distance between centres beyond which all `others` are below `cutoff`."""
    largest, orders = others.moments.max(0), np.arange(others.moments.shape[1])
    gap = np.full(len(extents.schwarz), 1.0)
    for _ in range(400):
        powers = gap[:, None] ** -orders
        too_near = (extents.moments * powers).sum(1) * (powers @ largest) / gap >= cutoff
        if not too_near.any():
            break
        gap[too_near] *= 1.25
    return gap + extents.sphere[:, 3] + others.sphere[:, 3].max()


def lane_bounds(
    bra: Traced, extents: Traced, item: Traced, orders: Traced, nonzero: Traced
) -> Traced:
    """Traced: a bound for each lane of the loaded bra with anything that `extents[item]` covers.

    Of the `orders` moments, both sides have only the first `nonzero`.
    """
    sphere, moments = extents.sphere + 4 * item, extents.moments + orders * item
    x, y, z = (bra.sphere.row(axis) - sphere[axis] for axis in range(3))
    # Single precision for speed, with margins that cover its rounding.
    distance = (x * x + y * y + z * z).to(np.float32).apply("sqrt") * (1 - 1e-5)
    gap = distance - (bra.sphere.row(3) + sphere[3]).to(np.float32)
    inverse = (1.0 / maximum(gap, 1e-6)).to(np.float64)
    own, other = Cell(splat(0, np.float64)), Cell(splat(0, np.float64))
    for order in span(nonzero - 1, -1, -1):
        own.value = own.value * inverse + bra.moments.row(order)
        other.value = other.value * inverse + moments[order]
    # Where the spheres touch, only Schwarz holds.
    far_field = own.value * other.value * inverse + (gap < 1e-3).to(np.float64) * 1e300
    return minimum(far_field, bra.schwarz.row(0) * extents.schwarz[item])
