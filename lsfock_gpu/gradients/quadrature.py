"""The gradient of an energy on a fixed grid, from moving the basis functions.

With u = v[0] f + v[1:4] . grad f, function i adds to its atom, for each axis x, -2 times the sum
over points of  f_x (D u) + (v[1:4] . grad f_x) (D f) + v[4] / 2 grad f_x . (D grad f).
"""

from typing import Any, NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.runtime.team import Member
from lsfock_gpu.runtime.threads import Tasks
from lsfock_gpu.simd.control import Cell, continue_if, span, when
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.sharing import taken
from lsfock_gpu.simd.values import Pointer, Traced, select, splat
from lsfock_gpu.xc.basis_values import BLOCK, DERIVATIVES, strip_lanes
from lsfock_gpu.xc.functional import Functional
from lsfock_gpu.xc.integrator import Integrator
from lsfock_gpu.xc.products import GROUP, BlockFunctions, new_buffers
from lsfock_gpu.xc.quadrature import Precision, Quadrature

PRECISION = Precision(np.float64, 1e-10)
_SECOND = np.array(
    [[DERIVATIVES.index((min(a, b), max(a, b))) for b in range(3)] for a in range(3)]
)


class _Given(NamedTuple):
    dms: np.ndarray  # [spin, N, N]
    size: int
    potentials: np.ndarray  # [spin, component, point]
    spins: int
    components: int
    cutoff: float


@kernel
def _add_blocks(
    grid: Traced, given: Traced, tasks: Traced, buffers: Traced, sums: Traced, gradient: Traced
) -> None:
    """gradient[function, axis], before the factor of -2."""
    dms, size, potentials = given.dms, given.size, given.potentials
    spins, components, cutoff = given.spins, given.components, given.cutoff
    points, second = grid.blocks.number * BLOCK, Pointer.constant(_SECOND)
    v = Pointer.local(np.float64, 5 * BLOCK)
    for block in taken(tasks):
        functions = BlockFunctions(
            grid, block, cutoff, 1 + (components > 1).to(np.int64), (1, 2), buffers
        )
        continue_if(functions.count == 0)
        lanes = functions.lanes
        for spin in span(spins):
            for component in span(components):
                own = potentials + ((spin * components + component) * points + block * BLOCK)
                for n in span(0, BLOCK, lanes):
                    v.store(component * BLOCK + n, own.load(n, lanes))
            groups = functions.pack(dms + spin * size * size, size, cutoff)
            functions.weigh(v, components, 1.0)
            # D multiplies u, then f, then for tau each slope of f times v[4] / 2.
            for term in span(select(components == 1, 1, select(components == 4, 2, 5))):
                source = functions.values(0).or_else(
                    term == 1, functions.weighted(select(term == 0, 0, term - 1))
                )
                for n in span(0, BLOCK, lanes):
                    for row, products in functions.times_matrix(groups, source + n):
                        held = Pointer.local(np.float64, GROUP * lanes)
                        for k, product in enumerate(products):
                            held.store(k * lanes, product)
                        for k in span(GROUP):
                            own, product = (
                                functions.values(0, row + k) + n,
                                held.load(k * lanes, lanes),
                            )
                            for axis in span(3):
                                factor = _factor(
                                    own,
                                    functions.plane,
                                    v + n,
                                    second + 3 * axis,
                                    term,
                                    axis,
                                    lanes,
                                )
                                sums.accumulate((3 * (row + k) + axis) * lanes, factor * product)
        for function in span(functions.padded):
            for axis in span(3):
                own = sums + (3 * function + axis) * lanes
                gradient[3 * buffers.function[function] + axis] += own.load(0, lanes).total()
                own.store(0, splat(0, np.float64, lanes))


def _factor(
    values: Pointer,
    plane: Traced,
    v: Pointer,
    second: Pointer,
    term: Traced,
    axis: Traced,
    lanes: int,
) -> Traced:
    derivative = select(term == 0, 1 + axis, second[select(term < 2, 0, term - 2)])
    factor = Cell(values.load(derivative * plane, lanes))
    with when(term == 1):
        terms = [
            values.load(second[c] * plane, lanes) * v.load((1 + c) * BLOCK, lanes) for c in range(3)
        ]
        factor.value = terms[0] + terms[1] + terms[2]
    return factor.value


def potential_gradient(
    member: Member, quadrature: Quadrature, dms: np.ndarray, potentials: np.ndarray
) -> np.ndarray:
    """[function, axis], of this rank's points."""
    size, cutoff = quadrature.functions, PRECISION.cutoff / max(np.abs(dms).max(), 1e-100)
    given = _Given(
        np.ascontiguousarray(dms),
        size,
        potentials,
        len(dms),
        potentials.shape[1],
        float(cutoff),
    )

    def work(tasks: Tasks) -> np.ndarray:
        buffers, gradient = (
            new_buffers(quadrature.most_functions, 10, np.float64),
            np.zeros((size, 3)),
        )
        sums = np.zeros(len(buffers.function) * 3 * strip_lanes(np.float64))
        _add_blocks(quadrature.grid, given, tasks, buffers, sums, gradient)
        return gradient

    return -2 * np.sum(member.pool.drain(quadrature.block_functions, work), axis=0)


def _of_functional(
    member: Member, quadrature: Quadrature, functional: Functional, dms: np.ndarray
) -> list[np.ndarray]:
    rho = quadrature.densities(member.pool, dms, functional.components, PRECISION)
    _, potentials = functional.potential(member.pool, rho, quadrature.weights)
    return [potential_gradient(member, quadrature, dms, potentials)]


def _of_potential(
    member: Member, quadrature: Quadrature, dms: np.ndarray, potentials: np.ndarray
) -> list[np.ndarray]:
    return [potential_gradient(member, quadrature, dms, quadrature.on_own_points(potentials))]


def functional_gradient(
    integrator: Integrator, mol: gto.Mole, grids: Any, functional: Functional, dms: np.ndarray
) -> np.ndarray:
    """[function, axis], of densities [spin, N, N]. For rank 0, within `lead`."""
    team = integrator.team_for(functional)
    return team.add_up(_of_functional, integrator.quadrature(mol, grids, team), functional, dms)[0]


def vv10_gradient(
    integrator: Integrator, mol: gto.Mole, grids: Any, terms: Any, dm: np.ndarray
) -> np.ndarray:
    """Likewise, of the total density."""
    potential = integrator.non_local_potential(mol, grids, terms, dm[None], PRECISION)[2]
    quadrature = integrator.quadrature(mol, grids)
    return integrator.team.add_up(_of_potential, quadrature, dm[None], potential)[0]
