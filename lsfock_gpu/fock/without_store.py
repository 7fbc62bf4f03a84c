"""J and K with no store, for anchors and for whatever a coarse store is too rough for."""

import numpy as np
from pyscf import gto

from lsfock_gpu.densities.layout import Pass
from lsfock_gpu.farfield.field import UnstoredBlocks, cutoffs_for
from lsfock_gpu.farfield.split import find_far
from lsfock_gpu.fock.from_store import JK, by_real_parts
from lsfock_gpu.fock.purpose import Purpose
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.team import Member, Team

# In thresholds of the store that the pass stands in for.
ENERGY_CUTOFF = 2e-4  # small, as Coulomb errors share a sign and like molecules round alike
_ANCHOR_CUTOFF = 10  # an error in an anchor's matrix reaches the energy only in second order
_ROUGH_CUTOFF = 100
# What a pair leaves out would have felt every electron, and still feels every nucleus.
_PAIR_CUTOFF, _PAIR_TOLERANCE = 0.01, 1e-4


def _arranged(mol: gto.Mole, threshold: float, far_field: bool, team: Team) -> tuple:
    source = Source.arrange(mol, _PAIR_CUTOFF * threshold, _PAIR_TOLERANCE * threshold, team.pool)
    return source, find_far(source, threshold, team.pool) if far_field else None, threshold


def _blocks(_: Member, source: Source, far: np.ndarray | None, threshold: float) -> UnstoredBlocks:
    return UnstoredBlocks(source, far, threshold, with_near=True)


def _sums(
    member: Member, blocks: UnstoredBlocks, contraction: Pass, cutoffs: np.ndarray, energy: float
) -> list[np.ndarray]:
    return [blocks.sums(member, contraction, cutoffs, energy)]


class DirectIntegrals:
    """As accurate as a store at `threshold`, and more so in an energy. For rank 0 to lead."""

    def __init__(self, mol: gto.Mole, threshold: float, far_field: bool, team: Team) -> None:
        self.threshold, self._team = threshold, team
        self._blocks = team.keep(_blocks, *_arranged(mol, threshold, far_field, team))

    def jk(
        self, wanted: Pass, hermi: int, stack_limit: int, purpose: Purpose = Purpose.EXACT
    ) -> JK:
        rough = purpose is Purpose.ROUGH_ANCHOR

        def contract(contraction: Pass) -> np.ndarray:
            cutoffs, energy = cutoffs_for(contraction, 0.0, self.threshold, self._team.pool), np.inf
            if rough or purpose is Purpose.ANCHOR:
                cutoffs[:] = self.threshold * (_ROUGH_CUTOFF if rough else _ANCHOR_CUTOFF)
            if not rough and not contraction.tolerance and cutoffs.max() > 0.01 * self.threshold:
                # A closed shell's one matrix is twice each of two spins'.
                energy = ENERGY_CUTOFF * self.threshold / min(len(cutoffs), 2) ** 2
                energy *= max(cutoffs.max() / (_ANCHOR_CUTOFF * self.threshold), 1) ** 2
            return self._team.add_up(_sums, self._blocks, contraction, cutoffs, energy)[0]

        return by_real_parts(wanted, hermi, stack_limit, self._team.pool, contract)
