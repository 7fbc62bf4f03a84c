"""The course of one SCF in PySCF's loop: its builds, its anchors, and its error estimate."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
from pyscf.scf import hf

from lsfock_gpu.adapter import backchannels
from lsfock_gpu.adapter.admission import inner_solver, is_fitted
from lsfock_gpu.adapter.copying import Changes
from lsfock_gpu.adapter.foresight import Foresight, gains_by_foresight, is_patient
from lsfock_gpu.fock.purpose import Purpose
from lsfock_gpu.scf.diis import FastDIIS
from lsfock_gpu.scf.history import Correction, History
from lsfock_gpu.scf.request import FockRequest

if TYPE_CHECKING:
    from lsfock_gpu.adapter.mixin import StoredSCF


def quadrature() -> Any:
    from lsfock_gpu.adapter import kohn_sham  # Hartree-Fock is spared the import of pyscf.dft

    return kohn_sham


def run_scf(mf: "StoredSCF", solve: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
    """`solve` is PySCF's own `scf`."""
    registry, changes = mf._lsfock.registry, Changes(mf)

    def work() -> Any:
        if not is_fitted(mf):
            mf.lsfock_stores(mf.mol)  # any refusal comes before the guess
        history = History(mf.conv_tol, is_patient(mf))
        if gains_by_foresight(mf):
            history.precondition = Foresight(mf, history).applied_to
        # With no cycle, the result is the guess's energy, which no model may stand in for.
        with mf._lsfock.carrier.carrying(FockRequest(), history if mf.max_cycle > 0 else None):
            try:
                solve(*args, **kwargs)
            finally:
                history.precondition = None  # potentials that outlive the SCF keep its history
        if history.took_shortcut:
            solve(mf.make_rdm1())  # a loose tolerance was met on the coarse grid
        return changes.collect() if registry.ranks.size > 1 else None

    changed = registry.lead(work)
    if registry.ranks.rank:
        changes.take(changed)
        mf._lsfock_eri_due = True


def potential(
    mf: "StoredSCF", build: Callable[[], Any], mol: Any, dm: Any, dm_last: Any, vhf_last: Any
) -> Any:
    """`build` is PySCF's `get_veff` of the whole density: the increments are ours."""
    carrier = mf._lsfock.carrier
    running, history = carrier.running, backchannels.history_of(vhf_last)
    if history is None or not np.ndim(dm_last):
        history = running if running and not running.builds else History()
    history.begin_build(dm, dm_last, backchannels.is_crude_guess(dm))
    if isinstance(mf, hf.KohnShamDFT):
        quadrature().build_grids(mf, mol or mf.mol, mf.make_rdm1() if dm is None else dm)

    def built_as(purpose: Purpose) -> Any:
        history.begin_potential()
        with carrier.carrying(replace(carrier.request, purpose=purpose, history=history), running):
            return build()

    if history is not running:
        return backchannels.with_history(built_as(carrier.request.purpose), history)
    # The first build makes the model, and so must come before any anchor.
    first = None if history.anchors else built_as(Purpose.SCF_STEP)
    anchors, due = history.anchors, history.anchor_due(dm, dm_last)
    # DIIS learns from the model's error, unless that says nothing of the cycles that it remembers.
    corrects = due is not Purpose.EXACT and not (due and history.leaves_grid)
    found = built_as(Purpose.SCF_STEP) if first is None and corrects else first
    if anchors and due:
        if exact := due is not Purpose.ROUGH_ANCHOR:
            mf._reporter().note("Anchoring on an exact build.")
        modelled, found = found, built_as(due)
        history.correction = Correction(modelled, found) if corrects else None
        if history.correction and due is Purpose.ANCHOR:
            before, after = history.correction
            anchors.check_model(np.asarray(dm), np.subtract(after, before))
        if exact:
            anchors.add(np.asarray(dm), due)
            mf.lsfock_stores(mol or mf.mol).anchors += 1
    return backchannels.with_history(found, history)


def fock_matrix(mf: "StoredSCF", fock: Callable[..., Any], arguments: tuple, named: dict) -> Any:
    """`fock` is PySCF's `get_fock`. In its loop, DIIS first hears of a new anchor."""
    history = mf._lsfock.carrier.running
    if not history or len(arguments) <= 5 or type(arguments[5]) is not FastDIIS:
        return fock(*arguments, **named)
    if history.is_outdated:
        arguments[5].forget()
    elif history.correction:
        core, overlap, _, dm, _, diis = arguments[:6]
        before, after = (np.asarray(fock(core, overlap, x, dm)) for x in history.correction)
        diis.correction, history.correction = after - before, None
    found = fock(*arguments, **named)
    return history.precondition(found, arguments) if history.precondition else found


def finish_energy(mf: "StoredSCF") -> float | None:
    """Make `e_tot` as accurate as was asked for, and return its error estimate."""
    exact, carrier = inner_solver(mf), mf._lsfock.carrier
    if is_fitted(exact) or not hasattr(type(exact), "lsfock_stores"):
        return None
    geometry, dm = exact._lsfock_geometry, mf.make_rdm1()
    refining = bool(mf._lsfock.refine and mf.converged)
    anchors = carrier.running.anchors if carrier.running else None
    # An SCF that was cut short may have ended far from any anchor. And where a script builds its
    # potential in parts, the model's error in one reaches the others' energy in first order.
    in_parts = carrier.running is not None and carrier.running.in_parts
    drift = carrier.running.grid.drift if carrier.running else 0.0
    if refining or (anchors and (in_parts or anchors.are_poor(dm))):
        request = FockRequest(Purpose.UNROUNDED if refining else Purpose.EXACT)
        with exact._lsfock.carrier.carrying(request, None):
            mf.e_tot = exact.energy_tot(dm, vhf=exact.get_veff(exact.mol, dm))
        if geometry and not refining:
            geometry.anchors += 1
        anchors, drift = None, 0.0

    def estimate() -> float | None:
        if not (geometry and geometry.ledgers and geometry.matches(exact.mol)):
            return None
        error = geometry.energy_error(dm, refining, mf._reporter())
        return error + drift + (anchors.error_at(dm) if anchors else 0)

    return mf.lsfock_lead(estimate)
