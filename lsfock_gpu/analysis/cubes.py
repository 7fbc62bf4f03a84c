"""Values on a box of points, and Gaussian's cube format for them."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto
from scipy.spatial import cKDTree

from lsfock_gpu.analysis.charges import nuclear_potential
from lsfock_gpu.coulomb.points import PointField
from lsfock_gpu.molecule.writing import element_of
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.xc.orbital_values import orbital_values
from lsfock_gpu.xc.quadrature import Precision, Quadrature

_STEPS = 0.15, 0.3  # bohr: the finest, and the coarsest that an orbital can bear
COARSEST = 0.5  # bohr: with a longer step, even a picture is wrong
_POINTS, _MOST_POINTS = 1_000_000, 16_000_000
_POTENTIAL_CUTOFF = 3e-7
_FEW_TERMS = 5e9  # of a point with a primitive pair: so few need no interpolation
_SMOOTH = 3.0  # bohr from any nucleus, beyond which the potential is interpolated
_COARSE, _STENCIL = 0.6, 6  # the step of its nodes, at most; how many along an axis


class Box(NamedTuple):
    origin: np.ndarray
    step: float
    shape: tuple[int, ...]

    @classmethod
    def around(cls, mol: gto.Mole) -> "Box":
        widest = min(mol.bas_exp(shell).min() for shell in range(mol.nbas))
        positions = mol.atom_coords()
        sides = np.ptp(positions, axis=0) + 2 * np.clip(1.7 / np.sqrt(widest), 4.5, 12)
        step = np.clip((sides.prod() / _POINTS) ** (1 / 3), *_STEPS)
        step = round(float(max(step, (sides.prod() / _MOST_POINTS) ** (1 / 3))), 3)
        shape = 2 * np.ceil(sides / step / 2).astype(int)  # even: no point on a central nucleus
        middle = (positions.max(0) + positions.min(0)) / 2
        return cls((middle - step * (shape - 1) / 2).round(6), step, tuple(shape.tolist()))

    def points(self) -> np.ndarray:
        return self.origin + self.step * np.indices(self.shape).reshape(3, -1).T


def _interpolation(count: int, every: int) -> np.ndarray:
    """[point, node]: Lagrange's weights, for nodes that begin before the first point."""
    nodes, weights = np.arange(_STENCIL), np.zeros((count, (count - 1) // every + _STENCIL))
    for point, row in enumerate(weights):
        first, place = point // every, point % every / every + _STENCIL // 2 - 1
        for n in nodes:
            row[first + n] = np.prod((place - nodes[nodes != n]) / (n - nodes[nodes != n]))
    return weights


class Sampler:
    """Each method gives a value for every point of the box."""

    def __init__(self, mol: gto.Mole, pool: ThreadPool) -> None:
        self._mol, self._pool, self.box = mol, pool, Box.around(mol)

    @cached_property
    def _quadrature(self) -> Quadrature:
        points = self.box.points()
        return Quadrature(Member(0, 1, self._pool), self._mol, points, np.ones(len(points)))

    def orbital(self, coefficients: np.ndarray) -> np.ndarray:
        return orbital_values(self._quadrature, coefficients, self._pool)

    def density(self, dm: np.ndarray) -> np.ndarray:
        rho = self._quadrature.densities(self._pool, dm[None], 1, Precision(np.float64, 1e-9))
        return self._quadrature.on_whole_grid(rho[0, 0])

    def potential(self, dm: np.ndarray) -> np.ndarray:
        """Electrostatic, in hartree for a unit charge."""
        mol, box, field = self._mol, self.box, PointField(self._mol, _POTENTIAL_CUTOFF, self._pool)

        def exact(points: np.ndarray) -> np.ndarray:
            return nuclear_potential(mol, points) - field.on_grid(dm, points)

        if np.prod(box.shape) * len(field.source.pairs.primitives) < _FEW_TERMS:
            return exact(box.points())
        every = max(int(_COARSE / box.step + 0.01), 1)
        weights = [_interpolation(count, every) for count in box.shape]
        shape, step = tuple(x.shape[1] for x in weights), every * box.step
        nodes = Box(box.origin - step * (_STENCIL // 2 - 1), step, shape)
        values = exact(nodes.points()).reshape(shape)
        values = np.einsum("ai,bj,ck,ijk->abc", *weights, values, optimize=True).ravel()
        distances = cKDTree(mol.atom_coords()).query(
            points := box.points(), distance_upper_bound=_SMOOTH
        )[0]
        values[distances < _SMOOTH] = exact(points[distances < _SMOOTH])
        return values


def _fields(values: np.ndarray) -> np.ndarray:
    """[value, byte], as by the format 13.5E. Python's own would take longer than the values did."""
    sizes = np.where(np.abs(values) < 1e-90, 0.0, np.abs(values))
    powers = np.floor(np.log10(np.where(sizes > 0, sizes * (1 + 5e-7), 1))).astype(int)
    digits = np.rint(sizes * 10.0 ** (5 - powers)).astype(np.int32).clip(max=999_999)
    text = np.tile(np.frombuffer(b"  0.00000E+00", np.uint8), (len(values), 1))
    text[(values < 0) & (sizes > 0), 1] = text[powers < 0, 10] = ord("-")
    for number, columns in ((digits, (8, 7, 6, 5, 4, 2)), (np.abs(powers), (12, 11))):
        for column in columns:
            number, digit = np.divmod(number, 10)
            text[:, column] += digit.astype(np.uint8)
    return text


def cube_file(mol: gto.Mole, box: Box, values: np.ndarray, titles: tuple[str, str]) -> bytes:
    def row(whole: int, numbers: Any) -> str:
        return f"{whole:5d}" + "".join(f" {x:11.6f}" for x in numbers)

    lines = [" ".join(x.encode("ascii", "replace").decode().split()) for x in titles]
    lines += [row(mol.natm, box.origin), *map(row, box.shape, box.step * np.eye(3))]
    for atom, (charge, position) in enumerate(
        zip(mol.atom_charges(), mol.atom_coords(), strict=True)
    ):
        lines.append(row(gto.charge(element_of(mol, atom)), [charge, *position]))
    columns = _fields(values).reshape(-1, 13 * box.shape[2])
    ends = [*range(13 * 6, columns.shape[1], 13 * 6), columns.shape[1]]
    return "\n".join([*lines, ""]).encode() + np.insert(columns, ends, ord("\n"), axis=1).tobytes()
