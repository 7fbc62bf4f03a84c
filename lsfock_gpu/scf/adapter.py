"""`apply(mf)`: a PySCF mean-field object whose J and K come from stored integrals."""

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from pyscf import lib
from pyscf.lib import logger
from pyscf.scf import diis, ghf, hf, uhf

from lsfock_gpu.fock.budget import ScfNeeds
from lsfock_gpu.fock.stored import JK, StoredIntegrals
from lsfock_gpu.integrals.attraction import nuclear_attraction
from lsfock_gpu.options import ALGORITHMS, Options, check_choice
from lsfock_gpu.runtime.context import setting
from lsfock_gpu.runtime.ranks import ranks_of
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.workers import Workers
from lsfock_gpu.scf.accuracy import LARGE
from lsfock_gpu.scf.admission import check_solver, inner_solver, is_a
from lsfock_gpu.scf.anchoring import anchor_setting
from lsfock_gpu.scf.builds import build_jk, current_scf, only_steering, unrounded
from lsfock_gpu.scf.copying import Changes, blank_object, describe_class, redirected
from lsfock_gpu.scf.diis import FastDIIS
from lsfock_gpu.scf.history import MOST_ROUGH_BUILDS, History
from lsfock_gpu.scf.in_core import InCoreIntegrals
from lsfock_gpu.scf.registry import GeometryStores, StoreRegistry, fingerprint
from lsfock_gpu.scf.solvers import demand_of_caller
from lsfock_gpu.xc.history import current_history, response_tolerance


class _Running(NamedTuple):
    """The SCF at hand."""

    patient: bool  # whether it may begin with shortcuts
    histories: list[History]  # its own, once it has begun


_running: ContextVar[_Running | None] = ContextVar("running", default=None)


class _Log(Reporter):
    """Follows an object's `verbose` and `stdout`, without keeping the object alive."""

    def __init__(self, log: logger.Logger) -> None:
        self.log = log

    def __reduce__(self) -> tuple:
        return _Log, (None,)  # a stream cannot be pickled, and the log is renewed before each use

    def note(self, message: str) -> None:
        self.log.note("%s", message)

    def warn(self, message: str) -> None:
        self.log.warn("%s", message)


@dataclass(frozen=True)
class _Settings:
    registry: StoreRegistry
    algorithm: str
    refine: bool
    log: _Log


class StoredSCF(InCoreIntegrals):
    """The mixin. PySCF's copies, scanners and wrappers of an object share its stores."""

    __name_mixin__ = "Stored"
    _keys = frozenset({"error_estimate"})

    error_estimate: float | None = None  # of e_tot, from rounding and screening, in hartree
    _lsfock: _Settings
    _lsfock_geometry: GeometryStores | None = None
    _lsfock_fingerprint: tuple  # of the molecule that the grids and the solvent are for

    def __reduce_ex__(self: Any, _: Any) -> tuple:
        return blank_object, (describe_class(type(self)),), self.__getstate__()

    @property
    def max_memory(self) -> float:
        """PySCF takes the whole process's memory from this, so our caches come on top."""
        ours = self._lsfock_geometry.resident_bytes() if self._lsfock_geometry else 0
        return vars(self)["max_memory"] + ours / 1e6 if ours else vars(self)["max_memory"]

    @max_memory.setter
    def max_memory(self, megabytes: float) -> None:
        self.__dict__["max_memory"] = megabytes

    def _reporter(self) -> Reporter:
        self._lsfock.log.log = logger.new_logger(self)
        return self._lsfock.registry.reporter or self._lsfock.log

    def lsfock_stores(self, mol: Any) -> GeometryStores:
        geometry = self._lsfock_geometry
        if geometry is None or not geometry.matches(mol):
            self._lsfock_geometry = geometry = None  # its memory is free before more is taken
            geometry = self._lsfock.registry.stores_for(mol, scf_needs(self), self._reporter())
            self._lsfock_geometry = geometry
        return geometry

    def lsfock_integrals(self, mol: Any, omega: float) -> StoredIntegrals:
        registry, geometry = self._lsfock.registry, self.lsfock_stores(mol)
        if unrounded.get():
            return registry.unrounded(geometry, omega, self._reporter())
        return registry.stored(geometry, omega, self._reporter())

    def lsfock_follow_molecule(self: Any) -> None:
        """After an edit in place, grids and solvents must follow the molecule too."""
        if (inner := inner_solver(self)) is not self and isinstance(inner, StoredSCF):
            inner.lsfock_follow_molecule()
        if fingerprint(self.mol) == self._lsfock_fingerprint:
            return
        if inner is self:
            self.reset(self.mol)
        else:  # its `reset` would hand an orbital Hessian's smaller basis to the inner solver
            self._lsfock_fingerprint, self._eri = fingerprint(self.mol), None
            for name in ("grids", "nlcgrids", "with_df"):
                if (own := getattr(self, name, None)) not in (None, getattr(inner, name, None)):
                    own.reset(self.mol)

    def get_jk(
        self: Any,
        mol: Any = None,
        dm: Any = None,
        hermi: int | None = None,
        with_j: bool = True,
        with_k: bool = True,
        omega: float | None = None,
    ) -> JK:
        self.lsfock_follow_molecule()
        general, parts = isinstance(self, ghf.GHF), (bool(with_j), bool(with_k))
        hermi = int(not general) if hermi is None else hermi
        if _is_fitted_below(self):
            return super().get_jk(mol, dm, hermi, *parts, omega)  # type: ignore[misc]
        mol = self.mol if mol is None else mol
        dm = np.asarray(self.make_rdm1() if dm is None else dm)
        self._lsfock_eri_due |= not omega
        omega = float((mol.omega if omega is None else omega) or 0)

        def work() -> JK:
            self._refuse_custom_integrals()
            return build_jk(self, mol, dm, hermi, parts, omega)

        return self.lsfock_lead(work)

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
            _quadrature().build_grids(self, mol or self.mol, self.make_rdm1() if dm is None else dm)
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

    def get_hcore(self: Any, mol: Any = None) -> np.ndarray:
        plain, mol = super().get_hcore, self.mol if mol is None else mol  # type: ignore[misc]
        if (
            mol.nao_nr() <= LARGE
            or plain.__func__ is not hf.SCF.get_hcore
            or mol._pseudo
            or mol.omega
        ):
            return plain(mol)
        core = mol.intor_symmetric("int1e_kin") + nuclear_attraction(
            mol, self.lsfock_workers.pool()
        )
        return core + mol.intor_symmetric("ECPscalar") if mol.has_ecp() else core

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

    def get_init_guess(self: Any, mol: Any = None, key: Any = "minao", **kwargs: Any) -> Any:
        guess = super().get_init_guess(mol, key, **kwargs)  # type: ignore[misc]
        crude = isinstance(key, str) and not key.lower().startswith("chk")
        return lib.tag_array(guess, lsfock_guess=True) if crude else guess

    def gen_response(self: Any, *args: Any, **kwargs: Any) -> Callable[[Any], Any]:
        import pyscf.scf._response_functions  # noqa: F401

        self.lsfock_follow_molecule()
        tolerance, steering = demand_of_caller(self)
        inner = super().gen_response(*args, **kwargs)  # type: ignore[misc]

        def response(dm: Any) -> Any:
            with setting(response_tolerance, tolerance), setting(only_steering, steering):
                return inner(dm)

        return response

    def nuc_grad_method(self) -> Any:
        return _forces().with_our_forces(super().nuc_grad_method())  # type: ignore[misc]

    def Gradients(self) -> Any:
        return _forces().with_our_forces(super().Gradients())  # type: ignore[misc]

    def lsfock_lead(self, work: Callable[[], Any]) -> Any:
        return self._lsfock.registry.lead(work)

    @property
    def lsfock_workers(self) -> Workers:
        return self._lsfock.registry.workers

    def build(self, mol: Any = None) -> Any:
        self.lsfock_follow_molecule()
        return super().build(mol)  # type: ignore[misc]

    def reset(self, mol: Any = None) -> Any:
        super().reset(mol)  # type: ignore[misc]
        self._lsfock_fingerprint = fingerprint(self.mol)
        if self._lsfock_geometry and not self._lsfock_geometry.matches(self.mol):
            self._lsfock_geometry = None
        return self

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
        geometry = getattr(exact, "_lsfock_geometry", None)
        self.error_estimate = None
        if not is_a(exact, "_DFHF") and isinstance(exact, StoredSCF):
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

    def _transfer_attrs_(self, other: Any) -> Any:
        """PySCF calls this from to_ks() and to_hf()."""
        other = super()._transfer_attrs_(other)  # type: ignore[misc]
        wrapped = _wrap(other, self._lsfock, self._lsfock_geometry)
        wrapped._lsfock_eri_due |= self._lsfock_eri_due
        return wrapped

    def undo_lsfock(self) -> Any:
        """A copy that computes J and K as PySCF does."""
        self.lsfock_follow_molecule()
        self._make_due_integrals()
        plain = lib.view(self, lib.drop_class(type(self), StoredSCF))
        for name, value in list(vars(plain).items()):
            vars(plain)[name] = redirected(value, self, plain)
            if name.startswith("_lsfock") or name == "error_estimate" or value is FastDIIS:
                delattr(plain, name)
        if isinstance(plain, hf.KohnShamDFT):
            _quadrature().use_plain_quadrature(plain)
        if isinstance(vars(plain).get("_scf"), StoredSCF):
            plain._scf = plain._scf.undo_lsfock()
        return plain


def scf_needs(mf: Any) -> ScfNeeds:
    spins = 4 if isinstance(mf, ghf.GHF) else 2 if mf.mol.spin or isinstance(mf, uhf.UHF) else 1
    if not isinstance(mf, hf.KohnShamDFT):
        return ScfNeeds(spins)
    stores = 2 if mf._numint.rsh_coeff(mf.xc)[0] else 1
    return ScfNeeds(spins, _quadrature().grid_bytes(mf, spins), stores)


def _is_fitted_below(mf: Any) -> bool:
    """Whether `apply` came after the density fitting of an orbital Hessian, which then stays."""
    classes = type(mf).__mro__
    return any(cls.__name__ == "_DFHF" for cls in classes[classes.index(StoredSCF) :])


def _forces() -> Any:
    import pyscf.grad  # noqa: F401  # only this gives PySCF's objects their `Gradients`

    from lsfock_gpu.gradients import electronic

    return electronic


def _quadrature() -> Any:
    from lsfock_gpu.scf import kohn_sham  # Hartree-Fock is spared the import of pyscf.dft

    return kohn_sham


def _wrap(mf: Any, settings: _Settings, geometry: GeometryStores | None = None) -> Any:
    wrapped = lib.view(mf, type(mf))
    if not isinstance(mf, StoredSCF):
        lib.set_class(wrapped, (StoredSCF, type(mf)))
        wrapped._lsfock_fingerprint = fingerprint(mf.mol)
    vars(wrapped).update({name: redirected(x, mf, wrapped) for name, x in vars(mf).items()})
    wrapped._lsfock, wrapped._lsfock_geometry = settings, geometry
    wrapped.scf_summary = dict(mf.scf_summary)
    if vars(mf).get("_eri") is not None:
        wrapped._refuse_custom_integrals()
        vars(wrapped).update(_eri=None, _lsfock_eri_due=True)
    if isinstance(mf, hf.KohnShamDFT):
        _quadrature().use_our_quadrature(wrapped, settings.registry.workers)
    if wrapped.DIIS is diis.CDIIS:
        wrapped.DIIS = FastDIIS
    if (inner := inner_solver(mf)) is not mf:
        wrapped._scf = _wrap(inner, settings, geometry)
    return wrapped


def attach(mf: Any, registry: StoreRegistry, algorithm: str, refine: bool) -> Any:
    check_choice("algorithm", algorithm, ALGORITHMS)
    check_solver(mf)
    return _wrap(mf, _Settings(registry, algorithm, bool(refine), _Log(logger.new_logger(mf))))


def apply(
    mf: Any,
    *,
    algorithm: str = "difference",
    refine: bool = False,
    anchor: str = "auto",
    comm: Any = None,
    **options: Any,
) -> Any:
    """A copy of `mf` that takes J and K from stored integrals. `undo_lsfock()` gives a plain one.

    The options are those of `FockBuilder`. The integrals are made at the first J or K, and made
    again when the molecule changes. After an SCF, `error_estimate` is set beside `e_tot`. With an
    mpi4py `comm`, every rank makes every call; rank 0 runs the SCF and all get its results.
    """
    anchor = anchor_setting(anchor, algorithm)
    registry = StoreRegistry(Options.parse(**options), ranks_of(comm), anchor=anchor)
    return attach(mf, registry, algorithm, refine)
