"""The cheap model of J and K that an anchored SCF iterates on.

Rounding reaches the orbitals divided by the least overlap eigenvalue. Where that is too small for
a coarse store, the store gives only K, with the nearly dependent directions damped, and J comes
from a fitted density. Between anchors a model need only tell how J and K change.
"""

import time
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg
from pyscf import gto

from lsfock_gpu.densities.layout import SHARE_OF_TOLERANCE, Pass
from lsfock_gpu.fock.from_store import JK, StoredIntegrals
from lsfock_gpu.fock.without_store import DirectIntegrals
from lsfock_gpu.integrals.source import is_within_engine
from lsfock_gpu.scf.accuracy import needs_no_damping
from lsfock_gpu.slabs.emphasis import USUAL_EXCHANGE

COARSE = 1e-6
_FINER, _BOLDER = (3e-7, 1e-7, 3e-8), 5  # thresholds that spare a large molecule the damping
_FITTED_FROM, _FITTED_ATOMS = 150, 250  # functions that repay a fit; atoms whose metric is cheap
_FIT_CUTOFF, _FIT_RATIO = 3e-7, 1e-3  # and over the least eigenvalue, at most
# A model's error in the energy of a change X, over |X|^2 = tr(X S X S): that of a fit, and of K's
# screening. That of damping is over |X - Q X Q|^2.
_FIT_BIAS, _SCREENING_BIAS, _DAMPING_BIAS = 0.01, 2e-3, 0.25
_SCREENING = 3.0, 0.3  # in thresholds, for K and for J, whose errors share a sign
_EARLY_SCREENING = 3e-7
_RAISED_FROM, _MOST_RAISED = 3.5, 5  # the damping's floor over the least eigenvalue; and how far
_INCOHERENT = 3e5  # integrals for each function
_ROUGH_J = 0.01  # in thresholds


def is_damped(mol: gto.Mole, threshold: float, smallest: float) -> bool:
    """With too many atoms for a fit, that would take an exact J in every cycle."""
    return not needs_no_damping(threshold / (_BOLDER if mol.natm > _FITTED_ATOMS else 1), smallest)


def coarse_threshold(mol: gto.Mole, smallest: float) -> float:
    finer = _FINER if mol.natm > _FITTED_ATOMS else ()
    return next((x for x in (COARSE, *finer) if not is_damped(mol, x, smallest)), COARSE)


def floor_for(threshold: float, exchange: float, functions: int, smallest: float) -> float:
    """The overlap eigenvalue at which K's rounding, which grows with size, would shift a level.

    Where eigenvalues reach far below that, the density's own elements are large, and add to it.
    """
    floor = threshold * exchange * max(100, functions / 2)
    return floor * float(np.clip(floor / smallest / _RAISED_FROM, 1, _MOST_RAISED))


def early_tolerance(stored: StoredIntegrals, smallest: float) -> float:
    """For the first cycles from a crude guess, on a fine store. 0 where that would gain little."""
    screening = min(_EARLY_SCREENING, smallest**2)
    pays = stored.functions >= _FITTED_FROM and screening > 100 * stored.screening > 0
    return screening / SHARE_OF_TOLERANCE * pays


def fit_cutoff(mol: gto.Mole, smallest: float) -> float:
    """0 where a fitted J would not pay."""
    pays = mol.nao >= _FITTED_FROM and mol.natm <= _FITTED_ATOMS and is_within_engine(mol)
    return min(_FIT_CUTOFF, _FIT_RATIO * smallest) * pays


class Damping(NamedTuple):
    """Q = 1 - V diag(1 - q) V^T, where q^2 = eigenvalue / floor for the directions V below it."""

    vectors: np.ndarray
    losses: np.ndarray

    @classmethod
    def below(cls, floor: float, overlap: np.ndarray) -> "Damping":
        values, vectors = scipy.linalg.eigh(overlap, subset_by_value=(-np.inf, floor))
        return cls(vectors, 1 - np.sqrt(values.clip(0) / floor))

    def of(self, matrices: np.ndarray) -> np.ndarray:
        """Q M Q."""
        lost = self.vectors * self.losses
        matrices = matrices - lost @ (self.vectors.T @ matrices)
        return matrices - (matrices @ self.vectors) @ lost.T


@dataclass(frozen=True)
class Model:
    stored: StoredIntegrals | None
    direct: DirectIntegrals | None = None  # if J is not the store's
    fit_cutoff: float = 0.0  # if it is fitted, too
    damping: Damping | None = None
    exchange: float = 1.0  # its share in the functional

    @property
    def is_biased(self) -> bool:
        return bool(self.fit_cutoff) or self.damping is not None

    def biases(self, changes: np.ndarray, overlap: np.ndarray) -> tuple[float, float]:
        """Its errors in the Coulomb and the exchange energy of a stack of changes."""

        def size_of(stack: np.ndarray) -> float:
            mixed = stack @ overlap
            return float(abs(np.einsum("sij,sji", mixed, mixed)))

        size = size_of(changes)
        lost = size_of(changes - self.damped(changes)) if self.damping else 0.0
        lost *= max(self.exchange / USUAL_EXCHANGE, 1)  # levels feel its share in first order
        of_exchange = (_SCREENING_BIAS * size + _DAMPING_BIAS * lost) * self.exchange
        return _FIT_BIAS * size * bool(self.fit_cutoff), of_exchange * bool(self.stored)

    @property
    def rounding(self) -> float:
        """The threshold of a plain store that errs as much."""
        threshold = self.stored.threshold if self.stored else 0.0
        return threshold * self.exchange / 4 if self.direct else threshold

    @property
    def coherence(self) -> float:
        """What a store leaves out of J shares a sign, and grows with each function's integrals."""
        if self.direct or not self.stored:
            return 1.0
        nonzero = sum(rank.nonzero for rank in self.stored.statistics)
        return max(nonzero / self.stored.functions / _INCOHERENT, 1.0)

    def damped(self, matrices: np.ndarray) -> np.ndarray:
        return self.damping.of(matrices) if self.damping else matrices

    def _from_store(self, dms: np.ndarray, hermi: int, with_j: bool, wanted: Pass) -> JK:
        """Screened so that it errs about as much as its rounding does."""
        assert self.stored is not None
        screening = _SCREENING[with_j] * self.stored.threshold * np.abs(dms).max()
        tolerance = max(wanted.tolerance, screening / SHARE_OF_TOLERANCE)
        return self.stored.jk(dms, hermi, with_j, wanted.with_k, wanted.is_change, tolerance)

    def leap(self, wanted: Pass, hermi: int, direct: DirectIntegrals) -> JK:
        """For a large step: the store's K, and a rough J by the engine."""
        assert self.stored is not None
        k = self._from_store(wanted.matrices, hermi, False, wanted)[1] if wanted.with_k else None
        start = time.perf_counter()
        tolerance = _ROUGH_J * self.stored.threshold / SHARE_OF_TOLERANCE
        j = direct.jk(Pass(wanted.matrices, 1, False, False, tolerance), hermi)[0]
        (self.stored.record if k is None else self.stored.prolong)(start)
        return j, k

    def jk(self, wanted: Pass, hermi: int) -> JK:
        dms, with_j, with_k = wanted.matrices, bool(wanted.coulomb_count), wanted.with_k
        if not self.direct:
            return self._from_store(dms, hermi, with_j, wanted)
        j, k, ledger = None, None, self.stored or self.direct
        if with_k:
            k = self._from_store(self.damped(dms), hermi, False, wanted)[1]
        start = time.perf_counter()
        if with_j and self.fit_cutoff:
            j = self.direct.fitted_j(dms, hermi, self.fit_cutoff)
        elif with_j:
            j = self.direct.jk(wanted._replace(with_k=False), hermi)[0]
        if k is None:
            ledger.record(start)
        else:
            k = self.damped(k)
            ledger.prolong(start)
        return j, k
