"""A cheap model of J, from a density fitted in an auxiliary basis. Anchors make it exact.

A solid harmonic times a Gaussian is that harmonic of the derivatives by its centre, over
(2 alpha)^l. So an auxiliary primitive is a cloud like any other, and nothing is stored.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from pyscf import gto

from lsfock_gpu.coulomb.hermite_form import Charges, Layout, add_matrices, batch_sizes, charges_of
from lsfock_gpu.coulomb.lanes import ChargedBatch, Cloud, Wanted, new_room
from lsfock_gpu.integrals.hermite import ENGINE_MOMENTUM, hermite_count, self_repulsion
from lsfock_gpu.integrals.primitive_coulomb import COUNTS, PRIMITIVE_FIELDS, STRENGTH
from lsfock_gpu.integrals.sites import contraction_coefficients, starts_of
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.offload import stage
from lsfock_gpu.runtime.team import Member
from lsfock_gpu.simd.control import span, when
from lsfock_gpu.simd.jit import kernel
from lsfock_gpu.simd.private import Copies
from lsfock_gpu.simd.sharing import taken
from lsfock_gpu.simd.values import Traced

_LAST_WITH_CORE = 36  # the universal set fits only the valence of heavier elements
_SHIFT = 1e-8  # of the metric's diagonal, which keeps noise out of its weakest directions
_RUN = 64  # clouds that are summed in single precision


class Clouds(NamedTuple):
    number: int
    records: np.ndarray  # as primitives'
    order: np.ndarray
    first: np.ndarray  # of each one's Hermite Gaussians


def _even_tempered(mol: gto.Mole, atom: int) -> list:
    shells = mol.atom_shell_ids(atom)
    exponents = np.concatenate([mol.bas_exp(shell) for shell in shells])
    steps = 2 * exponents.min() * 2.5 ** np.arange(40)
    most = exponents.max(), 300, 300, 30, 30
    return [[l, [x, 1.0]] for l, top in enumerate(most) for x in steps[steps <= 2 * top]]


def auxiliary_molecule(mol: gto.Mole) -> gto.Mole:
    """Weigend's universal Coulomb-fitting set, or an even-tempered one where that lacks a core."""
    labels: list[tuple[str, np.ndarray]] = []
    basis: dict[str, str | list] = {}
    for atom in np.unique(mol._bas[:, gto.ATOM_OF]).tolist():
        element = mol.atom_symbol(atom).upper().removeprefix("GHOST-").removeprefix("X-")
        number, label = gto.charge(element), f"X{len(labels)}"
        if 0 < number <= _LAST_WITH_CORE:
            label = gto.elements.ELEMENTS[number]
            basis[label] = "def2-universal-jfit"
        else:
            basis[label] = _even_tempered(mol, atom)
        labels.append((label, mol.atom_coord(atom)))
    return gto.M(atom=labels, basis=basis, unit="bohr", spin=None, verbose=0)


class Auxiliary:
    """The clouds of an auxiliary basis, and the fit in it.

    A `reaction` [function, function] is added to their repulsion, once the density is fitted.
    """

    def __init__(self, mol: gto.Mole, reaction: np.ndarray | None = None) -> None:
        metric = mol.intor("int2c2e", hermi=1)
        scale = metric.diagonal() ** -0.5
        metric *= scale[:, None] * scale
        metric[np.diag_indices_from(metric)] += _SHIFT
        self._factor = scipy.linalg.cho_factor(metric.T, overwrite_a=True, check_finite=False)
        self._image = None  # from the fit to the charge whose potential is the reaction's
        if reaction is not None:
            self._image = scipy.linalg.cho_solve(self._factor, reaction * scale[:, None] * scale)
        records, orders, blocks, starts = [], [], [], mol.ao_loc
        for shell in range(mol.nbas):
            l, alpha = int(mol.bas_angular(shell)), mol.bas_exp(shell)
            assert l <= ENGINE_MOMENTUM
            (weights,) = contraction_coefficients(mol, shell).T * scale[starts[shell]]
            weights = weights / (2 * alpha) ** l / alpha**1.5
            harmonics = np.zeros((hermite_count(l), 2 * l + 1))
            harmonics[hermite_count(l - 1) :] = gto.cart2sph(l)
            own = harmonics[:, 0] @ self_repulsion(l) @ harmonics[:, 0] * 2 * np.pi**2.5
            record = np.zeros((len(alpha), PRIMITIVE_FIELDS))
            record[:, 0], record[:, 1:4] = 1 / alpha, mol.bas_coord(shell)
            record[:, STRENGTH] = np.abs(weights) * np.sqrt(own * alpha**l * np.sqrt(alpha / 2))
            blocks.append(np.kron(weights[:, None], harmonics))
            records.append(record)
            orders += [l] * len(alpha)
        order = np.array(orders)
        self.clouds = Clouds(len(order), np.vstack(records), order, starts_of(COUNTS[order]))
        self._expansion = scipy.sparse.block_diag(blocks, "csr")  # [hermite, function]
        self._shell = np.repeat(np.arange(mol.nbas), [len(x) for x in records])
        self._starts = starts[:-1]

    def fit(self, potentials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The charges of the density that has these potentials, and each cloud's norm."""
        fitted = scipy.linalg.cho_solve(self._factor, potentials @ self._expansion, False, False)
        if self._image is not None:
            fitted += self._image @ fitted
        sizes = np.sqrt(np.add.reduceat(fitted**2, self._starts))
        return self._expansion @ fitted, sizes[self._shell] * self.clouds.records[:, STRENGTH]


class _Job(NamedTuple):
    wanted: Wanted
    clouds: Clouds
    batches: np.ndarray
    norms: np.ndarray
    of_clouds: np.ndarray | Copies  # their charges, or one thread's sums of their potentials
    of_pairs: np.ndarray  # potentials


def _meet_clouds(
    tables: Traced, work: Traced, tasks: Traced, job: Traced, room: Traced, inward: bool
) -> None:
    clouds = job.clouds
    for task in taken(tasks):
        own = ChargedBatch(tables, work, job.batches[task], job.wanted, room)
        for q in span(clouds.number):
            record, numbers = clouds.records + PRIMITIVE_FIELDS * q, job.of_clouds + clouds.first[q]
            ways = (numbers, None) if inward else (None, numbers)
            own.add_cloud(Cloud(record, clouds.order[q], job.norms[q], *ways), 1.0)
            if inward:
                with when((q % _RUN == _RUN - 1) | (q + 1 == clouds.number)):
                    own.widen()
        if inward:
            own.flush(job.of_pairs)


@kernel
def _to_clouds(tables: Traced, work: Traced, tasks: Traced, job: Traced, room: Traced) -> None:
    """Add the pairs' charges' potential at each cloud's Hermite Gaussians, in hartree."""
    _meet_clouds(tables, work, tasks, job, room, False)


@kernel
def _to_pairs(tables: Traced, work: Traced, tasks: Traced, job: Traced, room: Traced) -> None:
    """Add the clouds' potential at each primitive pair's Hermite Gaussians, in hartree."""
    _meet_clouds(tables, work, tasks, job, room, True)


def _work(_: Member, source: Source, clouds: Clouds, *__: object) -> float:
    return source.hermites * (clouds.first[-1] + 10 * clouds.number)


@stage("potentials at clouds", _work)
def potentials_at_clouds(
    member: Member, source: Source, clouds: Clouds, dm: np.ndarray, cutoff: float
) -> np.ndarray:
    """This rank's part, of a symmetric density."""
    charges = charges_of(source, dm[None], member.pool)
    ours, nothing = np.arange(member.rank, source.batches, member.size), np.zeros(clouds.number)

    sums, room = np.zeros((member.pool.size, clouds.first[-1])), new_room(source, charges.layout)
    wanted = Wanted(charges, charges.layout, cutoff, 0.0)
    job = _Job(wanted, clouds, ours, nothing, Copies.of(sums), nothing)
    member.pool.launch(
        batch_sizes(source)[ours],
        lambda tasks: _to_clouds(source.tables, source.work, tasks, job, room),
    )
    return sums.sum(0)


@stage("matrix of clouds", _work)
def matrix_of_clouds(
    member: Member,
    source: Source,
    clouds: Clouds,
    fitted: tuple[np.ndarray, np.ndarray],
    cutoff: float,
) -> np.ndarray:
    """This rank's part of the half of J, from `Auxiliary.fit`."""
    layout, ours = Layout.of(source, 1), np.arange(member.rank, source.batches, member.size)
    empty = Charges.zeros(source, layout)
    job = _Job(
        Wanted(empty, layout, cutoff, 0.0), clouds, ours, *fitted[::-1], np.zeros(layout.size)
    )
    member.pool.launch(
        batch_sizes(source)[ours],
        lambda tasks: _to_pairs(source.tables, source.work, tasks, job, new_room(source, layout)),
    )
    half = np.zeros((1, *(len(source.sites.functions),) * 2))
    add_matrices(source, job.of_pairs, member.pool, half)
    return half
