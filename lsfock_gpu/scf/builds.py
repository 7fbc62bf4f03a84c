"""Where one J and K comes from: a store, a store's increments, or the direct pass."""

import time
from contextvars import ContextVar
from typing import Any

import numpy as np
from pyscf.scf import ghf

from lsfock_gpu.densities.blocked import Request
from lsfock_gpu.fock.stored import JK
from lsfock_gpu.scf.accuracy import slow_if_large
from lsfock_gpu.scf.anchoring import Anchors
from lsfock_gpu.scf.history import History
from lsfock_gpu.scf.increments import Increments
from lsfock_gpu.xc.history import response_tolerance

current_scf: ContextVar[History | None] = ContextVar("history", default=None)  # within get_veff
unrounded = ContextVar("unrounded", default=False)
only_steering = ContextVar("steering", default=False)


def build_jk(
    mf: Any,
    mol: Any,
    dm: np.ndarray,
    hermi: int,
    parts: tuple[bool, bool],
    omega: float,
) -> JK:
    stored, history = mf.lsfock_integrals(mol, omega), current_scf.get()
    geometry, tolerance = mf.lsfock_stores(mol), response_tolerance.get()
    anchored = geometry.anchoring.always and not unrounded.get()
    if hermi != 1 or mf._lsfock.algorithm == "total":
        history = None
    iterating = anchored and history is not None and history.in_scf
    from_store = not anchored or only_steering.get() or iterating

    def build(matrix: np.ndarray, is_change: bool, purpose: str = "") -> JK:
        def blocks(_: Any, stack: np.ndarray, hermi: int, *__: Any) -> JK:
            if from_store and not purpose:
                return stored.jk(stack, hermi, *parts, is_change, tolerance)
            wanted = Request(stored.checked(stack), *parts, is_change, tolerance)
            start, direct = time.perf_counter(), mf._lsfock.registry.direct(geometry, omega)
            with slow_if_large(mf._reporter(), mol, "Making J and K without the store"):
                exact = direct.jk(wanted, hermi, stored.stack_limit, purpose or "result")
            stored.record(start)
            return exact

        if isinstance(mf, ghf.GHF):
            return ghf.get_jk(mol, matrix, hermi, *parts, blocks)
        return blocks(mol, matrix, hermi)

    if history is None:
        return build(dm.astype(np.result_type(dm, float), copy=False), False)
    precision = stored.threshold if from_store else geometry.anchoring.fine
    increments = history.jk.setdefault((stored.key, parts), Increments(precision))
    if not iterating:
        return increments.jk(dm, build)
    history.anchors = history.anchors or Anchors(stored.threshold, stored.functions, mf.conv_tol)
    if history.anchoring:
        return increments.anchor(dm, build(dm, False, history.anchoring))
    return increments.unchecked(dm, build)
