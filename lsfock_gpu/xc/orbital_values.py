"""An orbital's values on a quadrature's points."""

from typing import NamedTuple

import numpy as np

from lsfock_gpu.runtime.threads import Tasks, ThreadPool
from lsfock_gpu.simd.control import span
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.sharing import taken
from lsfock_gpu.simd.values import Traced
from lsfock_gpu.xc.basis_values import BLOCK
from lsfock_gpu.xc.products import BlockFunctions, new_buffers
from lsfock_gpu.xc.quadrature import Quadrature


class _Job(NamedTuple):
    coefficients: np.ndarray
    values: np.ndarray


@kernel
def _add_blocks(grid: Traced, job: Traced, tasks: Traced, buffers: Traced) -> None:
    """values[point] += sum over the functions of coefficient times value, in bohr^-3/2."""
    for block in taken(tasks):
        functions = BlockFunctions(grid, block, 0.0, 0 * block, (0,), buffers)
        for n in span(functions.count):
            coefficient = job.coefficients[buffers.function[n]]
            for point in span(0, BLOCK, functions.lanes):
                values = functions.values(0, n).load(point, functions.lanes)
                job.values.accumulate(block * BLOCK + point, values * coefficient)


def orbital_values(
    quadrature: Quadrature, coefficients: np.ndarray, pool: ThreadPool
) -> np.ndarray:
    """In the order in which the points were given."""
    job = _Job(np.array(coefficients, float), np.zeros(len(quadrature.weights)))

    def work(tasks: Tasks) -> None:
        _add_blocks(
            quadrature.grid, job, tasks, new_buffers(quadrature.most_functions, 1, np.float64)
        )

    pool.launch(quadrature.block_functions, work)
    return quadrature.on_whole_grid(job.values)
