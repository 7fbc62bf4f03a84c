"""The DFT quadrature on the card. Basis values are made for as many blocks at once as fit."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from lsfock_gpu.densities.parts import plus_transpose
from lsfock_gpu.gradients.quadrature import PRECISION
from lsfock_gpu.integrals.hermite import hermite_count
from lsfock_gpu.integrals.sites import ranges, starts_of
from lsfock_gpu.offload.engine import REALS
from lsfock_gpu.offload.programs import Program, records
from lsfock_gpu.runtime.threads import ThreadPool
from lsfock_gpu.xc.basis_values import BLOCK
from lsfock_gpu.xc.quadrature import Precision, Quadrature

if TYPE_CHECKING:
    from lsfock_gpu.gpu.work import Work

_VALUES_BYTES = 1 << 30
_TILE_ROWS, _SIDE, _STEP = 16, 64, 16  # as in the kernels
_FORCES = Program("grid_forces.cu", "grid_forces")


def _evaluation(real: str, order: int, cartesian: bool) -> Program:
    return Program("basis_values.cu", "basis_values", real, shells=(order, cartesian))


def quadrature_programs(cartesian: bool) -> list[Program]:
    values = [_evaluation(real, order, cartesian) for real in REALS for order in (0, 1)]
    return [*values, *(Program("quadrature.cu", "densities", real) for real in REALS)]


def force_programs(cartesian: bool) -> list[Program]:
    return [_FORCES, *(_evaluation("double", order, cartesian) for order in (1, 2))]


class _CardGrid:
    def __init__(self, work: "Work", quadrature: Quadrature) -> None:
        shells, blocks, lists = quadrature.grid
        sizes, self.firsts = (
            np.diff(shells.first_function)[lists.shell],
            starts_of(quadrature.block_functions),
        )
        self.record = {
            "first_function": work.upload(self.firsts, np.int32),
            "function": work.upload(ranges(shells.first_function[lists.shell], sizes), np.int32),
            "peak": work.upload(np.repeat(lists.peak, sizes), np.float32),
            "blocks": blocks.number,
            "size": quadrature.functions,
        }
        places = dict(zip("xyz", shells.centre.T, strict=True))
        ends = {
            "first_primitive": shells.first_primitive[:-1],
            "end_primitive": shells.first_primitive[1:],
        }
        rows = starts_of(sizes)[:-1] - np.repeat(self.firsts[:-1], np.diff(lists.first))
        common = {
            "shells": work.upload(
                records("basis_values.cu", "Shell", momentum=shells.momentum, **places, **ends)
            ),
            "first_listed": work.upload(lists.first, np.int32),
            "listed_shell": work.upload(lists.shell, np.int32),
            "listed_row": work.upload(rows, np.int32),
            "middles": work.upload(blocks.middle),
        }
        numbers = {
            "exponents": shells.exponent,
            "coefficients": shells.coefficient,
            "points": blocks.points - blocks.middle.T[:, :, None],
        }
        self.evaluation = {
            real: common | {name: work.upload(x, dtype) for name, x in numbers.items()}
            for real, dtype in zip(REALS, (np.float32, np.float64), strict=True)
        }


class _Sweep:
    """One pass over a grid in one precision. `cutoffs` is for all blocks, or for each."""

    def __init__(
        self, work: "Work", quadrature: Quadrature, dtype: Any, components: int, cutoffs: Any
    ) -> None:
        self._work, self._quadrature, self._components = work, quadrature, components
        self._grid = work.card.kept(quadrature, _CardGrid, lambda: _CardGrid(work, quadrature))
        self._real, self._bytes = REALS[dtype == np.float64], np.dtype(dtype).itemsize
        self._cutoffs = np.broadcast_to(np.minimum(cutoffs, 1e30), quadrature.block_functions.shape)

    def chunks(self, order: int, point_bytes: int = 0) -> Iterator[tuple[dict[str, Any], range]]:
        """The `Grid` record of each run of blocks, whose values up to this order are then made.

        The caller may take `point_bytes` for each point, until its next step.
        """
        work, grid, blocks = self._work, self._grid, np.arange(len(self._cutoffs) + 1)
        each = hermite_count(order) * BLOCK * self._bytes
        ends = grid.firsts * each + blocks * BLOCK * point_bytes
        room, first = max(work.room(_VALUES_BYTES), np.diff(ends).max(initial=0)), 0
        record = grid.record | {
            "cutoffs": work.upload(self._cutoffs, np.float32),
            "values": work.empty(min(room, grid.firsts[-1] * each)),
            "derivatives": hermite_count(order),
        }
        program = _evaluation(self._real, order, bool(self._quadrature.grid.shells.cartesian))
        while first < len(self._cutoffs):
            run = range(first, int(np.searchsorted(ends, ends[first] + room, "right")) - 1)
            own, slices = record | {"first_block": first}, self._slices(run)
            job = grid.evaluation[self._real] | {"grid": own}
            work.launch(program, (len(run), slices), BLOCK, job)
            with work.scope():
                yield own, run
            first = run.stop

    def _slices(self, run: range) -> int:
        """Into which each block's work is cut, so that there is enough for the card."""
        return -(-self._work.card.warps * 32 // (BLOCK * len(run)))

    def _listed(self, run: range) -> int:
        return int(self._quadrature.block_functions[run.start : run.stop].max())

    def by_rows(self, program: Program, run: range, sets: int, job: dict[str, Any]) -> None:
        grid = len(run), -(-self._listed(run) // _TILE_ROWS), sets
        job = job | {"components": self._components}
        self._work.launch(program, grid, BLOCK, job, BLOCK * _TILE_ROWS * self._bytes)

    def add_densities(self, run: range, sets: int, job: dict[str, Any]) -> None:
        program = Program("quadrature.cu", "densities", self._real)
        self.by_rows(program, run, sets, job | {"halves": None})

    def add_halves(self, run: range, sets: int, job: dict[str, Any]) -> None:
        program, shared = (
            Program("quadrature.cu", "matrices", self._real),
            2 * _STEP * (_SIDE + 1) * self._bytes,
        )
        grid = len(run), min((-(-self._listed(run) // _SIDE)) ** 2, 4 * self._slices(run)), sets
        job = job | {"matrices": None, "components": self._components}
        self._work.launch(program, grid, BLOCK, job, shared)


def _from(buffer: Any, run: range) -> int:
    """The address of a run's first point, among doubles."""
    return buffer.address + 8 * BLOCK * run.start


def _cutoff(precision: Precision, matrices: np.ndarray) -> float:
    return precision.cutoff / max(matrices.max(), -matrices.min(), 1e-200)


def densities(
    work: "Work",
    _: ThreadPool,
    quadrature: Quadrature,
    matrices: np.ndarray,
    components: int,
    precision: Precision,
) -> np.ndarray:
    sweep = _Sweep(work, quadrature, precision.dtype, components, _cutoff(precision, matrices))
    shape = len(matrices), components, len(quadrature.weights)
    rho = work.zeros(int(np.prod(shape)), np.float64)
    job = {"matrices": work.upload(matrices, precision.dtype), "points": shape[2]}
    for grid, run in sweep.chunks(int(components > 1)):
        sweep.add_densities(run, len(matrices), job | {"grid": grid, "on_grid": _from(rho, run)})
    return work.download(rho, shape)


def matrices(
    work: "Work",
    pool: ThreadPool,
    quadrature: Quadrature,
    potentials: np.ndarray,
    precision: Precision,
) -> np.ndarray:
    (sets, components, points), size = potentials.shape, quadrature.functions
    sums = np.abs(potentials).reshape(sets, components, -1, BLOCK).sum((1, 3)).max(0)
    volumes = np.abs(quadrature.weights).reshape(-1, BLOCK).sum(1)
    cutoffs = precision.cutoff * volumes / np.maximum(sums, 1e-200)
    sweep, given = (
        _Sweep(work, quadrature, precision.dtype, components, cutoffs),
        work.upload(potentials, np.float64),
    )
    job = {"halves": (halves := work.zeros(sets * size**2, np.float64)), "points": points}
    for grid, run in sweep.chunks(int(components > 1)):
        sweep.add_halves(run, sets, job | {"grid": grid, "on_grid": _from(given, run)})
    return plus_transpose(work.download(halves, (sets, size, size)), 1.0, pool)


def responses(
    work: "Work",
    pool: ThreadPool,
    quadrature: Quadrature,
    changes: np.ndarray,
    blocked_kernel: np.ndarray,
    spins: int,
    precision: Precision,
) -> np.ndarray:
    """The changes in the density and in the potential never leave the card."""
    sets, rows = len(changes), blocked_kernel.shape[1]
    sweep = _Sweep(work, quadrature, precision.dtype, rows // spins, _cutoff(precision, changes))
    given, kernel = work.upload(changes, precision.dtype), work.upload(blocked_kernel)
    halves, each = work.zeros(changes.size, np.float64), 8 * sets * rows // spins
    for grid, run in sweep.chunks(int(rows > spins), 2 * each):
        points = BLOCK * len(run)
        rho, potentials = work.zeros(each * points), work.empty(each * points)
        job = {"grid": grid, "points": points}
        sweep.add_densities(run, sets, job | {"matrices": given, "on_grid": rho})
        coupling = {
            "kernel": kernel.address + blocked_kernel[: run.start].nbytes,
            "rho": rho,
            "potentials": potentials,
            "rows": rows,
            "points": points,
        }
        work.launch(
            Program("quadrature.cu", "couple"), (len(run), 1, sets // spins), BLOCK, coupling
        )
        sweep.add_halves(run, sets, job | {"halves": halves, "on_grid": potentials})
    return plus_transpose(work.download(halves, changes.shape), 1.0, pool)


def basis_forces(
    work: "Work", _: ThreadPool, quadrature: Quadrature, dms: np.ndarray, potentials: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    (spins, components, points), size = potentials.shape, quadrature.functions
    sweep = _Sweep(work, quadrature, PRECISION.dtype, components, _cutoff(PRECISION, dms))
    given, at_points = work.upload(potentials, np.float64), work.zeros(3 * points, np.float64)
    job = {
        "matrices": work.upload(dms, np.float64),
        "of_functions": (of_functions := work.zeros(3 * size, np.float64)),
        "points": points,
    }
    for grid, run in sweep.chunks(1 + (components > 1)):
        own = {"grid": grid, "potentials": _from(given, run), "at_points": _from(at_points, run)}
        sweep.by_rows(_FORCES, run, spins, job | own)
    return work.download(of_functions, (size, 3)), work.download(at_points, (3, points))
