"""How Becke's weights change when the atoms move, and each atom's points move with it.

A weight is a volume times p[0], where p[i] = P[i] / sum of P, and L[i] = ln P[i] is the sum over j
of ln s(mu[i, j]). With M = sum of p[i] L[i]' and d = L[0]' - M,

  w' / w = d,   w'' / w = d d + M M - sum of p[i] L[i]' L[i]' + L[0]'' - sum of p[i] L[i]''.

The points stay in place here. The sum rule then gives the terms of the atom that owns them.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.integrals.sites import starts_of
from lsfock_gpu.runtime.offload import stage
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.simd.control import Cell, continue_if, either, span, when
from lsfock_gpu.simd.jit import aligned, kernel
from lsfock_gpu.simd.values import Pointer, Traced, maximum, minimum, select, splat
from lsfock_gpu.xc.becke import STRATMANN_EDGE, Atoms, atoms_as_seen, cell_product, cell_step

LANES = 16  # the points come in a multiple of these
_RUN = 2048  # points whose weights are differentiated at once
TOLERANCE = 1e-12  # of a point's energy times an atom's share in it


class OwnedPoints(NamedTuple):
    """A grid, with what its movement depends on."""

    coordinates: np.ndarray
    weights: np.ndarray
    owner: np.ndarray
    seen_from: Callable[[int], Atoms]

    @classmethod
    def of(cls, grids: Any, mol: gto.Mole) -> "OwnedPoints":
        return cls(grids.coords, grids.weights, grids.atm_idx, atoms_as_seen(grids, mol))


class _Job(NamedTuple):
    number: int
    points: np.ndarray  # [axis, point]
    energies: np.ndarray  # with their weights
    room: np.ndarray  # [distance, P, or an axis of the direction or of L'; atom, lane]
    slopes: np.ndarray  # [atom, axis, point]: d
    # For second derivatives: outer products of columns, each with a factor, and the rest.
    most_columns: int
    columns: np.ndarray  # [atom, axis, column]
    factors: np.ndarray
    hessian: np.ndarray


def _log_step(mu: Traced, adjustment: Traced, stratmann: bool) -> tuple[Traced, Traced]:
    """The first two derivatives of ln s by mu."""
    nu = mu + (1.0 - mu * mu) * adjustment
    value, first, second = (
        cell_step(nu, stratmann),
        1.0 - mu * (2.0 * adjustment),
        adjustment * -2.0,
    )
    if stratmann:
        x = minimum(maximum(nu * (1 / STRATMANN_EDGE), -1.0), 1.0)
        rest, first, second = (
            1.0 - x * x,
            first * (1 / STRATMANN_EDGE),
            second * (1 / STRATMANN_EDGE),
        )
        scale = rest * rest * (35 / 16)
        first, second = scale * rest * first, scale * (rest * second - x * first * first * 6.0)
    for _ in range(3 * (not stratmann)):
        slope = 1.5 - nu * nu * 1.5
        first, second = slope * first, slope * second - nu * first * first * 3.0
        nu = nu * (nu * nu * -0.5 + 1.5)
    inverse = select(value > 1e-14, -0.5 / value, 0.0)
    first = first * inverse
    return first, second * inverse - first * first


class _Strip:
    """Traced: LANES points. Atoms are counted from the nearest to their owner."""

    def __init__(self, atoms: Traced, job: Traced, first: Traced) -> None:
        self.atoms, self.job, self.first = atoms, job, first
        self.energy, self.nearest, least = job.energies.load(first, LANES), Cell(0), Cell(np.inf)
        for n in span(atoms.number):
            centre = atoms.position + 3 * atoms.order[n]
            apart = [centre[x] - job.points.load(x * job.number + first, LANES) for x in range(3)]
            distance = sum((x * x for x in apart), splat(1e-40, np.float64, LANES)).apply("sqrt")
            self.row(0, n).store(0, distance)
            inverse = 1.0 / distance
            for axis in range(3):
                self.row(2 + axis, n).store(0, apart[axis] * inverse)
            with when((farthest := distance.reduce("fmax")) < least.value):
                self.nearest.value, least.value = n, farthest

    def row(self, kind: Traced, atom: Traced) -> Pointer:
        return self.job.room + (kind * self.atoms.number + atom) * LANES

    def total(self) -> Traced:
        """Makes each P, and returns their sum."""
        total, nearest = Cell(splat(0, np.float64, LANES)), self.nearest.value
        for turn in span(self.atoms.number):
            i = select(turn == 0, nearest, turn - (turn <= nearest).to(np.int64))
            floor = total.value * TOLERANCE / maximum(abs(self.energy), 1e-300)
            floor = floor * (i != 0).to(np.float64)
            self.row(1, i).store(
                0, product := cell_product(self.atoms, self.job.room, i, nearest, floor)
            )
            total.value += product
        return maximum(total.value, 1e-300)

    def differentiate(self, i: Traced, factor: Traced | None) -> None:
        """Make L[i]'. With a `factor`, add it times L[i]'' to the Hessian."""
        atoms, own = self.atoms, [Cell(splat(0, np.float64, LANES)) for _ in range(3)]
        for stratmann in either(atoms.stratmann):
            for j in span(atoms.number):
                continue_if(j == i)
                one, other = atoms.order[i], atoms.order[j]
                inverse = atoms.inverse_distance[pair := one * atoms.number + other]
                along = [
                    atoms.position[3 * one + x] - atoms.position[3 * other + x] for x in range(3)
                ]
                n = [x * inverse for x in along]
                mu = (self.row(0, i).load(0, LANES) - self.row(0, j).load(0, LANES)) * inverse
                first, second = _log_step(mu, atoms.adjustment[pair], stratmann)
                u_i, u_j = ([self.row(2 + x, k).load(0, LANES) for x in range(3)] for k in (i, j))
                by_i = [(u_i[x] - mu * n[x]) * inverse for x in range(3)]
                by_j = [(mu * n[x] - u_j[x]) * inverse for x in range(3)]
                for x in range(3):
                    own[x].value += first * by_i[x]
                    self.row(5 + x, j).store(0, first * by_j[x])
                if factor is not None:
                    first, second = first * factor * inverse, second * factor
                    continue_if((abs(first) + abs(second)).reduce("fmax") < TOLERANCE)
                    self._add_pair((i, j), n, (mu * inverse, first, second), (by_i, by_j))
        for x in range(3):
            self.row(5 + x, i).store(0, own[x].value)

    def _add_pair(self, pair: tuple, n: list[Traced], factors: tuple, slopes: tuple) -> None:
        """From mu R = r[i] - r[j], differentiated twice."""
        (reduced, first, second), size = factors, 3 * self.atoms.number
        bend, signs = (first * reduced).total(), (1.0, -1.0)
        moved = [[(first * x).total() for x in own] for own in slopes]
        for k, l in ((0, 0), (0, 1), (1, 1)):
            u = [self.row(2 + x, pair[k]).load(0, LANES) for x in range(3)]
            turning = first * signs[k] / self.row(0, pair[k]).load(0, LANES)
            rows, columns = (3 * self.atoms.order[pair[x]] for x in (k, l))
            for x, y in np.ndindex(3, 3):
                if k == l and y < x:
                    continue
                lanes = second * slopes[k][x] * slopes[l][y]
                lanes = lanes + turning * (float(x == y) - u[x] * u[y]) if k == l else lanes
                value = (
                    lanes.total() - moved[k][x] * n[y] * signs[l] - n[x] * moved[l][y] * signs[k]
                )
                value -= bend * (float(x == y) - n[x] * n[y]) * (signs[k] * signs[l])
                self.job.hessian[(rows + x) * size + columns + y] += value
                if (k, x) != (l, y):
                    self.job.hessian[(columns + y) * size + rows + x] += value


def _sweep(atoms: Traced, job: Traced, twice: bool) -> Traced:
    used = Cell(0)
    for first in span(0, job.number, LANES):
        continue_if(abs(job.energies.load(first, LANES)).reduce("fmax") < TOLERANCE)
        strip, mean, start = _Strip(atoms, job, first), used.value, used.value + LANES
        inverse, used.value = 1.0 / strip.total(), start
        for i in span(atoms.number):
            share = strip.row(1, i).load(0, LANES) * inverse
            continue_if((i > 0) & ((share > 0.0).lane_bits() == 0))
            factor = (i == 0).to(np.float64) - share
            strip.differentiate(i, factor * strip.energy if twice else None)
            for n in span(atoms.number):
                for axis in range(3):
                    row, slope = 3 * atoms.order[n] + axis, strip.row(5 + axis, n).load(0, LANES)
                    job.slopes.accumulate(row * job.number + first, factor * slope)
                    if twice:
                        columns = job.columns + row * job.most_columns
                        columns.store(used.value, slope)
                        columns.store(
                            mean, select(i == 0, 0.0, columns.load(mean, LANES)) + share * slope
                        )
            if twice:
                job.factors.store(used.value, share * strip.energy * -1.0)
                job.factors.store(mean, strip.energy)
                used.value += LANES
    return used.value


@kernel
def _once(atoms: Traced, job: Traced) -> None:
    """The first derivatives of one atom's points' weights by every atom's position."""
    _sweep(atoms, job, False)


@kernel
def _twice(atoms: Traced, job: Traced) -> Traced:
    """The first and second derivatives of those weights."""
    return _sweep(atoms, job, True)


class WeightDerivatives:
    """One thread's. It takes up to `most` points at a time."""

    def __init__(self, atoms: int, most: int = 0) -> None:
        """With `most`, `hessian` gains the sum of the energies times w'' / w."""
        columns = (atoms + 1) * most + LANES // 2
        self._room, self._factors = aligned(8 * atoms * LANES), np.zeros(columns)
        self._columns = np.zeros((3 * atoms, columns))
        self.hessian = np.zeros((3 * atoms * bool(most),) * 2)

    def slopes(self, atoms: Atoms, points: np.ndarray, energies: np.ndarray) -> np.ndarray:
        """w' / w as [atom, axis, point], of points [axis, point]; 0 for the atom that owns them."""
        slopes = np.zeros((3 * atoms.number, len(energies)))
        points, energies = np.ascontiguousarray(points), np.ascontiguousarray(energies)
        columns = len(self._factors), self._columns, self._factors
        job = _Job(len(energies), points, energies, self._room, slopes, *columns, self.hessian)
        if self.hessian.size:
            found = self._columns[:, : (used := _twice(atoms, job))]
            self.hessian += (found * self._factors[:used]) @ found.T
            self.hessian += (slopes * energies) @ slopes.T
        else:
            _once(atoms, job)
        by_atom = slopes.reshape(atoms.number, 3, -1)
        by_atom[atoms.order[0]] = 0
        return by_atom


@stage("weights' forces", lambda _, seen_from, points, *__: 300 * points.size * seen_from(0).number)
def weight_forces(
    pool: ThreadPool,
    seen_from: Callable[[int], Atoms],
    points: np.ndarray,
    owner: np.ndarray,
    energies: np.ndarray,
) -> np.ndarray:
    """[atom, axis]: the sum of energy times w' / w, over points [axis, point] that move too."""
    atoms = seen_from(0).number
    order, starts = np.argsort(owner, kind="stable"), starts_of(np.bincount(owner, minlength=atoms))
    runs = [(n, x) for n in range(atoms) for x in range(starts[n], starts[n + 1], _RUN)]

    def work(numbers: Iterator[int]) -> np.ndarray:
        gradient, weights = np.zeros((atoms, 3)), WeightDerivatives(atoms)
        for atom, first in (runs[n] for n in numbers):
            own = order[first : min(first + _RUN, starts[atom + 1])]
            padded = np.resize(own, len(own) + -len(own) % LANES)
            felt = energies[padded] * (np.arange(len(padded)) < len(own))
            found = weights.slopes(seen_from(atom), points[:, padded], felt) @ felt
            gradient += found
            gradient[atom] -= found.sum(0)
        return gradient

    return np.sum(pool.share(len(runs), work), axis=0)
