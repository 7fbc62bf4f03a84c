"""J and K within PySCF's own loop, for whatever else a script brings.

While that loop runs the anchor is fixed, so the Fock matrix is a plain function of the density.
We anchor between its runs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyscf import lib
from pyscf.scf import ghf

from lsfock_gpu.densities.layout import Pass
from lsfock_gpu.fock.from_store import JK
from lsfock_gpu.fock.integrals import Integrals
from lsfock_gpu.terms.increments import Increments

_MOST_ANCHORS = 4  # after which the model is given up
_FIRST_TOLERANCE = 1e-5  # hartree: before any anchor, the model itself errs by more


class Wanted(NamedTuple):
    """The arguments of PySCF's `get_jk`."""

    dm: np.ndarray
    hermi: int
    with_j: bool
    with_k: bool
    omega: float
    two_component: bool  # as in GHF
    exchange: float  # the share of exact exchange in the method

    def blocks(self, dm: np.ndarray, functions: int) -> np.ndarray:
        if self.two_component:
            dm = dm.reshape(-1, 2, functions, 2, functions).swapaxes(2, 3)
        return dm.reshape(-1, functions, functions)

    def built(
        self, source: Callable[..., JK], tolerance: float, dm: np.ndarray, is_change: bool = False
    ) -> JK:
        def of_blocks(_: Any, stack: np.ndarray, hermi: int, *__: Any) -> JK:
            wanted = Pass(stack, self.with_j, self.with_k, is_change, tolerance)
            return source(wanted, hermi, self.omega, self.exchange)

        if not self.two_component:
            return of_blocks(None, dm, self.hermi)
        return ghf.get_jk(None, dm, self.hermi, self.with_j, self.with_k, of_blocks)


class FixedAnchors:
    """One SCF's. A `get_veff` may ask for several matrices, and each has its own anchor."""

    def __init__(self, owner: Any, allowed: float) -> None:
        self.owner, self._allowed = owner, allowed
        self._known: dict[tuple, Increments] = {}
        self._asked: list[tuple] = []  # in the `get_veff` at hand
        self._errors: list[Callable[[], float]] = []  # likewise
        self._is_anchoring = self._has_given_up = False

    def begin_potential(self) -> None:
        self._asked, self._errors = [], []

    def jk(self, integrals: Integrals, wanted: Wanted) -> JK:
        dm, mol = wanted.dm.astype(np.result_type(wanted.dm, float)), integrals.mol
        self._asked.append(key := (*wanted[1:], dm.shape, dm.dtype, id(integrals)))
        known = self._known.setdefault(
            (key, self._asked.count(key)), Increments(integrals.team.pool)
        )
        exact, blocks = (
            partial(wanted.built, integrals.exact, 0.0),
            partial(wanted.blocks, functions=mol.nao),
        )
        has_store = integrals.store_for(wanted.omega, wanted.exchange or wanted.with_k)
        model = has_store and integrals.model(wanted.omega, wanted.exchange or wanted.with_k)
        if not model or self._has_given_up:
            jk = known.advance_within(
                integrals.plan.fine if model else integrals.plan.threshold, dm, exact
            )
        elif self._is_anchoring:
            jk = known.restart(dm, exact(dm))
        elif not model.bears(blocks(dm), mol.nelectron):
            jk = exact(dm)
        else:
            modelled = partial(wanted.built, lambda *x: model.jk(x[0], x[1], self._allowed), 0.0)
            jk, change = known.reach(dm, modelled), dm - (0 if known.dms is None else known.dms)
            self._errors.append(partial(model.error, blocks(dm), blocks(change), *wanted[2:4]))
        j, k = (None if x is None else x.copy() for x in jk)  # PySCF scales them in place
        return j, k

    def error(self) -> float:
        """In the last energy. Where that has parts, one's error reaches the others' in full."""
        in_parts = self._errors and len(set(self._asked)) < len(self._asked)
        return np.inf if in_parts else sum(error() for error in self._errors)

    def _anchor(self, dm: np.ndarray) -> None:
        self._is_anchoring = True
        self.owner._reporter().note("Anchoring on an exact build.")
        self.owner.get_veff(self.owner.mol, dm)
        self._is_anchoring = False

    def converge(self, solve: Callable[[Any], Any], dm0: Any, is_near: bool) -> None:
        """`solve` is PySCF's `scf`. A start that `is_near` the solution gets an anchor at once."""
        mf, cycles, dm = self.owner, 0, dm0
        if not is_near:
            loose = max(mf.conv_tol, _FIRST_TOLERANCE)
            with lib.temporary_env(mf, conv_tol=loose, conv_tol_grad=None):
                solve(dm0)
            dm, cycles = mf.make_rdm1(), mf.cycles
        for _ in range(_MOST_ANCHORS if is_near or mf.converged else 0):
            self._anchor(dm)
            solve(dm)
            dm, cycles = mf.make_rdm1(), cycles + mf.cycles
            if not mf.converged:
                break
            if sum(error() for error in self._errors) <= self._allowed:
                mf.cycles = cycles
                return
        # The model may be to blame, so the script gets the SCF that it would have had without us.
        self._has_given_up, self._known, mf.mo_coeff = True, {}, None
        solve(dm0)
