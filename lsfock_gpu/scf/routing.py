"""Where one J and K comes from: a store, a store's increments, or the direct pass."""

import time
from typing import Any, NamedTuple

import numpy as np
from pyscf.scf import ghf

from lsfock_gpu.densities.layout import Pass
from lsfock_gpu.fock.from_store import JK
from lsfock_gpu.fock.purpose import Purpose
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.scf.accuracy import slow_if_large
from lsfock_gpu.scf.anchoring import Anchors
from lsfock_gpu.scf.increments import Increments
from lsfock_gpu.scf.registry import GeometryStores, StoreRegistry
from lsfock_gpu.scf.request import FockRequest

_COARSE_WILL_DO = Purpose.SCF_STEP, Purpose.STEERING, Purpose.UNROUNDED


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


def build_jk(integrals: Integrals, wanted: Wanted, request: FockRequest) -> JK:
    (registry, geometry, reporter), purpose = integrals, request.purpose
    dm, omega, parts = wanted.dm, wanted.omega, (wanted.with_j, wanted.with_k)
    opening = registry.unrounded if purpose is Purpose.UNROUNDED else registry.stored
    stored, anchored = opening(geometry, omega, reporter), geometry.anchoring.always
    from_store = not anchored or purpose in _COARSE_WILL_DO

    def build(matrix: np.ndarray, is_change: bool) -> JK:
        def blocks(_: Any, stack: np.ndarray, hermi: int, *__: Any) -> JK:
            if from_store:
                return stored.jk(stack, hermi, *parts, is_change, request.tolerance)
            contraction = Pass(stored.checked(stack), *parts, is_change, request.tolerance)
            start, direct = time.perf_counter(), registry.direct(geometry, omega)
            with slow_if_large(reporter, geometry.mol, "Making J and K without the store"):
                exact = direct.jk(contraction, hermi, stored.stack_limit, purpose)
            stored.record(start)
            return exact

        if wanted.two_component:
            return ghf.get_jk(geometry.mol, matrix, wanted.hermi, *parts, blocks)
        return blocks(geometry.mol, matrix, wanted.hermi)

    if (history := request.history) is None or wanted.hermi != 1:
        return build(dm.astype(np.result_type(dm, float), copy=False), False)
    precision = stored.threshold if from_store else geometry.anchoring.fine
    increments = history.jk.setdefault((stored.key, parts), Increments(precision))
    if purpose in (Purpose.ANCHOR, Purpose.ROUGH_ANCHOR):
        return increments.anchor(dm, build(dm, False))
    if not (anchored and purpose is Purpose.SCF_STEP):
        return increments.jk(dm, build)
    if history.anchors is None:
        history.anchors = Anchors(stored.threshold, stored.functions, history.conv_tol)
    return increments.unchecked(dm, build)
