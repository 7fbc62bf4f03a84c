"""All that a Hessian takes at a fixed density: its own terms, and the Fock matrix's derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.gradients.block import Operator
from lsfock_gpu.hessians.electrostatics import Electrostatics
from lsfock_gpu.hessians.exchange import exchange_hessian
from lsfock_gpu.hessians.exchange_matrices import add_exchange_matrices
from lsfock_gpu.hessians.functional import Grid, add_functional
from lsfock_gpu.hessians.movable import Movable, by_sum_rule, movable
from lsfock_gpu.hessians.one_electron import add_one_electron_matrices, one_electron_hessian
from lsfock_gpu.hessians.orbitals import Orbitals
from lsfock_gpu.integrals.nuclei import nuclei_of
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.team import Member, Team
from lsfock_gpu.xc.functional import Functional

# Of a block's share of the energy, of its term in K, and of a term of two clouds in J.
_ENERGY_CUTOFF, _EXCHANGE_CUTOFF, _COULOMB_CUTOFF = 2e-9, 1e-7, 2e-9
_PAIR_CUTOFF = 1e-10
BATCH_BYTES = 600 << 20  # of the derivative matrices that one pass fills


class Terms(NamedTuple):
    """Of the energy, beyond the core Hamiltonian and J."""

    exchange: list[Operator]
    functional: Functional | None
    grid: Grid | None
    # A solvent's: derivative matrices [atom, axis, N, N] of some atoms.
    environment: Callable[[range], np.ndarray] | None
    looser: float = 1.0  # than the usual cutoffs


class Skeleton(NamedTuple):
    hessian: np.ndarray  # [atom, axis, atom, axis]
    fock: list[np.ndarray]  # for each spin, [(atom, axis), orbital, filled orbital]


def atoms_in_a_batch(mol: gto.Mole, spins: int) -> int:
    batches = -(-24 * mol.natm * spins * mol.nao**2 // BATCH_BYTES)
    return int(-(-mol.natm // batches))


def _electrostatics(
    member: Member, pairs: Movable, dm: np.ndarray, cutoff: float
) -> Electrostatics:
    return Electrostatics(member, pairs, dm, nuclei_of(pairs.source.mol), cutoff)


def _second_derivatives(
    member: Member,
    pairs: Movable,
    charges: Electrostatics,
    dms: np.ndarray,
    exchange: list[Operator],
    looser: float,
) -> list[np.ndarray]:
    return [
        charges.own_pairs()
        + exchange_hessian(member, pairs, dms, exchange, _ENERGY_CUTOFF * looser)
    ]


def _of_integrals(
    member: Member,
    pairs: Movable,
    charges: Electrostatics,
    dms: np.ndarray,
    exchange: list[Operator],
    looser: float,
    atoms: range,
) -> list[np.ndarray]:
    hessian, halves = charges.derivatives(atoms)
    if member.rank == 0:
        add_one_electron_matrices(pairs.source.mol, atoms, halves)
    halves = halves[:, :, None] if len(dms) == 1 else halves[:, :, None].repeat(2, 2)
    if exchange:
        add_exchange_matrices(
            member, pairs, dms, exchange, _EXCHANGE_CUTOFF * looser, atoms, halves
        )
    return [hessian, halves]


def _of_functional(
    member: Member, mol: gto.Mole, grid: Grid, functional: Functional, dms: np.ndarray, atoms: range
) -> list[np.ndarray]:
    halves = np.zeros((len(atoms), 3, *dms.shape))
    return [add_functional(member, mol, grid, functional, dms, atoms, halves), halves]


def _in_orbitals(team: Team, halves: np.ndarray, spin: Orbitals) -> np.ndarray:
    orbitals = spin.all.T
    found = team.pool.map(lambda half: orbitals @ ((half + half.T) @ spin.filled), halves)
    return np.array(found)


def skeleton(
    team: Team,
    grid_team: Team,
    mol: gto.Mole,
    spins: list[Orbitals],
    terms: Terms,
    reporter: Reporter,
) -> Skeleton:
    """For rank 0, within `lead`. The repulsion of the nuclei is left out."""
    dms, task = np.array([spin.density for spin in spins]), "Derivative integrals"
    reporter.progress(task, 0)
    # Orbitals that lean on nearly dependent functions have large elements in D.
    cutoff = _PAIR_CUTOFF / max(np.abs(dms.sum(0)).max() / 4, 1) ** 2
    pairs = team.keep(movable, Source.arrange(mol, cutoff, cutoff, team.pool))
    charges = team.keep(_electrostatics, pairs, dms.sum(0), _COULOMB_CUTOFF * terms.looser**0.5)
    (hessian,) = team.add_up(_second_derivatives, pairs, charges, dms, terms.exchange, terms.looser)
    weighted = sum(x.occupancy * (x.filled * x.filled_energies) @ x.filled.T for x in spins)
    hessian += one_electron_hessian(mol, dms.sum(0), np.asarray(weighted))
    of_grid, step = np.zeros_like(hessian), atoms_in_a_batch(mol, len(spins))
    fock = [np.empty((3 * mol.natm, *(x.all.shape[1], x.filled.shape[1]))) for x in spins]
    for first in range(0, mol.natm, step):
        atoms = range(first, min(first + step, mol.natm))
        reporter.progress(task, 0.25 + 0.75 * first / mol.natm)
        columns, halves = team.add_up(
            _of_integrals, pairs, charges, dms, terms.exchange, terms.looser, atoms
        )
        hessian += columns
        if terms.functional:
            reporter.progress(task, 0.25 + 0.75 * (first + len(atoms) / 2) / mol.natm)
            given = mol, terms.grid, terms.functional, dms, atoms
            of_grid, more = grid_team.add_up(_of_functional, *given)
            halves += more
            del more
        if terms.environment:
            halves += terms.environment(atoms)[:, :, None] / 2
        for n, spin in enumerate(spins):
            own = halves.reshape(-1, *dms.shape)[:, n]
            fock[n][3 * first : 3 * atoms.stop] = _in_orbitals(team, own, spin)
    reporter.progress(task, 1)
    return Skeleton(by_sum_rule(hessian) + of_grid, fock)
