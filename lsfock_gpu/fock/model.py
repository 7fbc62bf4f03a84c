"""The cheap model of J and K that an anchored SCF iterates on, and how much it errs.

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
from lsfock_gpu.fock.accuracy import SHORTCUTS_FROM, is_large, rounding_error, squared_size
from lsfock_gpu.fock.from_store import JK, StoredIntegrals
from lsfock_gpu.fock.without_store import DirectIntegrals
from lsfock_gpu.integrals.source import is_within_engine
from lsfock_gpu.runtime.dense import product
from lsfock_gpu.slabs.emphasis import USUAL_EXCHANGE

# Before any anchor has measured them: the errors in the energy of a change X, over
# |X|^2 = tr(X S X S), of a fit, and of K's screening in thresholds; of damping, over |X - QXQ|^2.
_FIT_BIAS, _SCREENING_BIAS, _DAMPING_BIAS = 0.01, 2e3, 0.25
_UNDAMPED_BIAS = 20.0  # likewise, of the screening in a store that needs no damping
_PROBES = 8
_INCOHERENT = 3e5  # integrals for each function, up to which what a store leaves out averages out
_COULOMB_CUTOFF = 0.1  # in thresholds, at which a rough J errs as the store's K does
_LARGEST_SIZE = 20.0  # the sum of D^2 for each electron that a damped store is trusted with


def floor_for(threshold: float, exchange: float, functions: int, smallest: float) -> float:
    """The overlap eigenvalue at which K's rounding, which grows with size, would shift a level.

    Where eigenvalues reach far below that, the density's own elements are large, and raise it.
    """
    floor = threshold * exchange * max(100, functions / 2)
    return floor * float(np.clip(floor / smallest / 3.5, 1, 5))


def fit_cutoff(mol: gto.Mole, smallest: float) -> float:
    """Its noise stays below the fit's own error, and below any gap. 0 where no fit would pay."""
    pays = mol.nao >= SHORTCUTS_FROM and not is_large(mol) and is_within_engine(mol)
    return min(3e-7, 1e-3 * smallest) * pays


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
class CheapModel:
    """Densities and their changes are [block, N, N]: the total, or each spin's."""

    stored: StoredIntegrals | None
    direct: DirectIntegrals
    overlap: np.ndarray
    stores_coulomb: bool
    fit_cutoff: float = 0.0  # if J is fitted; if it is neither that nor stored, it is exact
    damping: Damping | None = None
    exchange: float = 1.0  # its share in the functional
    headroom: float = 1.0  # how much finer the store is than one that would need damping

    @property
    def is_biased(self) -> bool:
        """Whether its solution lies so far from the true one that a first anchor cannot last."""
        return bool(self.fit_cutoff) or self.damping is not None

    @property
    def has_rough_coulomb(self) -> bool:
        """Whether J comes from a rough pass of the engine, as a large molecule's does."""
        return not (self.stores_coulomb or self.fit_cutoff) and is_large(self.direct.mol)

    def damped(self, matrices: np.ndarray) -> np.ndarray:
        return self.damping.of(matrices) if self.damping else matrices

    def bears(self, dms: np.ndarray, electrons: int) -> bool:
        """Orbitals that lean on nearly dependent functions would fall into the store's noise."""
        if self.stores_coulomb or not self.stored:
            return True
        return (
            squared_size(self.damped(dms), len(self.overlap))
            <= _LARGEST_SIZE * electrons * self.headroom**2
        )

    def size(self, changes: np.ndarray) -> float:
        """|X|^2 = tr(X S X S)."""
        if is_large(self.direct.mol):  # a few random vectors tell it to some percent
            probes = np.random.default_rng(0).choice([-1.0, 1.0], (len(self.overlap), _PROBES))
            felt = self.overlap @ probes
            own = (np.vdot(x @ felt, self.overlap @ (x @ probes)) for x in changes)
            return min(len(changes), 2) * float(abs(sum(own))) / _PROBES
        mixed = (product(self.direct.pool, x, self.overlap) for x in changes)
        return min(len(changes), 2) * float(abs(sum(np.einsum("ij,ji", x, x) for x in mixed)))

    def hidden_error(self, changes: np.ndarray) -> float:
        """In the energy, from the part of them that is damped away."""
        if not self.damping:
            return 0.0
        first_order = max(self.exchange / USUAL_EXCHANGE, 1)  # in which levels feel its share
        lost = self.size(changes - self.damped(changes))
        return _DAMPING_BIAS * lost * first_order * self.exchange

    def rounding(self, dms: np.ndarray, changes: np.ndarray) -> float:
        """The store's part of `error`."""
        stored = self.stored
        assert stored
        functions, weight = len(self.overlap), self.exchange / 2  # K's rounding and its screening
        if self.stores_coulomb:  # what it leaves out of J shares a sign, and so adds up
            nonzero = sum(rank.nonzero for rank in stored.statistics)
            weight = max(nonzero / functions / _INCOHERENT, 1.0)
        size = squared_size(stored.unscaled(self.damped(changes)), functions)
        return rounding_error(dms, functions, size, stored.threshold * weight)

    def error(self, dms: np.ndarray, changes: np.ndarray, with_j: bool, with_k: bool) -> float:
        """Expected in the energy of the `changes` that led to `dms`."""
        stored = self.stored
        error = self.rounding(dms, changes) if stored and (with_k or self.stores_coulomb) else 0.0
        if not self.stores_coulomb:
            bias = _FIT_BIAS * (with_j and bool(self.fit_cutoff))
            if stored and with_k:
                is_fine = self.has_rough_coulomb and not self.damping
                bias += (
                    (_UNDAMPED_BIAS if is_fine else _SCREENING_BIAS)
                    * stored.threshold
                    * self.exchange
                )
            error += bias * self.size(changes) + (self.hidden_error(changes) if with_k else 0)
        return error

    def _is_too_long(self, changes: np.ndarray, allowed: float) -> bool:
        """Whether the store's J of this step would move the solution beyond an anchor's reach.

        In a large molecule it misplaces some 30 (threshold N)^2 of the step's sum of D^2.
        """
        assert self.stored
        threshold, functions = self.stored.threshold, len(self.overlap)
        misplaced = 30 * (threshold * functions) ** 2 * squared_size(changes, functions)
        return threshold * misplaced > allowed / 10

    def _from_store(self, dms: np.ndarray, hermi: int, with_j: bool, wanted: Pass) -> JK:
        """Screened so that it errs as much as its rounding does. J's errors share a sign."""
        assert self.stored
        largest = max(dms.max(), -dms.min()) if dms.dtype == float else np.abs(dms).max()
        if self.headroom > 1:  # nothing damps the elements that nearly dependent functions inflate
            largest = min(largest, self.size(dms) ** 0.5)
        screening = (0.3 if with_j else 3.0) * self.stored.threshold * largest
        tolerance = max(wanted.tolerance, screening / SHARE_OF_TOLERANCE)
        return self.stored.jk(dms, hermi, with_j, wanted.with_k, wanted.is_change, tolerance)

    def jk(self, wanted: Pass, hermi: int, allowed: float = np.inf) -> JK:
        """`allowed` is the error that anchors are to leave in the energy."""
        dms, with_j = wanted.matrices, bool(wanted.coulomb_count)
        j, k, coulomb, ledger = (
            None,
            None,
            wanted._replace(with_k=False),
            self.stored or self.direct,
        )
        if self.stores_coulomb:
            if not (with_j and self._is_too_long(dms, allowed)):
                return self._from_store(dms, hermi, with_j, wanted)
            coulomb = Pass(dms, 1, False, False, ledger.threshold / 100 / SHARE_OF_TOLERANCE)
        elif self.has_rough_coulomb:
            coulomb = Pass(
                dms, 1, False, False, _COULOMB_CUTOFF * ledger.threshold / SHARE_OF_TOLERANCE
            )
        if wanted.with_k:
            k = self._from_store(self.damped(dms), hermi, False, wanted)[1]
        start = time.perf_counter()
        if with_j and self.fit_cutoff:
            j = self.direct.fitted_j(dms, hermi, self.fit_cutoff)
        elif with_j:
            j = self.direct.jk(coulomb, hermi)[0]
        if k is None:
            ledger.record(start)
        else:
            k = self.damped(k)
            ledger.prolong(start)
        return j, k
