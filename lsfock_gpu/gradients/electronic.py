"""The gradient of the electrons' repulsion and of their attraction to the nuclei."""

from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.gradients.attraction import attraction_gradient
from lsfock_gpu.gradients.block import Operator
from lsfock_gpu.gradients.coulomb import coulomb_gradient
from lsfock_gpu.gradients.repulsion import repulsion_gradient
from lsfock_gpu.integrals.pairs import pair_slopes
from lsfock_gpu.integrals.source import Source, is_within_engine
from lsfock_gpu.runtime.team import Member, Team

_CUTOFF = 1e-10  # of a block's share of the energy; forces are then good to about 3e-7
_COULOMB_CUTOFF = 1e-11  # of a term of two primitive pairs


class IntegralGradients(NamedTuple):
    """Each [atom, axis]."""

    repulsion: np.ndarray
    of_functions: np.ndarray  # of the attraction, from moving the basis functions
    of_nuclei: np.ndarray  # and from moving the nuclei


def sum_by_atom(mol: gto.Mole, of_functions: np.ndarray) -> np.ndarray:
    return np.array([of_functions[start:end].sum(0) for *_, start, end in mol.aoslice_by_atom()])


def from_rows(mol: gto.Mole, derivative: np.ndarray, dm: np.ndarray) -> np.ndarray:
    """The gradient from matrices [axis, N, N] whose rows have been differentiated."""
    return 2 * sum_by_atom(mol, np.einsum("xij,ij->ix", derivative, dm))


def _own_part(
    member: Member, source: Source, dms: np.ndarray, operators: list[Operator], looser: float
) -> list[np.ndarray]:
    slopes = pair_slopes(source.sites, source.pairs, member.pool)
    repulsion = np.zeros((source.mol.natm, 3))
    if is_within_engine(source.mol):
        repulsion += coulomb_gradient(member, source, slopes, dms.sum(0), _COULOMB_CUTOFF * looser)
        operators = [x._replace(coulomb=0.0) for x in operators if x.exchange]
    if operators:
        repulsion += repulsion_gradient(member, source, slopes, dms, operators, _CUTOFF * looser)
    return [repulsion, *attraction_gradient(member, source, slopes, dms.sum(0), _CUTOFF / 100)]


def integral_gradients(
    team: Team, mol: gto.Mole, dms: np.ndarray, operators: list[Operator], looser: float = 1.0
) -> IntegralGradients:
    """Of densities [spin, N, N]. The first operator is the molecule's, and alone has Coulomb.

    For rank 0, within `lead`.
    """
    # Orbitals that lean on nearly dependent functions have large elements in D.
    cutoff = _CUTOFF / max(np.abs(dms.sum(0)).max() / 4, 1) ** 2
    source = Source.arrange(mol, cutoff, cutoff, team.pool)
    return IntegralGradients(*team.add_up(_own_part, source, dms, operators, looser))
