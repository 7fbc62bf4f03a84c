"""VV10 non-local correlation (Vydrov and Van Voorhis, J. Chem. Phys. 133, 244103).

With g = omega R^2 + kappa at each of two points, their kernel is -3/2 / (g g' (g + g')).
"""

from typing import Any, NamedTuple

import numpy as np

from lsfock_gpu.runtime.team import Member
from lsfock_gpu.simd.control import Cell, either, span
from lsfock_gpu.simd.jit import kernel, register_lanes
from lsfock_gpu.simd.sharing import SharedSums, locked, taken
from lsfock_gpu.simd.values import Pointer, Traced, maximum, select, splat
from lsfock_gpu.xc.basis_values import BLOCK
from lsfock_gpu.xc.point_blocks import Blocks, compact_order, make_blocks

_LEAST_DENSITY = 1e-8  # as in PySCF
_X, _Y, _Z, _OMEGA, _KAPPA, _CHARGE, _FIELDS = range(7)
_SUMS, _WITH_PULLS = 3, 6
# Two blocks meet in single precision if their energy is below this: rounding it is far below
# what an SCF resolves.
_SINGLE_ENERGY = 3e-6


class _Sources(NamedTuple):
    blocks: Blocks  # whose weights are the charges: density times weight
    omega: np.ndarray
    kappa: np.ndarray
    least_omega: np.ndarray  # [block]
    least_kappa: np.ndarray
    charge: np.ndarray  # the sum of their sizes


def _load(sources: Traced, block: Traced, origin: Pointer, dtype: Any) -> Pointer:
    blocks, fields, lanes = sources.blocks, Pointer.local(dtype, _FIELDS * BLOCK), 8
    for n in span(0, BLOCK, lanes):
        for axis in range(3):
            position = blocks.points.load((axis * blocks.number + block) * BLOCK + n, lanes)
            fields.store(axis * BLOCK + n, position - origin[axis])
        for field, given in enumerate((sources.omega, sources.kappa, blocks.weights), _OMEGA):
            fields.store(field * BLOCK + n, given.load(block * BLOCK + n, lanes))
    return fields


def _meet(sources: Traced, a: Traced, b: Traced, sums: Traced, dtype: Any, count: int) -> None:
    lanes, points = register_lanes(dtype), sources.blocks.number * BLOCK
    these, those = (_load(sources, x, sources.blocks.middle + 3 * a, dtype) for x in (a, b))
    own, share = Pointer.local(dtype, count * BLOCK), select(a == b, 0.5, 1.0)
    others = Pointer.local(dtype, count * BLOCK)
    for n in span(0, count * BLOCK, lanes):
        own.store(n, splat(0, dtype, lanes))
    for j in span(BLOCK):
        other = [splat(those[field * BLOCK + j], dtype, lanes) for field in range(_FIELDS)]
        totals = [Cell(splat(0, dtype, lanes)) for _ in range(count)]
        for i in span(0, BLOCK, lanes):
            this = [these.load(field * BLOCK + i, lanes) for field in range(_FIELDS)]
            x, y, z = (this[axis] - other[axis] for axis in (_X, _Y, _Z))
            squared = x * x + y * y + z * z
            g, h = (squared * point[_OMEGA] + point[_KAPPA] for point in (this, other))
            inverse = 1.0 / (g * h * (both := g + h))
            to_this, to_other = inverse * other[_CHARGE], inverse * this[_CHARGE]
            at_this, at_other = (
                (both + g) * h * inverse * to_this,
                (both + h) * g * inverse * to_other,
            )
            pull = (
                at_this * this[_OMEGA] * this[_CHARGE] + at_other * other[_OMEGA] * other[_CHARGE]
            )
            pulls = [pull * apart for apart in (x, y, z)][: count - _SUMS]
            for k, term in enumerate((to_this, at_this, at_this * squared, *pulls)):
                own.accumulate(k * BLOCK + i, term)
            terms = to_other, at_other, at_other * squared, *(0.0 - term for term in pulls)
            for total, term in zip(totals, terms, strict=True):
                total.value += term
        for k, total in enumerate(totals):
            others[k * BLOCK + j] = total.value.total()
    for block, found in ((a, own), (b, others)):
        with locked(sums, block):
            for k in span(count):
                for i in span(0, BLOCK, lanes):
                    term = found.load(k * BLOCK + i, lanes).to(np.float64) * share
                    sums.values.accumulate(k * points + block * BLOCK + i, term)


@kernel
def _meet_blocks(sources: Traced, ours: Traced, tasks: Traced, sums: Traced) -> None:
    """Add the kernel's sums between our blocks of points and all earlier ones, to both."""
    for task in taken(tasks):
        _meet_earlier_blocks(sources, ours[task], sums, _SUMS)


@kernel
def _pull_blocks(sources: Traced, ours: Traced, tasks: Traced, sums: Traced) -> None:
    """As `_meet_blocks`, and also the pulls between the points, for a grid that moves."""
    for task in taken(tasks):
        _meet_earlier_blocks(sources, ours[task], sums, _WITH_PULLS)


def _meet_earlier_blocks(sources: Traced, a: Traced, sums: Traced, count: int) -> None:
    """With T = charge' / (g g' (g + g')) and S = T (1 / g + 1 / (g + g')), sum T, S and S R^2.

    The pulls are a third of the energy's derivative by a point's position.
    """
    middle, half = sources.blocks.middle, sources.blocks.half_width
    for b in span(a + 1):
        x, y, z = (
            maximum(
                abs(middle[3 * a + n] - middle[3 * b + n]) - half[3 * a + n] - half[3 * b + n], 0.0
            )
            for n in range(3)
        )
        squared = x * x + y * y + z * z
        g, h = (squared * sources.least_omega[n] + sources.least_kappa[n] for n in (a, b))
        energy = sources.charge[a] * sources.charge[b] / (g * h * (g + h))
        for single in either(energy < _SINGLE_ENERGY):
            _meet(sources, a, b, sums, np.float32 if single else np.float64, count)


def vv10(
    member: Member,
    coordinates: np.ndarray,
    weights: np.ndarray,
    rho: np.ndarray,
    terms: list[tuple[tuple[float, float], float]],
    moves: bool = False,
) -> tuple[Any, ...]:
    """One rank's part of the energy and of its derivative by rho [4, point] on the whole grid.

    Each of `terms` is ((b, C), factor). For a grid that `moves`, also the derivatives by the
    logarithms of the weights and by the positions [axis, point].
    """
    places = np.flatnonzero((rho[0] >= _LEAST_DENSITY) & (weights != 0))
    places = places[compact_order(coordinates[places], member.pool)]
    n, slope, weights = rho[0, places], rho[1:, places], weights[places]
    blocks, sigma = make_blocks(coordinates[places].T, n * weights), (slope * slope).sum(0)
    energy, potential, of_grid = 0.0, np.zeros_like(rho), np.zeros_like(rho)
    for (b, c), factor in terms if len(places) else ():
        gap, plasma = c * (sigma / n**2) ** 2, 4 * np.pi / 3 * n
        omega, kappa = np.sqrt(gap + plasma), 1.5 * np.pi * b * (n / (9 * np.pi)) ** (1 / 6)
        plain, by_kappa, by_omega, *pulls = _sums(member, blocks, omega, kappa, moves)[:, : len(n)]
        beta = (3 / b**2) ** 0.75 / 32 * (member.rank == 0)
        energy += factor * float((n * weights * (beta - 0.75 * plain)).sum())
        response = by_kappa * kappa / 6 + by_omega * (plasma / 2 - 2 * gap) / omega
        potential[0, places] += factor * weights * (beta + 1.5 * (response - plain))
        potential[1:, places] += (
            3 * factor * weights * by_omega * c * sigma / (n**3 * omega) * slope
        )
        if moves:
            of_grid[0, places] += factor * n * weights * (beta - 1.5 * plain)
            of_grid[1:, places] += 3 * factor * np.array(pulls)
    return (energy, potential, of_grid[0], of_grid[1:]) if moves else (energy, potential)


def _sums(
    member: Member, blocks: Blocks, omega: np.ndarray, kappa: np.ndarray, moves: bool
) -> np.ndarray:
    padding = 0, len(blocks.weights) - len(omega)
    fields = [np.pad(x, padding, "edge").reshape(-1, BLOCK) for x in (omega, kappa)]
    charge = np.abs(blocks.weights).reshape(-1, BLOCK).sum(1)
    sources = _Sources(blocks, fields[0], fields[1], fields[0].min(1), fields[1].min(1), charge)
    ours = np.arange(blocks.number - 1 - member.rank, -1, -member.size)
    count, meet = (_WITH_PULLS, _pull_blocks) if moves else (_SUMS, _meet_blocks)
    sums = SharedSums((count, len(blocks.weights)), member.pool.size)
    member.pool.launch(len(ours), lambda tasks: meet(sources, ours, tasks, sums.for_kernel()))
    return sums.total(member.pool)
