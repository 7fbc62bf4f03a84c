"""Where one J and K comes from: a store, a model that anchors correct, or the direct pass."""

import time
from typing import NamedTuple

import numpy as np
from pyscf.scf import ghf

from lsfock_gpu.densities.layout import Pass
from lsfock_gpu.fock.from_store import JK, StoredIntegrals
from lsfock_gpu.fock.purpose import Purpose
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.scf import model
from lsfock_gpu.scf.accuracy import slow_if_large
from lsfock_gpu.scf.anchoring import Anchors
from lsfock_gpu.scf.model import Model
from lsfock_gpu.scf.registry import GeometryStores, StoreRegistry
from lsfock_gpu.scf.request import FockRequest

_MODEL_WILL_DO = Purpose.SCF_STEP, Purpose.STEERING
_RESPONSE_NOISE = 0.05  # hartree, in a trial vector that leans on nearly dependent functions


class Integrals(NamedTuple):
    """One geometry's, and who opens them and hears of it."""

    registry: StoreRegistry
    geometry: GeometryStores
    reporter: Reporter


class Wanted(NamedTuple):
    """The arguments of PySCF's `get_jk`."""

    dm: np.ndarray
    hermi: int
    with_j: bool
    with_k: bool
    omega: float
    two_component: bool  # as in GHF
    exchange: float  # the share of exact exchange in the method


def _model(integrals: Integrals, wanted: Wanted, stored: StoredIntegrals | None) -> Model | None:
    """None where nothing is cheaper than exact builds."""
    registry, geometry, _ = integrals
    mol, smallest, exchange = geometry.mol, geometry.anchoring.smallest, wanted.exchange or 1.0
    if stored and not geometry.anchoring.always:
        return None
    if stored and not model.is_damped(mol, stored.threshold, smallest):
        return Model(stored)
    cutoff = 0.0 if wanted.omega and wanted.with_j else model.fit_cutoff(mol, smallest)
    if not stored and (not cutoff or registry.anchor == "off"):
        return None
    direct = registry.direct(geometry, wanted.omega)
    if not stored:
        return Model(None, direct, cutoff)
    floor = model.floor_for(stored.threshold, exchange, stored.functions, smallest)
    return Model(stored, direct, cutoff, geometry.damping(floor), exchange)


def build_jk(integrals: Integrals, wanted: Wanted, request: FockRequest) -> JK:
    (registry, geometry, reporter), purpose = integrals, request.purpose
    dm, omega, parts = wanted.dm, wanted.omega, (wanted.with_j, wanted.with_k)
    refining, stored = purpose is Purpose.UNROUNDED, None
    if wanted.with_k or wanted.exchange or not registry.may_go_without_store(geometry):
        stored = (registry.unrounded if refining else registry.stored)(geometry, omega, reporter)
    ledger = stored or registry.direct(geometry, omega, refining)
    if stored and stored.is_scaled and purpose is Purpose.RESPONSE:
        purpose = Purpose.STEERING  # such a job's only response is a search's rough Hessian
    cheap = _model(integrals, wanted, stored) if purpose in _MODEL_WILL_DO else None
    is_exact = stored is not None and (refining or not geometry.anchoring.always)
    if stored and purpose is Purpose.RESPONSE and not is_exact:
        is_exact = stored.threshold * np.einsum("...ij,...ij", dm, dm).max() < _RESPONSE_NOISE

    history, early = request.history, 0.0
    if history and history.grid.rough and stored and is_exact and purpose is Purpose.SCF_STEP:
        early = model.early_tolerance(stored, geometry.anchoring.smallest)
        history.screened_roughly |= bool(early)
    tolerance = early or request.tolerance
    coulomb_alone = purpose is Purpose.COULOMB_ANCHOR
    built = wanted.with_j, wanted.with_k and not coulomb_alone

    def blocks(stack: np.ndarray, hermi: int, is_change: bool) -> JK:
        if stored and is_exact:
            return stored.jk(stack, hermi, *parts, is_change, tolerance)
        anchors = history.anchors if history else None
        contraction = Pass(ledger.checked(stack), *built, is_change, request.tolerance)
        if cheap and wanted.with_j and anchors and anchors.is_leap(stack):
            return cheap.leap(contraction, hermi, registry.direct(geometry, omega))
        if cheap:
            return cheap.jk(contraction, hermi)
        start, direct = time.perf_counter(), registry.direct(geometry, omega, refining)
        with slow_if_large(reporter, geometry.mol, "Making J and K without the store"):
            looser = anchors.looser if anchors else 1.0
            exact = direct.jk(contraction, hermi, purpose, wanted.exchange or 1.0, looser)
        ledger.record(start)
        return exact

    def build(matrix: np.ndarray, is_change: bool) -> JK:
        if not wanted.two_component:
            return blocks(matrix, wanted.hermi, is_change)
        return ghf.get_jk(
            geometry.mol, matrix, wanted.hermi, *built, lambda *x: blocks(x[1], x[2], is_change)
        )

    if history is None or wanted.hermi != 1:
        return build(dm.astype(np.result_type(dm, float), copy=False), False)
    precision, pool = ledger.threshold if is_exact else geometry.anchoring.fine, registry.team.pool
    increments = history.increments((ledger.key, parts, tolerance), precision, pool)
    if purpose is Purpose.EXACT and history.anchors:
        return increments.anchor(dm, build(dm, False))
    if purpose is Purpose.ROUGH_ANCHOR:
        return increments.anchor(dm, build(dm, False))
    if purpose is Purpose.ANCHOR or coulomb_alone:
        of_both, of_coulomb = (
            history.increments((ledger.key, parts, kind), precision, pool)
            for kind in (Purpose.ANCHOR, Purpose.COULOMB_ANCHOR)
        )
        if coulomb_alone:
            j = of_coulomb.unchecked(dm, build, exactly=True)[0] if wanted.with_j else None
            return increments.anchor(dm, (j, increments.exchange))
        j, k = of_both.unchecked(dm, build, exactly=True)
        if history.anchors and history.anchors.may_split:
            of_coulomb.anchor(dm, (j, None))
        return increments.anchor(dm, (j, k))
    if not cheap and not early:
        return increments.jk(dm, build)
    if cheap and history.anchors is None:
        history.anchors = Anchors(cheap, geometry.mol, geometry.anchoring, history.conv_tol)
    return increments.unchecked(dm, build)
