"""J and K with no store: for pure functionals, anchors, and what a model is too rough for."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto

from lsfock_gpu.coulomb.fitting import (
    Auxiliary,
    auxiliary_molecule,
    matrix_of_clouds,
    potentials_at_clouds,
)
from lsfock_gpu.coulomb.mesh.ewald import mesh_pays
from lsfock_gpu.cpu.device import bytes_per_density
from lsfock_gpu.densities.layout import Pass
from lsfock_gpu.farfield.field import UnstoredBlocks, cutoffs_for
from lsfock_gpu.farfield.split import find_far
from lsfock_gpu.fock.from_store import JK, by_real_parts
from lsfock_gpu.fock.ledger import Ledger, RankStatistics
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.team import Member, Team

# In thresholds of the store that the pass stands in for.
_ENERGY_CUTOFF = 2e-4  # small, as Coulomb errors share a sign and like molecules round alike
_ANCHOR_CUTOFF = 10  # an error in an anchor's matrix reaches the energy only in second order
_ROUGHER = 20  # times that, in a rough one
_LOOSER_EXCHANGE = 3.0, 10.0  # in a first anchor and in an increment: K errs less than J
_STACK_BYTES = 1 << 30
# What a pair leaves out would have felt every electron, and still feels every nucleus.
_PAIR_CUTOFF, _PAIR_TOLERANCE = 0.01, 1e-4


class AnchorPrecision(NamedTuple):
    """An anchor's energy must be exact, but its matrices need not be."""

    exchange: float  # K is as precise as its share in the functional needs
    looser: float = 1.0  # than usual, in the energy
    is_rough: bool = False  # it only brings the solution near enough for the next one to last


def direct_error(mol: gto.Mole, threshold: float) -> float:
    """In an energy, as measured: what the cutoff leaves for each electron, and the increments."""
    return threshold * (1200 * _ENERGY_CUTOFF * mol.nelectron + 5)


def increment_error(change: np.ndarray, threshold: float) -> float:
    """Likewise, of an anchor that is an increment of the last."""
    return 100 * threshold * float(np.linalg.norm(change))


def _arranged(mol: gto.Mole, threshold: float, far_field: bool, team: Team) -> tuple:
    source = Source.arrange(mol, _PAIR_CUTOFF * threshold, _PAIR_TOLERANCE * threshold, team.pool)
    far_field = far_field and (team.pool.offload.has_card or not mesh_pays(source))
    return source, find_far(source, threshold, team.pool) if far_field else None, threshold


def _blocks(_: Member, source: Source, far: np.ndarray | None, threshold: float) -> UnstoredBlocks:
    return UnstoredBlocks(source, far, threshold, with_near=True)


def _sums(member: Member, blocks: UnstoredBlocks, *given: Any) -> list[np.ndarray]:
    return [blocks.sums(member, *given)]


def _at_clouds(member: Member, blocks: UnstoredBlocks, *given: Any) -> list[np.ndarray]:
    return [potentials_at_clouds(member, blocks.source, *given)]


def _of_clouds(member: Member, blocks: UnstoredBlocks, *given: Any) -> list[np.ndarray]:
    return [matrix_of_clouds(member, blocks.source, *given)]


def _threads(member: Member) -> list[np.ndarray]:
    return [np.eye(member.size)[member.rank] * member.pool.size]


class DirectIntegrals(Ledger):
    """As accurate as a store at `threshold`, and more so in an energy. For rank 0 to lead."""

    def __init__(self, mol: gto.Mole, threshold: float, far_field: bool, team: Team) -> None:
        super().__init__(int(mol.nao_nr()))
        self.threshold, self._team, self.mol = threshold, team, mol
        self._blocks = team.keep(_blocks, *_arranged(mol, threshold, far_field, team))
        self.key, self.pool = self._blocks.key, team.pool
        self.stack_limit = max(2, _STACK_BYTES // bytes_per_density(self.functions))
        self.statistics = [
            RankStatistics("cpu", int(threads), 0, 0, 0, 0, 0, 0, False, 0.0, 0.0, 0.0)
            for threads in team.add_up(_threads)[0]
        ]

    def jk(self, wanted: Pass, hermi: int, anchor: AnchorPrecision | None = None) -> JK:
        threshold, anchoring, pool = self.threshold, anchor is not None, self._team.pool
        exchange, looser_energy, is_rough = anchor or AnchorPrecision(1.0)

        def contract(contraction: Pass) -> np.ndarray:
            screening = threshold * contraction.is_change
            cutoffs, energy = cutoffs_for(contraction, screening, threshold, pool), np.inf
            if anchoring:
                cutoffs[:] = threshold * _ANCHOR_CUTOFF * (_ROUGHER if is_rough else 1)
            for_energy = not (contraction.tolerance or contraction.is_change or is_rough)
            if for_energy and cutoffs.max() > 0.01 * threshold:
                # A closed shell's one matrix is twice each of two spins'.
                energy = _ENERGY_CUTOFF * threshold * looser_energy / min(len(cutoffs), 2) ** 2
                energy *= max(cutoffs.max() / (_ANCHOR_CUTOFF * threshold), 1) ** 2
            looser = _LOOSER_EXCHANGE[contraction.is_change] / exchange if anchoring else 1.0
            given = contraction, cutoffs, energy, None, looser
            return self._team.add_up(_sums, self._blocks, *given)[0]

        return by_real_parts(wanted, hermi, self.stack_limit, pool, contract)

    @cached_property
    def _auxiliary(self) -> Auxiliary:
        return Auxiliary(auxiliary_molecule(self.mol))

    def fitted_j(self, dms: np.ndarray, hermi: int, cutoff: float) -> np.ndarray | None:
        """A model of J. `cutoff` is for a density whose largest element is 1."""
        auxiliary, add_up = self._auxiliary, self._team.add_up

        def contract(contraction: Pass) -> np.ndarray:
            (dm,), clouds = contraction.matrices, auxiliary.clouds
            own = cutoff * min(1.0, 30 * (peak := float(np.abs(dm).max()))) / peak
            fitted = auxiliary.fit(add_up(_at_clouds, self._blocks, clouds, dm / peak, own)[0])
            return add_up(_of_clouds, self._blocks, clouds, fitted, own)[0] * peak

        return by_real_parts(Pass(dms, 1, False, True), hermi, 1, self._team.pool, contract)[0]
