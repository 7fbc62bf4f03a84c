"""All that a Hessian takes at a fixed density: its own terms, and the Fock matrix's derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.coulomb.at_points import UNIT_CHARGE, Points
from lsfock_gpu.gradients.block import Operator
from lsfock_gpu.hessians.electrostatics import Electrostatics
from lsfock_gpu.hessians.exchange import exchange_hessian
from lsfock_gpu.hessians.exchange_matrices import add_exchange_matrices
from lsfock_gpu.hessians.functional import Grid, add_functional
from lsfock_gpu.hessians.movable import Movable, by_sum_rule, movable
from lsfock_gpu.hessians.one_electron import add_one_electron_matrices, one_electron_hessian
from lsfock_gpu.integrals.nuclei import Nuclei, nuclei_of
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.team import Member, Team
from lsfock_gpu.xc.functional import Functional

# Of a block's share of the energy, of its term in K, and of a term of two clouds in J.
_ENERGY_CUTOFF, _EXCHANGE_CUTOFF, _COULOMB_CUTOFF = 2e-9, 1e-7, 2e-9
_PAIR_CUTOFF = 1e-10
BATCH_BYTES = 600 << 20  # of the derivative matrices that one pass fills


class Skeleton(NamedTuple):
    """One term's. A Hessian is [atom, axis, atom, axis]."""

    hessian: np.ndarray | float
    # Adds half of the derivatives of the term's matrix, for a run of atoms, to
    # [atom, axis, spin, N, N]. Returns any part of the Hessian that comes from the same work.
    add_matrices: Callable[[range, np.ndarray], np.ndarray | float] = lambda *_: 0.0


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
    halves = halves[:, :, None]
    if exchange:
        halves = halves if len(dms) == 1 else halves.repeat(2, 2)
        add_exchange_matrices(
            member, pairs, dms, exchange, _EXCHANGE_CUTOFF * looser, atoms, halves
        )
    return [hessian, halves]


def _of_functional(
    member: Member, mol: gto.Mole, grid: Grid, functional: Functional, dms: np.ndarray, atoms: range
) -> list[np.ndarray]:
    halves = np.zeros((len(atoms), 3, *dms.shape))
    return [add_functional(member, mol, grid, functional, dms, atoms, halves), halves]


class SecondOrder(NamedTuple):
    """What the terms' Hessians share. For rank 0, within `lead`."""

    team: Team
    mol: gto.Mole
    dms: np.ndarray  # [spin, N, N]
    energy_weighted: np.ndarray
    looser: float  # than the usual cutoffs
    moves: bool  # whether a grid moves with the atoms

    def one_electron(self) -> Skeleton:
        """The kinetic energy, core potentials, and the overlap's term."""

        def add_matrices(atoms: range, halves: np.ndarray) -> float:
            for spin in range(len(self.dms)):
                add_one_electron_matrices(self.mol, atoms, halves[:, :, spin])
            return 0.0

        hessian = one_electron_hessian(self.mol, self.dms.sum(0), self.energy_weighted)
        return Skeleton(by_sum_rule(hessian), add_matrices)

    def _arranged(self) -> Source:
        # Orbitals that lean on nearly dependent functions have large elements in D.
        cutoff = _PAIR_CUTOFF / max(np.abs(self.dms.sum(0)).max() / 4, 1) ** 2
        return Source.arrange(self.mol, cutoff, cutoff, self.team.pool)

    def among_charges(
        self, points: Points, charges: np.ndarray, owners: np.ndarray | None = None
    ) -> tuple[Skeleton, Callable[[], np.ndarray]]:
        """The electrons' energy among charges that their `owners` carry, or else that stay.

        Also what makes the derivatives [atom, axis, point] of the electrons' potential there.
        """
        member, count = Member(0, 1, self.team.pool), self.mol.natm
        source, motion = movable(member, self._arranged())
        records = np.column_stack([points.spreads, points.positions])
        outer = Nuclei(len(points), records, -UNIT_CHARGE * charges)
        # Those that stay belong to one more atom, so that the sum rule holds.
        own = Electrostatics(
            member,
            Movable(source, motion._replace(atoms=count + 1)),
            self.dms.sum(0),
            outer,
            _COULOMB_CUTOFF * self.looser**0.5,
            np.full(len(points), count) if owners is None else owners,
        )
        hessian = own.own_pairs()
        if owners is None:
            hessian += own.derivatives(range(count, count + 1))[0]

        def add_matrices(atoms: range, halves: np.ndarray) -> np.ndarray:
            columns, more = own.derivatives(atoms)
            halves += more[:, :, None]
            return by_sum_rule(columns)[:count, :, :count]

        skeleton = Skeleton(by_sum_rule(hessian)[:count, :, :count], add_matrices)
        return skeleton, lambda: own.slopes_at(points)[:count]

    def repulsion(self, exchange: list[Operator]) -> Skeleton:
        """J and K. The nuclei's attraction comes with J, whose long reach it all but cancels."""
        team, dm = self.team, self.dms.sum(0)
        pairs = team.keep(movable, self._arranged())
        charges = team.keep(_electrostatics, pairs, dm, _COULOMB_CUTOFF * self.looser**0.5)
        given = pairs, charges, self.dms, exchange, self.looser

        def add_matrices(atoms: range, halves: np.ndarray) -> np.ndarray:
            columns, more = team.add_up(_of_integrals, *given, atoms)
            halves += more
            return by_sum_rule(columns)

        return Skeleton(by_sum_rule(team.add_up(_second_derivatives, *given)[0]), add_matrices)

    def functional(self, team: Team, functional: Functional, grid: Grid) -> Skeleton:
        def add_matrices(atoms: range, halves: np.ndarray) -> np.ndarray:
            whole, more = team.add_up(_of_functional, self.mol, grid, functional, self.dms, atoms)
            halves += more
            return whole * (atoms.start == 0)  # each run of atoms gives all of it

        return Skeleton(0.0, add_matrices)
