"""The methods that PySCF calls on an object of `apply`. Each hands over to a free function."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from pyscf import gto, lib
from pyscf.lib import logger
from pyscf.scf import diis, ghf, hf, uhf

from lsfock_gpu.adapter import backchannels, cycles, in_core
from lsfock_gpu.adapter.admission import inner_solver, is_fitted
from lsfock_gpu.adapter.attachment import Attachment, PyscfLog
from lsfock_gpu.adapter.copying import blank_object, describe_class, redirected
from lsfock_gpu.adapter.cycles import quadrature
from lsfock_gpu.adapter.patches import is_patched
from lsfock_gpu.fock.budget import ScfNeeds
from lsfock_gpu.fock.from_store import JK
from lsfock_gpu.fock.ledger import Ledger
from lsfock_gpu.integrals.attraction import core_hamiltonian
from lsfock_gpu.methods.lean import Solver
from lsfock_gpu.methods.mean_field import exchange_share
from lsfock_gpu.options import Options
from lsfock_gpu.runtime.ranks import Ranks
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.team import Team
from lsfock_gpu.scf.accuracy import slow_if_large
from lsfock_gpu.scf.diis import FastDIIS
from lsfock_gpu.scf.guess import made_orthonormal, minao_density
from lsfock_gpu.scf.registry import GeometryStores, StoreRegistry, fingerprint
from lsfock_gpu.scf.request import FockRequest
from lsfock_gpu.scf.routing import Integrals, Wanted, build_jk
from lsfock_gpu.scf.traces import electronic_energy

T = TypeVar("T")

_OURS_FROM = 300  # functions from which our core Hamiltonian and guess repay their set-up


class StoredSCF(Solver):
    __name_mixin__ = "Stored"
    _keys = frozenset({"error_estimate"})

    mol: gto.Mole
    error_estimate: float | None = None  # of e_tot, from rounding and screening, in hartree
    _lsfock: Attachment
    _lsfock_geometry: GeometryStores | None = None
    _lsfock_fingerprint: tuple  # of the molecule that the grids and the solvent are for
    _lsfock_eri_due = False  # plain PySCF would have made `_eri`
    _lsfock_eri_digest: tuple | None = None  # of an array known to be exact

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """Only for `type(mf)(mol)`, which gets the default options."""
        super().__init__(*args, **kwargs)
        registry, log = StoreRegistry(Options(), Ranks()), PyscfLog(logger.new_logger(self))
        self._lsfock_fingerprint = fingerprint(self.mol)
        self.__dict__.update(vars(wrap(self, Attachment(registry, "difference", False, log))))

    # For the rest of this package, and for jobs.

    def _reporter(self) -> Reporter:
        self._lsfock.log.log = logger.new_logger(self)
        return self._lsfock.registry.reporter or self._lsfock.log

    def lsfock_stores(self, mol: gto.Mole) -> GeometryStores:
        geometry = self._lsfock_geometry
        if geometry is None or not geometry.matches(mol):
            self._lsfock_geometry = geometry = None  # its memory is free before more is taken
            geometry = self._lsfock.registry.stores_for(mol, scf_needs(self), self._reporter())
            self._lsfock_geometry = geometry
        return geometry

    def lsfock_integrals(self, mol: gto.Mole) -> Ledger:
        """Ready for this method's first J."""
        registry, geometry = self._lsfock.registry, self.lsfock_stores(mol)
        if not exchange_share(self) and registry.may_go_without_store(geometry):
            return registry.direct(geometry, 0.0)
        return registry.stored(geometry, 0.0, self._reporter())

    def lsfock_lead(self, work: Callable[[], T]) -> T:
        return self._lsfock.registry.lead(work)

    @property
    def lsfock_team(self) -> Team:
        return self._lsfock.registry.team

    def lsfock_follow_molecule(self) -> None:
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

    # Fock builds.

    def get_jk(
        self,
        mol: gto.Mole | None = None,
        dm: Any = None,
        hermi: int | None = None,
        with_j: bool = True,
        with_k: bool = True,
        omega: float | None = None,
    ) -> JK:
        self.lsfock_follow_molecule()
        general, parts = isinstance(self, ghf.GHF), (bool(with_j), bool(with_k))
        hermi = int(not general) if hermi is None else hermi
        if is_fitted(self, below=StoredSCF):  # an orbital Hessian's fitting stays
            return super().get_jk(mol, dm, hermi, *parts, omega)
        mol = self.mol if mol is None else mol
        dm = np.asarray(self.make_rdm1() if dm is None else dm)
        self._lsfock_eri_due |= not omega
        omega = float((mol.omega if omega is None else omega) or 0)
        wanted = Wanted(dm, hermi, *parts, omega, general, exchange_share(self))
        request = self._lsfock.carrier.request
        if self._lsfock.algorithm == "total":
            request = replace(request, history=None)

        def work() -> JK:
            in_core.refuse_if_custom(self)
            integrals = Integrals(self._lsfock.registry, self.lsfock_stores(mol), self._reporter())
            return build_jk(integrals, wanted, request)

        return self.lsfock_lead(work)

    def get_veff(
        self,
        mol: gto.Mole | None = None,
        dm: Any = None,
        dm_last: Any = None,
        vhf_last: Any = None,
        hermi: int = 1,
    ) -> np.ndarray:
        self.lsfock_follow_molecule()
        build = partial(super().get_veff, mol, dm, hermi=hermi)
        return cycles.potential(self, build, mol, dm, dm_last, vhf_last)

    def gen_response(self, *args: Any, **kwargs: Any) -> Callable[..., np.ndarray]:
        """Our own solvers pass a `request` with each density. PySCF's have theirs guessed."""
        import pyscf.scf._response_functions  # noqa: F401

        self.lsfock_follow_molecule()
        guessed, carrier = backchannels.demand_of_caller(self), self._lsfock.carrier
        with carrier.carrying(guessed, carrier.running):
            inner = super().gen_response(*args, **kwargs)

        def response(dm: np.ndarray, request: FockRequest = guessed) -> np.ndarray:
            with carrier.carrying(request, carrier.running):
                return inner(dm)

        return response

    # The rest of an SCF.

    def scf(self, *args: Any, **kwargs: Any) -> float:
        self.lsfock_follow_molecule()
        cycles.run_scf(self, super().scf, *args, **kwargs)
        return self.e_tot

    def get_hcore(self, mol: gto.Mole | None = None) -> np.ndarray:
        plain, mol = super().get_hcore, self.mol if mol is None else mol
        ours = mol.nao_nr() > _OURS_FROM and plain.__func__ is hf.SCF.get_hcore
        ours = ours and not is_patched(self, "get_hcore")
        if not ours or mol._pseudo or mol.omega:
            return plain(mol)
        return core_hamiltonian(mol, self.lsfock_team.pool)

    def init_guess_by_minao(self, mol: gto.Mole | None = None, *args: Any, **kwargs: Any) -> Any:
        plain, mol = super().init_guess_by_minao, self.mol if mol is None else mol
        ours = mol.nao_nr() > _OURS_FROM and plain.__func__ is hf.SCF.init_guess_by_minao
        ours = ours and not is_patched(self, "init_guess_by_minao")
        dm = minao_density(mol) if ours else None
        return plain(mol, *args, **kwargs) if dm is None else dm

    def get_init_guess(self, mol: gto.Mole | None = None, key: Any = "minao", **kwargs: Any) -> Any:
        guess = super().get_init_guess(mol, key, **kwargs)
        crude = isinstance(key, str) and not key.lower().startswith("chk")
        return backchannels.as_crude_guess(guess) if crude else guess

    def get_fock(self, *args: Any, **kwargs: Any) -> np.ndarray:
        return cycles.fock_matrix(self, super().get_fock, args, kwargs)

    def eig(self, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        with slow_if_large(self._reporter(), self.mol, "Diagonalising"):
            return super().eig(*args, **kwargs)

    def energy_elec(self, dm: Any = None, h1e: Any = None, vhf: Any = None) -> tuple[float, float]:
        if dm is None or h1e is None or vhf is None:
            return super().energy_elec(dm, h1e, vhf)
        return electronic_energy(
            self.lsfock_team.pool, super().energy_elec, self.scf_summary, dm, h1e, vhf
        )

    def _finalize(self) -> "StoredSCF":
        # A second-order solver only rotates its last orbitals, even if the atoms have moved.
        if (inner := inner_solver(self)) is not self and (
            orbitals := made_orthonormal(self.mo_coeff, inner.get_ovlp())
        ) is not None:
            self.kernel(orbitals, self.mo_occ)
            return self
        self.error_estimate = None
        self.error_estimate = cycles.finish_energy(self)
        return super()._finalize()

    def nuc_grad_method(self) -> Any:
        return _forces().with_our_forces(super().nuc_grad_method())

    def Gradients(self) -> Any:
        return _forces().with_our_forces(super().Gradients())

    def Hessian(self) -> Any:
        from lsfock_gpu.adapter.hessian import our_hessian

        return our_hessian(self, super().Hessian)

    # The object's life: edits, copies and pickles.

    @property
    def max_memory(self) -> float:
        """PySCF takes the whole process's memory from this, so our caches come on top."""
        ours = self._lsfock_geometry.resident_bytes() if self._lsfock_geometry else 0
        return vars(self)["max_memory"] + ours / 1e6 if ours else vars(self)["max_memory"]

    @max_memory.setter
    def max_memory(self, megabytes: float) -> None:
        self.__dict__["max_memory"] = megabytes

    @property
    def _eri(self) -> np.ndarray | None:
        if is_fitted(inner_solver(self)):
            return None  # or MP2 would take exact integrals in place of the fitted ones
        if backchannels.reader_wants_integrals():
            self.lsfock_follow_molecule()
            in_core.make_if_due(self)
        return vars(self).get("_eri")

    @_eri.setter
    def _eri(self, value: np.ndarray | None) -> None:
        self.__dict__.update(_eri=value, _lsfock_eri_due=False)

    def build(self, mol: gto.Mole | None = None) -> "StoredSCF":
        self.lsfock_follow_molecule()
        return super().build(mol)

    def reset(self, mol: gto.Mole | None = None) -> "StoredSCF":
        super().reset(mol)
        self._lsfock_fingerprint = fingerprint(self.mol)
        if self._lsfock_geometry and not self._lsfock_geometry.matches(self.mol):
            self._lsfock_geometry = None
        return self

    def __reduce_ex__(self, _: Any) -> tuple:
        return blank_object, (describe_class(type(self)),), self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if isinstance(self, hf.KohnShamDFT) and type(self._numint).__name__ == "FastNumInt":
            quadrature().use_our_quadrature(self, self.lsfock_team, self._lsfock.carrier)

    def _transfer_attrs_(self, other: Any) -> "StoredSCF":
        """PySCF calls this from to_ks() and to_hf()."""
        wrapped = wrap(super()._transfer_attrs_(other), self._lsfock, self._lsfock_geometry)
        wrapped._lsfock_eri_due |= self._lsfock_eri_due
        return wrapped

    def undo_lsfock(self) -> Any:
        """A copy that computes J and K as PySCF does."""
        self.lsfock_follow_molecule()
        in_core.make_if_due(self)
        return _unwrap(self)


def scf_needs(mf: Any) -> ScfNeeds:
    spins = 4 if isinstance(mf, ghf.GHF) else 2 if mf.mol.spin or isinstance(mf, uhf.UHF) else 1
    needs = ScfNeeds(spins, later_bytes=vars(mf).get("_lsfock_later_bytes", 0))
    if vars(mf).get("_lsfock_has_no_response"):
        needs = needs._replace(exchange_alone=exchange_share(mf))
    if not isinstance(mf, hf.KohnShamDFT):
        return needs
    stores = 2 if mf._numint.rsh_coeff(mf.xc)[0] else 1
    return needs._replace(grid_bytes=quadrature().grid_bytes(mf, spins), stores=stores)


def _forces() -> Any:
    import pyscf.grad  # noqa: F401  # only this gives PySCF's objects their `Gradients`

    from lsfock_gpu.adapter import forces

    return forces


def wrap(mf: Any, attachment: Attachment, geometry: GeometryStores | None = None) -> StoredSCF:
    wrapped = lib.view(mf, type(mf))
    if not isinstance(mf, StoredSCF):
        lib.set_class(wrapped, (StoredSCF, type(mf)))
        wrapped._lsfock_fingerprint = fingerprint(mf.mol)
    vars(wrapped).update({name: redirected(x, mf, wrapped) for name, x in vars(mf).items()})
    wrapped._lsfock, wrapped._lsfock_geometry = attachment, geometry
    wrapped.scf_summary = dict(mf.scf_summary)
    if vars(mf).get("_eri") is not None:
        in_core.refuse_if_custom(wrapped)
        vars(wrapped).update(_eri=None, _lsfock_eri_due=True)
    if isinstance(mf, hf.KohnShamDFT):
        quadrature().use_our_quadrature(wrapped, attachment.registry.team, attachment.carrier)
    if wrapped.DIIS is diis.CDIIS:
        wrapped.DIIS = FastDIIS
    if (inner := inner_solver(mf)) is not mf:
        wrapped._scf = wrap(inner, attachment, geometry)
    return wrapped


def _unwrap(mf: StoredSCF) -> Any:
    plain = lib.view(mf, lib.drop_class(type(mf), StoredSCF))
    for name, value in list(vars(plain).items()):
        vars(plain)[name] = redirected(value, mf, plain)
        if name.startswith("_lsfock") or name == "error_estimate" or value is FastDIIS:
            delattr(plain, name)
    if isinstance(plain, hf.KohnShamDFT):
        quadrature().use_plain_quadrature(plain)
    if isinstance(vars(plain).get("_scf"), StoredSCF):
        plain._scf = plain._scf.undo_lsfock()
    return plain
