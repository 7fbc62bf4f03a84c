"""The methods that PySCF calls on an object of `apply`. Each hands over to a free function."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from pyscf import gto, lib
from pyscf.lib import logger
from pyscf.scf import ghf, hf

from lsfock_gpu.adapter import course, in_core
from lsfock_gpu.adapter.admission import inner_solver, is_fitted
from lsfock_gpu.adapter.attachment import Attachment, PyscfLog
from lsfock_gpu.adapter.carrier import demand_of_caller, reader_wants_integrals
from lsfock_gpu.adapter.copying import blank_object, describe_class, redirected
from lsfock_gpu.adapter.guest import Wanted
from lsfock_gpu.adapter.patches import is_patched
from lsfock_gpu.adapter.surroundings import qmmm
from lsfock_gpu.adapter.translation import exact_exchange, quadrature, scf_needs
from lsfock_gpu.coulomb.attraction import core_hamiltonian
from lsfock_gpu.fock.accuracy import product_tolerance
from lsfock_gpu.fock.from_store import JK
from lsfock_gpu.fock.integrals import Integrals, fingerprint
from lsfock_gpu.fock.registry import StoreRegistry
from lsfock_gpu.options import Options
from lsfock_gpu.runtime.ranks import Ranks
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.runtime.team import Team
from lsfock_gpu.scf.guess import minao_density

Solver = hf.SCF if TYPE_CHECKING else object  # PySCF mixes the real base class in
T = TypeVar("T")

_OURS_FROM = 300  # functions from which our core Hamiltonian and guess repay their set-up


class StoredSCF(Solver):  # type: ignore[misc, valid-type]
    __name_mixin__ = "Stored"
    _keys = frozenset({"error_estimate"})

    mol: gto.Mole
    error_estimate: float | None = None  # of e_tot, from rounding and screening, in hartree
    _lsfock: Attachment
    _lsfock_geometry: Integrals | None = None
    _lsfock_fingerprint: tuple  # of the molecule that the grids and the solvent are for
    _lsfock_estimate: float | None  # that an SCF leaves for `_finalize`
    _lsfock_solved: tuple[np.ndarray, Any] | None = None  # the last positions, and their `mo_coeff`
    _lsfock_eri_due = False  # plain PySCF would have made `_eri`
    _lsfock_eri_digest: tuple | None = None  # of an array known to be exact

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        """Only for `type(mf)(mol)`, which gets the default options."""
        super().__init__(*args, **kwargs)
        registry, log = StoreRegistry(Options(), Ranks()), PyscfLog(logger.new_logger(self))
        self._lsfock_fingerprint = fingerprint(self.mol)
        self.__dict__.update(vars(wrap(self, Attachment(registry, "difference", False, log))))

    # For the rest of this package.

    def _reporter(self) -> Reporter:
        self._lsfock.log.log = logger.new_logger(self)
        return self._lsfock.registry.reporter or self._lsfock.log

    def lsfock_stores(self, mol: gto.Mole) -> Integrals:
        geometry, reporter = self._lsfock_geometry, self._reporter()
        if geometry is None or not geometry.matches(mol):
            self._lsfock_geometry = geometry = None  # its memory is free before more is taken
            geometry = self._lsfock.registry.integrals_for(mol, scf_needs(self), reporter)
            self._lsfock_geometry = geometry
        return geometry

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
        wanted = Wanted(dm, hermi, *parts, omega, general, exact_exchange(self).share)
        tolerance, rough, refined, anchors = self._lsfock.carrier.demand

        def work() -> JK:
            in_core.refuse_if_custom(self)
            integrals = self.lsfock_stores(mol)
            if anchors and hermi == 1 and self._lsfock.algorithm != "total":
                return anchors.jk(integrals, wanted)
            source: Callable[..., JK] = integrals.unrounded if refined else integrals.exact
            return wanted.built(
                partial(integrals.products, rough=True) if rough else source, tolerance, dm
            )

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
        carrier = self._lsfock.carrier
        if isinstance(self, hf.KohnShamDFT):
            quadrature().build_grids(self, mol or self.mol, self.make_rdm1() if dm is None else dm)
        if anchors := carrier.running if self._is_in_pyscfs_loop else None:
            anchors.begin_potential()
        with carrier.carrying(carrier.demand._replace(anchors=anchors), carrier.running):
            return super().get_veff(mol, dm, hermi=hermi)  # the increments are ours

    def gen_response(self, *args: Any, **kwargs: Any) -> Callable[..., np.ndarray]:
        import pyscf.scf._response_functions  # noqa: F401

        self.lsfock_follow_molecule()
        demand, carrier = demand_of_caller(self), self._lsfock.carrier
        with carrier.carrying(demand, carrier.running):
            inner = super().gen_response(*args, **kwargs)
        smallest = self.lsfock_lead(lambda: self.lsfock_stores(self.mol).plan.smallest)

        def response(dm: np.ndarray) -> np.ndarray:
            tolerance = product_tolerance(demand.tolerance, np.asarray(dm), smallest)
            with carrier.carrying(demand._replace(tolerance=tolerance), carrier.running):
                return inner(dm)

        return response

    # The rest of an SCF.

    @property
    def _is_in_pyscfs_loop(self) -> bool:
        running = self._lsfock.carrier.running
        return running is not None and running.owner is self

    def scf(self, dm0: Any = None, **kwargs: Any) -> float:
        self.lsfock_follow_molecule()
        course.run_scf(self, super().scf, dm0, kwargs)
        return self.e_tot

    def get_hcore(self, mol: gto.Mole | None = None) -> np.ndarray:
        plain, mol = super().get_hcore, self.mol if mol is None else mol
        if charges := qmmm.charges_of(self, plain):
            return qmmm.core_hamiltonian(self, mol, charges)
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

    def _finalize(self) -> "StoredSCF":
        if self._is_in_pyscfs_loop:  # which may have to run again
            return self
        # A second-order solver only rotates its last orbitals, even if the atoms have moved.
        if (inner := inner_solver(self)) is not self and (
            orbitals := course.made_orthonormal(self.mo_coeff, inner.get_ovlp())
        ) is not None:
            self.kernel(orbitals, self.mo_occ)
            return self
        self.error_estimate = None
        is_known = "_lsfock_estimate" in vars(self)
        self.error_estimate = (
            self.__dict__.pop("_lsfock_estimate") if is_known else course.finish_energy(self)
        )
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
        if reader_wants_integrals():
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


def _forces() -> Any:
    import pyscf.grad  # noqa: F401  # only this gives PySCF's objects their `Gradients`

    from lsfock_gpu.adapter import forces

    return forces


def wrap(mf: Any, attachment: Attachment, geometry: Integrals | None = None) -> StoredSCF:
    wrapped = lib.view(mf, type(mf))
    if not isinstance(mf, StoredSCF):
        lib.set_class(wrapped, (StoredSCF, type(mf)))
        wrapped._lsfock_fingerprint = fingerprint(mf.mol)
        if mf.mo_coeff is not None:
            wrapped._lsfock_solved = mf.mol.atom_coords(), mf.mo_coeff
    vars(wrapped).update({name: redirected(x, mf, wrapped) for name, x in vars(mf).items()})
    wrapped._lsfock, wrapped._lsfock_geometry = attachment, geometry
    wrapped.scf_summary = dict(mf.scf_summary)
    if vars(mf).get("_eri") is not None:
        in_core.refuse_if_custom(wrapped)
        vars(wrapped).update(_eri=None, _lsfock_eri_due=True)
    if isinstance(mf, hf.KohnShamDFT):
        quadrature().use_our_quadrature(wrapped, attachment.registry.team, attachment.carrier)
    if (inner := inner_solver(mf)) is not mf:
        wrapped._scf = wrap(inner, attachment, geometry)
    return wrapped


def _unwrap(mf: StoredSCF) -> Any:
    plain = lib.view(mf, lib.drop_class(type(mf), StoredSCF))
    for name, value in list(vars(plain).items()):
        vars(plain)[name] = redirected(value, mf, plain)
        if name.startswith("_lsfock") or name == "error_estimate":
            delattr(plain, name)
    if isinstance(plain, hf.KohnShamDFT):
        quadrature().use_plain_quadrature(plain)
    if isinstance(vars(plain).get("_scf"), StoredSCF):
        plain._scf = plain._scf.undo_lsfock()
    return plain
