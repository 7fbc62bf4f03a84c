"""The course of one SCF: its history of builds, its anchors, and its error estimate."""

from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyscf import lib
from pyscf.scf import hf

from lsfock_gpu.runtime.context import setting
from lsfock_gpu.scf.accuracy import slow_if_large
from lsfock_gpu.scf.admission import inner_solver, is_a
from lsfock_gpu.scf.builds import current_scf, unrounded
from lsfock_gpu.scf.copying import Changes
from lsfock_gpu.scf.diis import FastDIIS
from lsfock_gpu.scf.history import MOST_ROUGH_BUILDS, History
from lsfock_gpu.xc.history import current_history

_ORTHONORMAL = 1e-7


class _Running(NamedTuple):
    """The SCF at hand."""

    patient: bool  # whether it may begin with shortcuts
    histories: list[History]  # its own, once it has begun


_running: ContextVar[_Running | None] = ContextVar("running", default=None)


def quadrature() -> Any:
    from lsfock_gpu.scf import kohn_sham  # Hartree-Fock is spared the import of pyscf.dft

    return kohn_sham


def _made_orthonormal(mo_coeff: Any, overlap: np.ndarray) -> list[np.ndarray] | None:
    """Each spin's orbitals after Löwdin's step; None if they need none."""
    spins = np.reshape(mo_coeff, (-1, *np.shape(mo_coeff)[-2:]))
    metrics = [np.linalg.eigh(x.conj().T @ overlap @ x) for x in spins]
    noise = 1e-13 * np.abs(spins).max() ** 2  # in a nearly dependent basis
    if max(np.abs(values - 1).max() for values, _ in metrics) < _ORTHONORMAL + noise:
        return None
    return [
        x @ (vectors / np.sqrt(values)) @ vectors.conj().T
        for x, (values, vectors) in zip(spins, metrics, strict=True)
    ]


class ScfCycles:
    """Part of the mixin."""

    mol: Any
    error_estimate: float | None = None  # of e_tot, from rounding and screening, in hartree

    def get_veff(
        self: Any,
        mol: Any = None,
        dm: Any = None,
        dm_last: Any = None,
        vhf_last: Any = None,
        hermi: int = 1,
    ) -> Any:
        self.lsfock_follow_molecule()
        history = getattr(vhf_last, "lsfock_history", None) if np.ndim(dm_last) else None
        if history is None:
            running = _running.get()
            first = running is not None and not running.histories
            rough = first and running and running.patient and getattr(dm, "lsfock_guess", False)
            history = History(rough=bool(rough))
            if first and running:
                history.in_scf = True
                running.histories.append(history)
        history.begin_build(dm, dm_last)
        if isinstance(self, hf.KohnShamDFT):
            quadrature().build_grids(self, mol or self.mol, self.make_rdm1() if dm is None else dm)
        # PySCF gets no last density, and so passes the whole one: the increments are ours.
        build = partial(super().get_veff, mol, dm, hermi=hermi)  # type: ignore[misc]
        with setting(current_scf, history), setting(current_history, history.xc):
            potential, anchors = build(), history.anchors
            due = anchors and history.in_scf and history.builds > 1 and not history.xc.rough
            if not (anchors and due and (kind := anchors.due(dm, dm_last))):
                return lib.tag_array(potential, lsfock_history=history)
            self._reporter().note(
                f"Anchoring on {'an' if kind == 'anchor' else 'a nearly'} exact build."
            )
            history.anchoring = kind
            try:
                exact = build()
            finally:
                history.anchoring = None
        anchors.dm = np.array(dm) if kind == "anchor" else None
        self._lsfock_geometry.anchors += 1
        return lib.tag_array(exact, lsfock_history=history, lsfock_unanchored=potential)

    def get_fock(self, *args: Any, **kwargs: Any) -> Any:
        fock = super().get_fock  # type: ignore[misc]
        if len(args) > 5 and isinstance(args[5], FastDIIS):
            core, overlap, potential, dm = args[:4]
            if (before := getattr(potential, "lsfock_unanchored", None)) is not None:
                after, before = (
                    np.asarray(fock(core, overlap, x, dm)) for x in (potential, before)
                )
                args[5].correction = after - before
        return fock(*args, **kwargs)

    def eig(self: Any, *args: Any, **kwargs: Any) -> Any:
        with slow_if_large(self._reporter(), self.mol, "Diagonalising"):
            return super().eig(*args, **kwargs)  # type: ignore[misc]

    def get_init_guess(self: Any, mol: Any = None, key: Any = "minao", **kwargs: Any) -> Any:
        guess = super().get_init_guess(mol, key, **kwargs)  # type: ignore[misc]
        crude = isinstance(key, str) and not key.lower().startswith("chk")
        return lib.tag_array(guess, lsfock_guess=True) if crude else guess

    def scf(self: Any, *args: Any, **kwargs: Any) -> Any:
        registry, solve = self._lsfock.registry, super().scf  # type: ignore[misc]
        self.lsfock_follow_molecule()
        changes = Changes(self)
        patient = self.max_cycle > 2 * MOST_ROUGH_BUILDS and self.check_convergence is None

        def work() -> Any:
            if not is_a(self, "_DFHF"):
                self.lsfock_stores(self.mol)  # any refusal comes before the guess
            running = _Running(patient, [])
            try:
                with setting(_running, running):
                    solve(*args, **kwargs)
            finally:
                for history in running.histories:
                    history.in_scf = False
            if running.histories and running.histories[0].xc.stood_in:
                solve(self.make_rdm1())  # a loose tolerance was met on the coarse grid
            return changes.collect() if registry.ranks.size > 1 else None

        changed = registry.lead(work)
        if registry.ranks.rank:
            changes.take(changed)
            self._lsfock_eri_due = True
        return self.e_tot

    def _finalize(self: Any) -> Any:
        exact = inner_solver(self)
        if exact is not self and (orbitals := _made_orthonormal(self.mo_coeff, exact.get_ovlp())):
            # A second-order solver only rotates its last orbitals, even if the atoms have moved.
            self.kernel(orbitals[0] if len(orbitals) == 1 else np.array(orbitals), self.mo_occ)
            return self
        geometry = getattr(exact, "_lsfock_geometry", None)
        self.error_estimate = None
        if not is_a(exact, "_DFHF") and isinstance(exact, ScfCycles):
            dm, refining = self.make_rdm1(), self._lsfock.refine and self.converged
            running = _running.get()
            anchors = running.histories[0].anchors if running and running.histories else None
            # An SCF that was cut short may have ended far from any anchor.
            if refining or (anchors and anchors.are_poor(dm)):
                with setting(unrounded, refining), setting(_running, None):
                    self.e_tot = exact.energy_tot(dm, vhf=exact.get_veff(exact.mol, dm))  # type: ignore[attr-defined]
                if geometry and not refining:
                    geometry.anchors += 1
                anchors = None

            def estimate() -> float | None:
                if not (geometry and geometry.stores and geometry.matches(exact.mol)):
                    return None
                error = geometry.energy_error(dm, refining, self._reporter())
                return error + (anchors.error_between(dm, anchors.dm) if anchors else 0)

            self.error_estimate = self.lsfock_lead(estimate)
        return super()._finalize()  # type: ignore[misc]
