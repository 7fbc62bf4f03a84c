"""What goes into an SCF, what each cycle holds, and what comes out."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.hessians.orbitals import Orbitals
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.threads import UNPOOLED, ThreadPool
from lsfock_gpu.scf.occupied_space import OccupiedSpace
from lsfock_gpu.scf.orbitals import Frontier, MolecularOrbitals
from lsfock_gpu.terms.hamiltonian import Spin
from lsfock_gpu.terms.repulsion import Anchor

AnyOrbitals = MolecularOrbitals | OccupiedSpace
_FRONTIER = 4  # levels on each side of the gap


class Guess(NamedTuple):
    densities: np.ndarray
    is_crude: bool = False  # as from free atoms, so that the first cycles may be rough
    anchor: Anchor | None = None  # of an SCF that is resumed


class State(NamedTuple):
    """Densities [spin, N, N] with their Fock matrices. A guess has no orbitals and no residual."""

    densities: np.ndarray
    focks: np.ndarray
    energies: dict[str, float]  # each term's
    orbitals: AnyOrbitals | None = None
    residual: float = np.inf  # the norm of the orbital gradient
    anchor: Anchor | None = None  # the last

    @property
    def energy(self) -> float:
        return math.fsum(self.energies.values())

    def whole_orbitals(self, pool: ThreadPool) -> MolecularOrbitals | None:
        own = self.orbitals
        return own.canonical(self.focks, pool) if isinstance(own, OccupiedSpace) else own


class Stepper:
    """The step from Fock matrices to the next orbitals."""

    def step(self, state: State) -> AnyOrbitals:
        raise NotImplementedError

    def leave_rough_cycles(self) -> None:
        """The Fock matrices so far were rough, and the next ones will not be."""

    @property
    def remembers(self) -> bool:
        """Whether it holds earlier Fock matrices, which an anchor would have to `correct`."""
        return False

    def correct(self, mended: np.ndarray | None, dms: np.ndarray) -> None:
        """An exact build at `dms` has changed the Fock matrices by so much, if that is known."""


@dataclass(frozen=True, eq=False)
class Solution:
    """It holds no integrals, so it may outlive them."""

    mol: gto.Mole
    spin: Spin
    found: AnyOrbitals  # canonical, if they are whole
    densities: np.ndarray
    focks: np.ndarray
    energies: dict[str, float]  # each term's
    errors: dict[str, float]  # of the energy, by their causes; the DFT grid's is not among them
    converged: bool
    cycles: int
    anchors: int

    @property
    def energy(self) -> float:
        return math.fsum(self.energies.values())

    @cached_property
    def orbitals(self) -> MolecularOrbitals:
        """Canonical. A large molecule's are made only when they are asked for."""
        own = self.found
        return own.canonical(self.focks, UNPOOLED) if isinstance(own, OccupiedSpace) else own

    @cached_property
    def frontier(self) -> Frontier:
        """Of a closed shell."""
        if isinstance(self.found, OccupiedSpace) and "orbitals" not in vars(self):
            return self.found.frontier(self.focks, _FRONTIER)
        return self.orbitals.frontier(_FRONTIER)

    @property
    def homo_and_lumo(self) -> tuple[float, float | None]:
        if self.spin is Spin.CLOSED:
            filled, empty, _ = self.frontier
        else:
            energies, _, numbers = self.orbitals
            filled, empty = energies[numbers > 0], energies[numbers == 0]
        return float(filled.max()), float(empty.min()) if len(empty) else None

    @property
    def error_estimate(self) -> float:
        return float(sum(self.errors.values()))

    @property
    def spins(self) -> list[Orbitals]:
        """The filled and empty orbitals of each set."""
        return [
            Orbitals(c[:, n > 0], c[:, n == 0], e[n > 0], e[n == 0], 2 / len(self.densities))
            for e, c, n in zip(*self.orbitals, strict=True)
        ]

    @property
    def energy_weighted(self) -> np.ndarray:
        return (self.densities @ self.focks @ self.densities).sum(0) * (len(self.densities) / 2)

    @property
    def spin_densities(self) -> np.ndarray:
        return self.densities if len(self.densities) == 2 else self.densities.repeat(2, 0) / 2

    @property
    def spin_squared(self) -> float | None:
        if self.spin is Spin.CLOSED:
            return None
        alpha, beta = self.densities @ self.mol.intor_symmetric("int1e_ovlp")
        counts, paired = np.array([alpha.trace(), beta.trace()]), np.einsum("ij,ji", alpha, beta)
        return float((counts[0] - counts[1]) ** 2 / 4 + counts.sum() / 2 - paired)


def lowest_of(solutions: list[Solution], reporter: Reporter) -> Solution:
    """Of one problem from several guesses: the last geometry's, and then a new one."""
    best = min(solutions, key=lambda x: (not x.converged, x.energy))
    if (gap := max(x.energy for x in solutions) - best.energy) > 1e-6:
        reporter.note(
            f"The atoms have moved far, and two guesses lead to states {gap:.6f} Eh apart. "
            "The lower is taken."
        )
    return best
