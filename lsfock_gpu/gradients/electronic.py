"""The gradient of the electrons' repulsion and of their attraction to the nuclei."""

from typing import Any

import numpy as np
from pyscf import gto

from lsfock_gpu.coulomb.at_points import Points
from lsfock_gpu.coulomb.hermite_form import charges_of
from lsfock_gpu.coulomb.points import meet_pairs
from lsfock_gpu.gradients.attraction import attraction_gradient
from lsfock_gpu.gradients.block import Operator
from lsfock_gpu.gradients.coulomb import coulomb_gradient, gradient_of_potentials
from lsfock_gpu.gradients.repulsion import repulsion_gradient
from lsfock_gpu.integrals.pairs import pair_slopes
from lsfock_gpu.integrals.source import Source, is_within_engine
from lsfock_gpu.runtime.team import Member, Team

_CUTOFF = 1e-10  # of a block's share of the energy; forces are then good to about 3e-7
_COULOMB_CUTOFF = 1e-11  # of a term of two primitive pairs


def sum_by_atom(mol: gto.Mole, of_functions: np.ndarray) -> np.ndarray:
    return np.array([of_functions[start:end].sum(0) for *_, start, end in mol.aoslice_by_atom()])


def from_rows(mol: gto.Mole, derivative: np.ndarray, dm: np.ndarray) -> np.ndarray:
    """The gradient from matrices [axis, N, N] whose rows have been differentiated."""
    return 2 * sum_by_atom(mol, np.einsum("xij,ij->ix", derivative, dm))


def _with_slopes(member: Member, source: Source) -> tuple[Source, Any]:
    return source, pair_slopes(source.sites, source.pairs, member.pool)


def _repulsion(
    member: Member, pairs: tuple, dms: np.ndarray, operators: list[Operator], looser: float
) -> list[np.ndarray]:
    source, slopes = pairs
    total = np.zeros((source.mol.natm, 3))
    if is_within_engine(source.mol):
        if operators[0].coulomb:
            total += coulomb_gradient(member, source, slopes, dms.sum(0), _COULOMB_CUTOFF * looser)
        operators = [x._replace(coulomb=0.0) for x in operators if x.exchange]
    if operators:
        total += repulsion_gradient(member, source, slopes, dms, operators, _CUTOFF * looser)
    return [total]


def _attraction(member: Member, pairs: tuple, dm: np.ndarray) -> list[np.ndarray]:
    source, slopes = pairs
    return [*attraction_gradient(member, source, slopes, dm, _CUTOFF / 100)]


class FirstOrder:
    """What the terms' gradients share. Each is [atom, axis]. For rank 0, within `lead`."""

    def __init__(
        self, team: Team, mol: gto.Mole, dms: np.ndarray, looser: float = 1.0, moves: bool = True
    ) -> None:
        """Of densities [spin, N, N]. A grid `moves` with the atoms, or stays."""
        self.mol, self.dms, self.moves, self._team, self._looser = mol, dms, moves, team, looser
        # Orbitals that lean on nearly dependent functions have large elements in D.
        cutoff = _CUTOFF / max(np.abs(dms.sum(0)).max() / 4, 1) ** 2
        self._pairs = team.keep(_with_slopes, Source.arrange(mol, cutoff, cutoff, team.pool))

    def repulsion(self, operators: list[Operator]) -> np.ndarray:
        """Only the first may have Coulomb, and is then the molecule's own."""
        return self._team.add_up(_repulsion, self._pairs, self.dms, operators, self._looser)[0]

    def among_charges(self, points: Points, charges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the electrons' energy among them, by moving the functions.

        Also the electrons' potential, taken as positive, with its gradient, as [4, point].
        """
        (source, slopes), pool, dm = self._pairs.own, self._team.pool, self.dms.sum(0)
        own, cutoff = charges_of(source, dm[None], pool), 10 * _CUTOFF * self._looser
        field, felt = meet_pairs(pool, source, own, -charges, points, cutoff)
        given = Member(0, 1, pool), source, slopes, dm, own, felt
        return gradient_of_potentials(*given), field

    def attraction(self) -> list[np.ndarray]:
        """From moving the basis functions, and from moving the nuclei."""
        return self._team.add_up(_attraction, self._pairs, self.dms.sum(0))
