"""PySCF's grids, built without its cost of points times atoms squared."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto, lib
from pyscf.dft import gen_grid, radi
from scipy.spatial.distance import cdist

from lsfock_gpu.runtime.offload import stage
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.simd.control import Cell, break_if, continue_if, either, span, when
from lsfock_gpu.simd.jit import aligned, kernel, register_lanes
from lsfock_gpu.simd.values import Pointer, Traced, maximum, minimum, select, splat
from lsfock_gpu.xc.point_blocks import compact_order

TOLERANCE = 1e-13  # of a weight, for each atom's cell function that is cut short
STRATMANN_EDGE = 0.64
_STRIP = 32  # points; the atoms' grids are padded to it
_ADJUSTMENTS = None, radi.treutler_atomic_radii_adjust, radi.becke_atomic_radii_adjust
_POINT_ARRAYS = "coords", "weights", "atm_idx", "quadrature_weights"


class Atoms(NamedTuple):
    """Nearest first, as seen from the atom whose grid is weighed, which is the first."""

    number: int
    stratmann: bool
    order: np.ndarray
    position: np.ndarray  # [atom, axis]; this and the next two are in the molecule's order
    inverse_distance: np.ndarray  # [atom, atom]
    adjustment: np.ndarray  # Becke's a


def cell_step(nu: Traced, stratmann: bool) -> Traced:
    """The cell function of one pair: 1 at nu = -1 and 0 at nu = 1."""
    if stratmann:
        x = minimum(maximum(nu * (1 / STRATMANN_EDGE), -1.0), 1.0)
        square = x * x
        return 0.5 - x * (square * (square * (square * (-5 / 32) + 21 / 32) - 35 / 32) + 35 / 32)
    for _ in range(2):
        nu = nu * (nu * nu * -0.5 + 1.5)
    return nu * (nu * nu * 0.25 - 0.75) + 0.5


@kernel
def _weigh(
    atoms: Traced, points: Traced, count: Traced, distances: Traced, weights: Traced
) -> None:
    """Multiply `weights` by the first atom's share P[0] / sum of P, where P[i] = prod s(i, j).

    Few atoms have a share at any point, and the product of each other one dies within a few steps.
    """
    lanes, order = 4 * register_lanes(np.float64), atoms.order
    for first in span(0, count, lanes):
        nearest, least = Cell(0), Cell(np.inf)
        for n in span(atoms.number):
            centre = atoms.position + 3 * order[n]
            x, y, z = (points.load(axis * count + first, lanes) - centre[axis] for axis in range(3))
            distances.store(n * lanes, distance := (x * x + y * y + z * z).apply("sqrt"))
            with when((farthest := distance.reduce("fmax")) < least.value):
                nearest.value, least.value = n, farthest
        volume = weights.load(first, lanes)
        own, total = (Cell(splat(0, np.float64, lanes)) for _ in range(2))
        # The nearest atom goes first: its large share shows how small the others may be.
        for turn in span(atoms.number):
            i = select(turn == 0, nearest.value, turn - (turn <= nearest.value).to(np.int64))
            floor = total.value * (TOLERANCE / maximum(abs(volume), 1e-3))
            product = cell_product(atoms, distances, i, nearest.value, floor)
            total.value += product
            with when(i == 0):
                own.value = product
            break_if((turn > 0) & ((own.value > 0.0).lane_bits() == 0))
        weights.store(first, volume * own.value / maximum(total.value, 1e-300))


def cell_product(
    atoms: Traced, distances: Pointer, i: Traced, nearest: Traced, floor: Traced
) -> Traced:
    """P[i], or 0 once it is below `floor` at every point."""
    lanes, row = len(floor), atoms.order[i] * atoms.number
    own, product = distances.load(i * lanes, lanes), Cell(splat(1, np.float64, lanes))
    for stratmann in either(atoms.stratmann):
        for turn in span(atoms.number):
            j = select(turn == 0, nearest, turn - (turn <= nearest).to(np.int64))
            continue_if(j == i)
            pair = row + atoms.order[j]
            mu = (own - distances.load(j * lanes, lanes)) * atoms.inverse_distance[pair]
            nu = mu + (1.0 - mu * mu) * atoms.adjustment[pair]
            product.value *= cell_step(nu, stratmann)
            continue_if((turn > 3) & (turn % 4 != 0))
            break_if((product.value > floor).lane_bits() == 0)
    return select((product.value > floor).lane_bits() == 0, 0.0, product.value)


def atoms_as_seen(grids: Any, mol: gto.Mole) -> Callable[[int], Atoms]:
    """From the atom whose number is given."""
    positions, count = mol.atom_coords(), mol.natm
    apart = cdist(positions, positions)
    adjustment = np.zeros((count, count))
    if grids.radii_adjust and grids.atomic_radii is not None:
        adjust = grids.radii_adjust(mol, grids.atomic_radii)
        adjustment += adjust(*np.indices(adjustment.shape), np.zeros_like(adjustment))
    inverse, stratmann = 1 / (apart + np.eye(count)), grids.becke_scheme is gen_grid.stratmann
    return partial(_seen_from, Atoms(count, stratmann, apart, positions, inverse, adjustment))


def _seen_from(distances: Atoms, atom: int) -> Atoms:
    return distances._replace(order=np.argsort(distances.order[atom]))


@stage("weights", lambda _, __, points, volumes: 100 * len(points) * sum(x.size for x in points))
def becke_weights(
    pool: ThreadPool,
    seen_from: Callable[[int], Atoms],
    points: list[np.ndarray],
    volumes: list[np.ndarray],
) -> list[np.ndarray]:
    """Of each atom's points [axis, point], which come in whole strips."""
    weights = [x.copy() for x in volumes]

    def work(atoms: Iterator[int]) -> None:
        distances = aligned(len(points) * _STRIP)
        for atom in atoms:
            _weigh(seen_from(atom), points[atom], len(weights[atom]), distances, weights[atom])

    pool.share(np.array([len(x) for x in weights]), work)
    return weights


def _partition(
    grids: Any, mol: gto.Mole, atomic_grids: dict[str, Any], pool: ThreadPool
) -> tuple[np.ndarray, ...]:
    """As `gen_grid.get_partition`."""
    by_symbol = {
        symbol: np.pad(compact_order(points, pool, _STRIP), (0, -len(points) % _STRIP), "edge")
        for symbol, (points, _) in atomic_grids.items()
    }
    symbols = [mol.atom_symbol(atom) for atom in range(mol.natm)]
    orders = [by_symbol[x] for x in symbols]
    points = [atomic_grids[x][0] + y for x, y in zip(symbols, mol.atom_coords(), strict=True)]
    weights = [atomic_grids[x][1].copy() for x in symbols]
    found = becke_weights(
        pool,
        atoms_as_seen(grids, mol),
        [x[order].T.copy() for x, order in zip(points, orders, strict=True)],
        [x[order] for x, order in zip(weights, orders, strict=True)],
    )
    for own, order, ordered in zip(weights, orders, found, strict=True):
        own[order] = ordered
    return np.vstack(points), np.concatenate(weights)


def _box_order(mol: gto.Mole, coordinates: np.ndarray) -> np.ndarray:
    """The order in which PySCF keeps its points: box by box."""
    atoms, margin = mol.atom_coords(), gen_grid.GROUP_BOUNDARY_PENALTY
    low, high = atoms.min(0) - margin, atoms.max(0) + margin
    counts = ((high - low) / gen_grid.GROUP_BOX_SIZE).round().astype(int)
    boxes = np.floor((coordinates - low) * (1 / ((high - low) / counts))).astype(int)
    keys = np.ravel_multi_index((boxes + 1).T, counts + 2, mode="clip")
    return np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")


def knows_scheme(grids: Any, mol: gto.Mole) -> bool:
    """Whether `build_grid` gives the points and weights that PySCF would."""
    positions = mol.atom_coords()
    return (
        grids.becke_scheme in (gen_grid.original_becke, gen_grid.stratmann)
        and grids.radii_adjust in _ADJUSTMENTS
        and "get_partition" not in vars(grids)
        and len(np.unique(positions, axis=0)) == len(positions)
    )


def can_move(grids: Any, mol: gto.Mole) -> bool:
    """Whether we can tell how a built grid follows the atoms."""
    owners = getattr(grids, "atm_idx", None)
    return knows_scheme(grids, mol) and owners is not None and len(owners) == len(grids.weights)


def build_grid(
    settings: Any, mol: gto.Mole, pool: ThreadPool, sort: bool = False, **keywords: Any
) -> gen_grid.Grids:
    """A built copy of PySCF's grid object."""
    built = lib.view(settings, gen_grid.Grids)
    built.verbose = 0  # or PySCF would remark on the next line
    built.get_partition = lambda mol, atomic, *_, **__: _partition(settings, mol, atomic, pool)
    built.build(mol, False, False, **keywords)
    del built.get_partition
    built.verbose = settings.verbose
    if sort:
        order = _box_order(mol, built.coords[built.atm_idx >= 0])
        for name in _POINT_ARRAYS:
            array = getattr(built, name)
            array[: len(order)] = array.take(order, 0)
    return built


def count_points(grids: Any, mol: gto.Mole) -> int:
    """Without building the grid."""
    if grids.coords is not None:
        return len(grids.coords)
    atomic = grids.gen_atomic_grids(
        mol, grids.atom_grid, grids.radi_method, grids.level, grids.prune
    )
    return sum(len(atomic[mol.atom_symbol(atom)][1]) for atom in range(mol.natm))
