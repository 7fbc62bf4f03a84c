"""One rank's blocks of a grid: from matrices to densities on it, and from potentials to matrices.

A density or potential is [set, component, point]. Its 1, 4 or 5 components go with rho, the
gradient of rho, and tau. A potential includes the weights.
"""

from typing import Any, NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.densities.layout import largest_elements
from lsfock_gpu.densities.parts import plus_transpose
from lsfock_gpu.runtime.offload import stage
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.simd.control import Cell, continue_if, span, when
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.sharing import SharedSums, taken
from lsfock_gpu.simd.values import Pointer, Traced, maximum, select, splat
from lsfock_gpu.xc.basis_values import BLOCK, Shells, shells_of, strip_lanes
from lsfock_gpu.xc.point_blocks import Blocks, ShellLists, compact_order, list_shells, make_blocks
from lsfock_gpu.xc.products import BlockFunctions, new_buffers

_LEAST_WEIGHT, _VANISHED = 1e-16, 50.0
_RUN = 8  # blocks that a rank takes at a time
_DENSITY, _MATRIX, _RESPONSE = 1, 2, 3


class Precision(NamedTuple):
    dtype: Any
    cutoff: float  # a block leaves out a pair of functions whose term is below this


EXACT = Precision(np.float64, 1e-12)


class Grid(NamedTuple):
    shells: Shells
    blocks: Blocks
    lists: ShellLists


class _Job(NamedTuple):
    kind: int
    sets: int
    coupled: int  # the sets whose densities make up one response: the spins
    components: int
    functions: int
    cutoff: float
    largest: float  # of the matrices' elements
    matrices: np.ndarray
    on_grid: np.ndarray  # densities out, potentials in, or the kernel as [block, out, in, point]


def mean_size(values: Pointer, rows: Traced, stride: Traced, weights: Pointer) -> Traced:
    """Traced: over a block, the sum of |values| in all rows over that of |weights|."""
    total, volume = (Cell(splat(0, np.float64, 8)) for _ in range(2))
    for n in span(0, BLOCK, 8):
        volume.value += abs(weights.load(n, 8))
        for row in span(rows):
            total.value += abs(values.load(row * stride + n, 8))
    return total.value.total() / maximum(volume.value.total(), 1e-300)


@kernel
def _sweep(grid: Traced, job: Traced, tasks: Traced, buffers: Traced, halves: Traced) -> None:
    """For each block, by the job's kind: rho from D, V from the potential v, or both in turn.

    rho = sum of D[a, b] f[a] f[b], and halves[set, a, b] += sum over points of v f[a] f[b] / 2,
    each with its gradient and tau terms. A response has v = kernel . rho in between.
    """
    dtype, points = buffers.values.dtype, grid.blocks.number * BLOCK
    components, square, lanes = job.components, job.functions * job.functions, strip_lanes(dtype)
    rows, responding = job.coupled * components, job.kind == _RESPONSE
    rho, v = Pointer.local(np.float64, 10 * BLOCK), Pointer.local(dtype, 5 * BLOCK)
    for block in taken(tasks):
        on_grid, size = job.on_grid + block * BLOCK, Cell(job.largest)
        with when(job.kind == _MATRIX):
            weights = grid.blocks.weights + block * BLOCK
            for n in span(job.sets):
                found = mean_size(on_grid + n * components * points, components, points, weights)
                size.value = maximum(size.value, found)
        cutoff, order = job.cutoff / maximum(size.value, 1e-200), (components > 1).to(np.int64)
        functions = BlockFunctions(grid, block, cutoff, order, (0, 1), buffers)
        continue_if(functions.count == 0)
        for group in span(job.sets // job.coupled):
            for spin in span(select(job.kind == _MATRIX, 0, job.coupled)):
                n = group * job.coupled + spin
                groups = functions.pack(job.matrices + n * square, job.functions, cutoff)
                out = (rho + spin * components * BLOCK).or_else(
                    responding, on_grid + n * components * points
                )
                functions.density(groups, components, out, select(responding, BLOCK, points))
            for spin in span(select(job.kind == _DENSITY, 0, job.coupled)):
                n = group * job.coupled + spin
                for component in span(components):
                    row = (block * rows + spin * components + component) * rows
                    for p in span(0, BLOCK, lanes):
                        value = Cell(splat(0, np.float64, lanes))
                        with when(~responding):
                            value.value = on_grid.load(
                                (n * components + component) * points + p, lanes
                            )
                        for other in span(select(responding, rows, 0)):
                            coupling = job.on_grid.load((row + other) * BLOCK + p, lanes)
                            value.value += coupling * rho.load(other * BLOCK + p, lanes)
                        v.store(component * BLOCK + p, value.value)
                own = Cell(cutoff)
                with when(job.kind == _MATRIX):
                    at, weights = (
                        on_grid + n * components * points,
                        grid.blocks.weights + block * BLOCK,
                    )
                    own.value = job.cutoff / maximum(
                        mean_size(at, components, points, weights), 1e-200
                    )
                half = halves.values + n * square
                functions.add_matrix(v, components, own.value, halves, half, job.functions)


class Quadrature:
    def __init__(
        self, member: Member, mol: gto.Mole, coordinates: np.ndarray, weights: np.ndarray
    ) -> None:
        self.functions, self.grid_size = int(mol.nao_nr()), len(weights)
        shells = shells_of(mol)
        # Points that no function reaches would make a block too wide for single precision.
        reach = np.sqrt(_VANISHED / shells.exponent.min())
        low, high = shells.centre.min(0) - reach, shells.centre.max(0) + reach
        places = np.flatnonzero(np.abs(weights) > _LEAST_WEIGHT)
        if len(places) and (coordinates.min() < low.max() or coordinates.max() > high.min()):
            places = places[((coordinates > low) & (coordinates < high)).all(1)[places]]
        places = places[compact_order(coordinates[places], member.pool)]
        if member.size > 1:
            places = places[np.arange(len(places)) // (_RUN * BLOCK) % member.size == member.rank]
        self.places = places  # of our points in the whole grid
        blocks = make_blocks(coordinates[places].T, weights[places])
        lists = list_shells(shells, blocks, member.pool)
        self.grid, self.weights = Grid(shells, blocks, lists), blocks.weights
        sizes = np.diff(shells.first_function)[lists.shell]
        totals = np.concatenate([[0], np.cumsum(sizes)])[lists.first]
        self.block_functions = np.diff(totals)  # which also orders the blocks by cost
        self.most_functions = int(self.block_functions.max(initial=0))

    def densities(
        self, pool: ThreadPool, matrices: np.ndarray, components: int, precision: Precision
    ) -> np.ndarray:
        """Of real symmetric matrices [set, N, N]."""
        return grid_densities(pool, self, matrices, components, precision)

    def matrices(
        self, pool: ThreadPool, potentials: np.ndarray, precision: Precision
    ) -> np.ndarray:
        return grid_matrices(pool, self, potentials, precision)

    def add_halves(
        self, pool: ThreadPool, potentials: np.ndarray, precision: Precision, halves: SharedSums
    ) -> None:
        """As `matrices`, but added to sums that still lack their transposes."""
        shape = len(potentials), 1, potentials.shape[1]
        self._add(pool, _MATRIX, shape, np.zeros((0, 0, 0)), potentials, precision, halves)

    def blocked_kernel(self, coupling: np.ndarray) -> np.ndarray:
        """From second derivatives [row, row, point of the whole grid], for `responses`."""
        rows, blocks = len(coupling), self.grid.blocks.number
        blocked = np.empty((blocks, rows, rows, BLOCK))
        for a, b in np.ndindex(rows, rows):
            blocked[:, a, b] = (self.on_own_points(coupling[a, b]) * self.weights).reshape(
                blocks, BLOCK
            )
        return blocked

    def responses(
        self,
        pool: ThreadPool,
        matrices: np.ndarray,
        blocked_kernel: np.ndarray,
        spins: int,
        precision: Precision,
    ) -> np.ndarray:
        """The changes in the XC matrices for those in the density, [vector and spin, N, N]."""
        return grid_responses(pool, self, matrices, blocked_kernel, spins, precision)

    def on_own_points(self, values: np.ndarray) -> np.ndarray:
        """From values in the order of PySCF's points."""
        own = np.zeros((*values.shape[:-1], len(self.weights)))
        own[..., : len(self.places)] = values.take(self.places, -1)
        return own

    def on_whole_grid(self, values: np.ndarray) -> np.ndarray:
        """In the order of PySCF's points, with zeros for those that are not ours."""
        whole = np.zeros((*values.shape[:-1], self.grid_size))
        whole[..., self.places] = values[..., : len(self.places)]
        return whole

    def _run(
        self,
        pool: ThreadPool,
        kind: int,
        shape: tuple[int, int, int],
        matrices: np.ndarray,
        on_grid: np.ndarray,
        precision: Precision,
    ) -> np.ndarray:
        sets = 0 if kind == _DENSITY else shape[0]
        halves = SharedSums((sets, self.functions, self.functions), pool.size)
        self._add(pool, kind, shape, matrices, on_grid, precision, halves)
        return plus_transpose(halves.total(pool), 1.0, pool)

    def _add(
        self,
        pool: ThreadPool,
        kind: int,
        shape: tuple[int, int, int],
        matrices: np.ndarray,
        on_grid: np.ndarray,
        precision: Precision,
        halves: SharedSums,
    ) -> None:
        size, largest = self.functions, largest_elements(matrices, pool).max(initial=0)
        matrices = np.require(matrices, precision.dtype, ["C", "W"])
        arrays = matrices.reshape(-1), np.ascontiguousarray(on_grid).reshape(-1)
        job = _Job(kind, *shape, size, float(precision.cutoff), float(largest), *arrays)

        own = new_buffers(self.most_functions, 4, precision.dtype), halves.for_kernel()
        pool.launch(self.block_functions, lambda tasks: _sweep(self.grid, job, tasks, *own))


def grid_work(_: object, quadrature: Quadrature, stack: np.ndarray, *__: object) -> float:
    sizes = quadrature.block_functions
    return float(len(stack) * BLOCK * (sizes @ (sizes + 100)) / 4)


@stage("grid densities", grid_work)
def grid_densities(
    pool: ThreadPool,
    quadrature: Quadrature,
    matrices: np.ndarray,
    components: int,
    precision: Precision,
) -> np.ndarray:
    rho = np.zeros((len(matrices), components, len(quadrature.weights)))
    quadrature._run(pool, _DENSITY, (len(matrices), 1, components), matrices, rho, precision)
    return rho


@stage("grid matrices", grid_work)
def grid_matrices(
    pool: ThreadPool, quadrature: Quadrature, potentials: np.ndarray, precision: Precision
) -> np.ndarray:
    shape = len(potentials), 1, potentials.shape[1]
    return quadrature._run(pool, _MATRIX, shape, np.zeros((0, 0, 0)), potentials, precision)


@stage("grid response", grid_work)
def grid_responses(
    pool: ThreadPool,
    quadrature: Quadrature,
    matrices: np.ndarray,
    blocked_kernel: np.ndarray,
    spins: int,
    precision: Precision,
) -> np.ndarray:
    shape = len(matrices), spins, blocked_kernel.shape[1] // spins
    return quadrature._run(pool, _RESPONSE, shape, matrices, blocked_kernel, precision)
