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

from lsfock_gpu.densities.layout import Pass
from lsfock_gpu.fock.from_store import JK, StoredIntegrals
from lsfock_gpu.fock.without_store import DirectIntegrals

FITTED_FROM, FITTED_ATOMS = 150, 250  # functions that repay a fit; atoms whose metric is cheap
_FLOOR = 500  # of the overlap's eigenvalues, over the threshold and the share of exchange
_FIT_CUTOFF, _FIT_RATIO = 1e-7, 1e-3  # and over the least eigenvalue, at most
# A model's error in the energy of a change X, over tr(X S X S).
_FIT_BIAS, _DAMPING_BIAS = 0.01, 0.05
import os

_FLOOR = float(os.environ.get("FLOOR", _FLOOR))


def floor_for(threshold: float, exchange: float) -> float:
    return _FLOOR * threshold * exchange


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

    @staticmethod
    def cutoff_for(smallest: float) -> float:
        return min(_FIT_CUTOFF, _FIT_RATIO * smallest)

    @property
    def bias(self) -> float:
        damped = self.damping is not None
        return _FIT_BIAS * bool(self.fit_cutoff) + _DAMPING_BIAS * self.exchange * damped

    @property
    def rounding(self) -> float:
        """The threshold of a plain store that errs as much."""
        threshold = self.stored.threshold if self.stored else 0.0
        return threshold * self.exchange / 4 if self.direct else threshold

    def damped(self, matrices: np.ndarray) -> np.ndarray:
        return self.damping.of(matrices) if self.damping else matrices

    def jk(self, wanted: Pass, hermi: int) -> JK:
        dms, with_j, with_k, *rest = wanted
        if not self.direct:
            assert self.stored is not None
            return self.stored.jk(dms, hermi, bool(with_j), with_k, *rest)
        j, k, ledger = None, None, self.stored or self.direct
        if with_k and self.stored:
            k = self.stored.jk(self.damped(dms), hermi, False, True, *rest)[1]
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
