"""`apply(mf)`: a PySCF mean-field object whose J and K come from stored integrals."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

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
from lsfock_gpu.scf.admission import check_solver, inner_solver
from lsfock_gpu.scf.anchoring import anchor_setting
from lsfock_gpu.scf.builds import build_jk, only_steering, unrounded
from lsfock_gpu.scf.copying import blank_object, describe_class, redirected
from lsfock_gpu.scf.cycles import ScfCycles, quadrature
from lsfock_gpu.scf.diis import FastDIIS
from lsfock_gpu.scf.guess import minao_density
from lsfock_gpu.scf.in_core import InCoreIntegrals
from lsfock_gpu.scf.registry import GeometryStores, StoreRegistry, fingerprint
from lsfock_gpu.scf.solvers import demand_of_caller
from lsfock_gpu.scf.traces import AccurateTraces
from lsfock_gpu.xc.history import response_tolerance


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


class StoredSCF(ScfCycles, AccurateTraces, InCoreIntegrals):
    """The mixin. PySCF's copies, scanners and wrappers of an object share its stores."""

    __name_mixin__ = "Stored"
    _keys = frozenset({"error_estimate"})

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

    def init_guess_by_minao(self: Any, mol: Any = None, *args: Any, **kwargs: Any) -> Any:
        plain, mol = super().init_guess_by_minao, self.mol if mol is None else mol  # type: ignore[misc]
        ours = mol.nao_nr() > LARGE and plain.__func__ is hf.SCF.init_guess_by_minao
        dm = minao_density(mol) if ours else None
        return plain(mol, *args, **kwargs) if dm is None else dm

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
            quadrature().use_plain_quadrature(plain)
        if isinstance(vars(plain).get("_scf"), StoredSCF):
            plain._scf = plain._scf.undo_lsfock()
        return plain


def scf_needs(mf: Any) -> ScfNeeds:
    spins = 4 if isinstance(mf, ghf.GHF) else 2 if mf.mol.spin or isinstance(mf, uhf.UHF) else 1
    if not isinstance(mf, hf.KohnShamDFT):
        return ScfNeeds(spins)
    stores = 2 if mf._numint.rsh_coeff(mf.xc)[0] else 1
    return ScfNeeds(spins, quadrature().grid_bytes(mf, spins), stores)


def _is_fitted_below(mf: Any) -> bool:
    """Whether `apply` came after the density fitting of an orbital Hessian, which then stays."""
    classes = type(mf).__mro__
    return any(cls.__name__ == "_DFHF" for cls in classes[classes.index(StoredSCF) :])


def _forces() -> Any:
    import pyscf.grad  # noqa: F401  # only this gives PySCF's objects their `Gradients`

    from lsfock_gpu.gradients import electronic

    return electronic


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
        quadrature().use_our_quadrature(wrapped, settings.registry.workers)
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
