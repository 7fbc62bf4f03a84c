"""`apply(mf)`: a PySCF mean-field object whose J and K come from stored integrals."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.lib import logger
from pyscf.scf import ghf, hf, uhf

from lsfock_gpu.errors import InputError
from lsfock_gpu.fock.stored import JK, StoredIntegrals
from lsfock_gpu.options import ALGORITHMS, Options, check_choice
from lsfock_gpu.runtime.compatibility import SOLVER_NAMES, require_names
from lsfock_gpu.runtime.ranks import ranks_of
from lsfock_gpu.runtime.reporting import Reporter
from lsfock_gpu.scf.accuracy import judge_outcome, rounding_error, squared_size
from lsfock_gpu.scf.increments import Increments
from lsfock_gpu.scf.registry import REFINED, GeometryStores, StoreRegistry
from lsfock_gpu.slabs.specification import check_molecule

_RESULTS = "converged", "e_tot", "mo_energy", "mo_coeff", "mo_occ", "cycles", "scf_summary"
_REFUSED = {
    "_DFHF": "a density-fitted object. Leave out density_fit(), or call undo_df() first",
    "_SGXHF": "an object with seminumerical exchange. Leave out sgx_fit()",
    "DHF": "a four-component object. Use X2C instead",
}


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


class StoredSCF:
    """The mixin. PySCF's copies, scanners and wrappers of an object share its stores."""

    __name_mixin__ = "Stored"
    _keys = frozenset({"error_estimate"})

    mol: Any
    error_estimate: float | None = None  # of e_tot, from rounding and screening, in hartree
    _lsfock: _Settings
    _lsfock_geometry: GeometryStores | None = None
    _lsfock_mode = "plain"  # or, within get_veff, "first", "next" or "unrounded"

    def _reporter(self) -> Reporter:
        self._lsfock.log.log = logger.new_logger(self)
        return self._lsfock.registry.reporter or self._lsfock.log

    def _spins(self) -> int:
        if isinstance(self, ghf.GHF):
            return 4
        return 2 if self.mol.spin or isinstance(self, uhf.UHF) else 1

    def lsfock_stores(self, mol: Any) -> GeometryStores:
        if self._lsfock_geometry is None or not self._lsfock_geometry.matches(mol):
            self._lsfock_geometry = None  # its memory and disk are free before more is taken
            self._lsfock_geometry = self._lsfock.registry.stores_for(
                mol, self._spins(), self._reporter()
            )
        return self._lsfock_geometry

    def lsfock_integrals(self, mol: Any, omega: float) -> StoredIntegrals:
        registry, geometry = self._lsfock.registry, self.lsfock_stores(mol)
        if self._lsfock_mode == "unrounded":
            return registry.unrounded(geometry, omega, self._reporter())
        return registry.stored(geometry, omega, self._spins(), self._reporter())

    def get_jk(
        self,
        mol: Any = None,
        dm: Any = None,
        hermi: int | None = None,
        with_j: bool = True,
        with_k: bool = True,
        omega: float | None = None,
    ) -> JK:
        mol = self.mol if mol is None else mol
        dm = np.asarray(self.make_rdm1() if dm is None else dm)  # type: ignore[attr-defined]
        general, parts = isinstance(self, ghf.GHF), (bool(with_j), bool(with_k))
        hermi = int(not general) if hermi is None else hermi
        omega = float((mol.omega if omega is None else omega) or 0)

        def work() -> JK:
            _refuse_custom_integrals(self)
            stored = self.lsfock_integrals(mol, omega)

            def build(matrix: np.ndarray, is_change: bool) -> JK:
                def blocks(_: Any, stack: np.ndarray, hermi: int, *__: Any) -> JK:
                    return stored.jk(stack, hermi, *parts, is_change)

                if general:
                    return ghf.get_jk(mol, matrix, hermi, *parts, blocks)
                return blocks(mol, matrix, hermi)

            in_scf = self._lsfock_mode in ("first", "next") and hermi == 1
            if not in_scf or self._lsfock.algorithm == "total":
                return build(dm.astype(np.result_type(dm, float), copy=False), False)
            history = self.lsfock_stores(mol).histories.setdefault(
                (omega, parts), Increments(stored.threshold)
            )
            return history.jk(dm, self._lsfock_mode == "first", build)

        return self._lsfock.registry.ranks.lead(work, self._lsfock.registry.obey)

    def get_veff(
        self,
        mol: Any = None,
        dm: Any = None,
        dm_last: Any = None,
        vhf_last: Any = None,
        hermi: int = 1,
    ) -> Any:
        # PySCF gets no last density, and so passes the whole one: the increments are ours.
        mode = "first" if np.ndim(dm_last) == 0 else "next"
        with lib.temporary_env(
            self, _lsfock_mode=mode if self._lsfock_mode == "plain" else self._lsfock_mode
        ):
            return super().get_veff(mol, dm, hermi=hermi)  # type: ignore[misc]

    def reset(self, mol: Any = None) -> Any:
        super().reset(mol)  # type: ignore[misc]
        if self._lsfock_geometry and not self._lsfock_geometry.matches(self.mol):
            self._lsfock_geometry = None
        return self

    def scf(self, *args: Any, **kwargs: Any) -> Any:
        registry, solve = self._lsfock.registry, super().scf  # type: ignore[misc]

        def work() -> dict[str, Any]:
            if self._lsfock_geometry and not self._lsfock_geometry.matches(self.mol):
                self.reset(self.mol)  # an edit in place: grids and solvents must follow it too
            self.lsfock_stores(self.mol)  # any refusal comes before the guess
            solve(*args, **kwargs)
            return {name: getattr(self, name, None) for name in (*_RESULTS, "error_estimate")}

        vars(self).update(results := registry.ranks.lead(work, registry.obey))
        return results["e_tot"]

    def _finalize(self: Any) -> Any:
        geometry, dm = self._lsfock_geometry, self.make_rdm1()
        refining = self._lsfock.refine and self.converged
        if geometry and geometry.stores:
            stored = next(iter(geometry.stores.values()))
            size = squared_size(dm, stored.functions)
            error = rounding_error(
                dm, stored.functions, size, max(stored.threshold, stored.screening)
            )
            self.error_estimate = error * REFINED if refining else error
            judge_outcome(size, self.mol.nelectron, self.error_estimate, self._reporter())
        if refining:
            with lib.temporary_env(self, _lsfock_mode="unrounded"):
                self.e_tot = self.energy_tot(dm, vhf=self.get_veff(self.mol, dm))
        return super()._finalize()  # type: ignore[misc]

    def _transfer_attrs_(self, other: Any) -> Any:
        """PySCF calls this from to_ks() and to_hf()."""
        other = super()._transfer_attrs_(other)  # type: ignore[misc]
        return _wrap(other, self._lsfock, self._lsfock_geometry)

    def undo_lsfock(self) -> Any:
        """A copy that computes J and K as PySCF does."""
        plain = lib.view(self, lib.drop_class(type(self), StoredSCF))
        for name in ("_lsfock", "_lsfock_geometry", "_lsfock_mode", "error_estimate"):
            vars(plain).pop(name, None)
        if isinstance(vars(plain).get("_scf"), StoredSCF):
            plain._scf = plain._scf.undo_lsfock()
        return plain


def _is(mf: Any, name: str) -> bool:
    return any(cls.__name__ == name for cls in type(mf).__mro__)


def _refuse_custom_integrals(mf: Any) -> None:
    """`_eri` may be PySCF's own from an earlier run, or a model that we would ignore."""
    if mf._eri is not None:
        first = mf.mol.intor("int2e", shls_slice=(0, 1) * 4).flat[0]
        if not np.isclose(np.ravel(mf._eri)[0], first, rtol=1e-9, atol=0):
            raise InputError("apply() cannot use custom integrals in mf._eri. Set it to None.")


def _wrap(mf: Any, settings: _Settings, geometry: GeometryStores | None = None) -> Any:
    if isinstance(mf, StoredSCF):
        wrapped = lib.view(mf, type(mf))
    else:
        wrapped = lib.set_class(lib.view(mf, type(mf)), (StoredSCF, type(mf)))
    wrapped._lsfock, wrapped._lsfock_geometry, wrapped._eri = settings, geometry, None
    wrapped.scf_summary = dict(mf.scf_summary)
    if isinstance(vars(mf).get("_scf"), hf.SCF):  # a second-order solver holds its first-order one
        wrapped._scf = _wrap(mf._scf, settings, geometry)
    return wrapped


def attach(mf: Any, registry: StoreRegistry, algorithm: str, refine: bool) -> Any:
    check_choice("algorithm", algorithm, ALGORITHMS)
    if not isinstance(mf, hf.SCF):
        raise InputError(f"apply() takes a PySCF mean-field object, not {type(mf).__name__}.")
    check_molecule(mf.mol)
    require_names(mf, SOLVER_NAMES)
    for name, reason in _REFUSED.items():
        if _is(mf, name):
            raise InputError(f"apply() cannot use {reason}.")
    if not isinstance(mf, hf.RHF | uhf.UHF | ghf.GHF):
        raise InputError("apply() takes RHF, UHF, ROHF, GHF and their Kohn-Sham forms only.")
    if "get_jk" in vars(mf) or "get_veff" in vars(mf):
        raise InputError("apply() cannot use an object with its own get_jk or get_veff. Remove it.")
    _refuse_custom_integrals(mf)
    return _wrap(mf, _Settings(registry, algorithm, bool(refine), _Log(logger.new_logger(mf))))


def apply(
    mf: Any,
    *,
    algorithm: str = "difference",
    refine: bool = False,
    comm: Any = None,
    **options: Any,
) -> Any:
    """A copy of `mf` that takes J and K from stored integrals. `undo_lsfock()` gives a plain one.

    The options are those of `FockBuilder`. The integrals are made at the first J or K, and made
    again when the molecule changes. After an SCF, `error_estimate` is set beside `e_tot`. With an
    mpi4py `comm`, every rank makes every call; rank 0 runs the SCF and all get its results.
    """
    return attach(mf, StoreRegistry(Options.parse(**options), ranks_of(comm)), algorithm, refine)
