"""A large surface's far field: distant cells of points meet through a few Chebyshev nodes each."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from lsfock_gpu.integrals.sites import starts_of
from lsfock_gpu.simd.values import WIDTH

_CELL, _NODES = 256, 4  # points; nodes on each axis
_GAP, FAR_ERROR = 0.5, 2e-3  # over the longer cell's length; and what that leaves in a product


class Ranges(NamedTuple):
    """The runs of lanes that each cell feels."""

    blocks: int  # of lanes, in a cell
    first: np.ndarray  # [cell]
    start: np.ndarray  # [run]
    end: np.ndarray

    @classmethod
    def whole(cls, lanes: int) -> "Ranges":
        return cls(lanes // WIDTH, np.arange(2), np.array([0]), np.array([lanes]))

    @classmethod
    def of(cls, feels: np.ndarray, size: int, lanes: int) -> "Ranges":
        """From truths [cell, cell]."""
        edges = np.diff(feels.astype(np.int8), axis=1, prepend=0, append=0)
        start, end = (size * np.nonzero(edges == x)[1] for x in (1, -1))
        return cls(size // WIDTH, starts_of((edges == 1).sum(1)), start, end.clip(max=lanes))


def _outer(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    return np.einsum("cpi,cpj,cpk->cpijk", x, y, z).reshape(len(x), _CELL, -1).astype(np.float32)


class FarField:
    """Of positions and normals [6, lane], in a compact order."""

    def __init__(self, places: np.ndarray) -> None:
        self._lanes = lanes = places.shape[1]
        cells = np.pad(places, ((0, 0), (0, -lanes % _CELL)), "edge").reshape(6, -1, _CELL)
        low, high = cells[:3].min(2), cells[:3].max(2)
        centres, halves = (low + high) / 2, ((high - low) / 2).clip(0.1)
        gaps = sum(
            (np.abs(x[:, None] - x) - half[:, None] - half).clip(0) ** 2
            for x, half in zip(centres, halves, strict=True)
        )
        lengths = 2 * halves.max(0)
        is_far = gaps > (_GAP * np.maximum.outer(lengths, lengths)) ** 2
        nodes = chebyshev.chebpts1(_NODES)
        self.near = Ranges.of(~is_far, _CELL, lanes)
        self.far = Ranges.of(is_far, _NODES**3, len(is_far) * _NODES**3)
        corners = np.reshape(np.meshgrid(nodes, nodes, nodes, indexing="ij"), (3, 1, -1))
        proxies = (centres[..., None] + halves[..., None] * corners).reshape(3, -1)
        self.places = np.vstack([proxies, 0 * proxies]).astype(np.float32)

        lagrange = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
        scaled = (cells[:3] - centres[..., None]) / halves[..., None]
        x, y, z = chebyshev.chebvander(scaled, _NODES - 1) @ lagrange
        slopes = chebyshev.chebvander(scaled, _NODES - 2) @ chebyshev.chebder(lagrange)
        dx, dy, dz = slopes * (cells[3:] / halves[..., None])[..., None]
        # [cell, point, node]: each node's polynomial, and its derivative along the normal.
        self._weights = _outer(x, y, z), _outer(dx, y, z) + _outer(x, dy, z) + _outer(x, y, dz)

    def gather(self, values: np.ndarray, are_dipoles: bool) -> np.ndarray:
        """The nodes' charges [n, node], from the points' [n, lane]."""
        cells = np.pad(values, ((0, 0), (0, -self._lanes % _CELL))).reshape(len(values), -1, _CELL)
        found = cells.swapaxes(0, 1) @ self._weights[are_dipoles]
        return found.swapaxes(0, 1).reshape(len(values), -1)

    def scatter(self, potentials: np.ndarray, along_normals: bool) -> np.ndarray:
        """The points' potentials or their derivatives, from the nodes' potentials."""
        cells = potentials.reshape(len(potentials), -1, _NODES**3).transpose(1, 2, 0)
        found = self._weights[along_normals] @ cells
        return found.reshape(-1, len(potentials))[: self._lanes].T
