"""The electrons' attraction to the nuclei, for molecules where libcint's takes minutes."""

from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.coulomb.hermite_form import add_matrices
from lsfock_gpu.coulomb.mesh.ewald import mesh_pays, potentials_of_nuclei
from lsfock_gpu.densities.parts import plus_transpose
from lsfock_gpu.integrals.hermite import MAX_ORDER, hermite_count
from lsfock_gpu.integrals.nuclei import NUCLEUS_FIELDS, nuclei_of
from lsfock_gpu.integrals.primitive_coulomb import COUNTS, hermite_coulomb, lane_primitives
from lsfock_gpu.integrals.sites import starts_of
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.integrals.sweep import Sweep
from lsfock_gpu.runtime.threads import Tasks, ThreadPool
from lsfock_gpu.simd.control import Cell, continue_if, span
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.private import Private, private_zeros
from lsfock_gpu.simd.sharing import taken
from lsfock_gpu.simd.values import WIDTH, Pointer, Traced, splat

_CUTOFF = 1e-13


class _Buffers(NamedTuple):
    coulomb: Private  # [hermite, lane]
    potential: Private
    values: Private  # [function pair, lane]


class _Matrix(NamedTuple):
    elements: np.ndarray
    size: int
    site_first: np.ndarray
    functions: np.ndarray  # PySCF's index of each function, site by site


@kernel
def _fill_batches(
    tables: Traced, work: Traced, tasks: Traced, nuclei: Traced, buffers: Traced, out: Traced
) -> None:
    """out[N, N] = -sum over the nuclei of Z (a|1/r|b), in hartree."""
    for batch in taken(tasks):
        _fill_batch(tables, work, batch, nuclei, buffers, out)


def _fill_batch(
    tables: Traced, work: Traced, batch: Traced, nuclei: Traced, buffers: Traced, out: Traced
) -> None:
    r, potential, values = buffers.coulomb, buffers.potential, buffers.values
    matrix, size, site_first, functions = out.elements, out.size, out.site_first, out.functions
    sweep = Sweep(tables, work, batch, 0.0)
    sweep.load_coefficients(1.0)
    bra, hermites = sweep.bra, Pointer.constant(COUNTS)[sweep.bra.order]
    for ab in span(bra.functions):
        values.set_row(ab, 0)
    for p in span(work.bra.depth[0]):
        for h in span(hermites):
            potential.set_row(h, 0)
        for n in span(nuclei.number):
            own, nucleus = lane_primitives(work, p), nuclei.records + NUCLEUS_FIELDS * n
            hermite_coulomb(work.double, bra.order, own, nucleus, tables.omega, r)
            for h in span(hermites):
                potential.accumulate(WIDTH * h, r.row(h) * nuclei.values[n])
        for ab in span(bra.functions):
            total = Cell(splat(0, np.float64))
            for e in span(bra.term_starts[ab], bra.term_starts[ab + 1]):
                value = work.double.bra_values.row(p * bra.terms + e - bra.first_term)
                total.value += value * potential.row(tables.term_hermite[e])
            values.accumulate(WIDTH * ab, total.value)
    sweep.add_up_copies(values, bra.functions)
    for lane in span(sweep.end - sweep.first):
        a, b = tables.a[sweep.first + lane], tables.b[sweep.first + lane]
        for row in span(tables.site_size[a]):
            for column in span(tables.site_size[b]):
                continue_if((a == b) & (column > row))
                i, j = functions[site_first[a] + row], functions[site_first[b] + column]
                value = values[WIDTH * (row * tables.site_size[b] + column) + lane]
                matrix[i * size + j] = matrix[j * size + i] = value


def nuclear_attraction(mol: gto.Mole, pool: ThreadPool) -> np.ndarray:
    source, size = Source.arrange(mol, _CUTOFF, _CUTOFF, pool), int(mol.nao_nr())
    if mesh_pays(source):
        half = np.zeros((1, size, size))
        add_matrices(source, potentials_of_nuclei(pool, source, _CUTOFF), pool, half)
        return plus_transpose(half, 2.0, pool)[0]
    out = _Matrix(
        np.zeros((size, size)), size, starts_of(source.sites.size), source.sites.functions
    )
    nuclei, rows = nuclei_of(mol), max(hermite_count(MAX_ORDER), source.most_functions)

    def work(tasks: Tasks) -> None:
        buffers = _Buffers(*(private_zeros(WIDTH * rows) for _ in range(3)))
        _fill_batches(source.tables, source.work, tasks, nuclei, buffers, out)

    pool.launch(np.maximum.reduceat(source.pairs.depth, source.arrangement.batch_starts[:-1]), work)
    return out.elements


def core_hamiltonian(mol: gto.Mole, pool: ThreadPool) -> np.ndarray:
    core = nuclear_attraction(mol, pool)
    core += mol.intor_symmetric("int1e_kin")
    return core + mol.intor_symmetric("ECPscalar") if mol.has_ecp() else core
