"""PySCF's Hessian objects: analytic where we have every term, and else by differences of forces."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pyscf.hessian  # noqa: F401  # only this gives PySCF's objects their `Hessian`
from pyscf import gto, lib
from pyscf.hessian.rhf import HessianBase
from pyscf.scf import hf, rohf

from lsfock_gpu.adapter import translation
from lsfock_gpu.adapter.forces import has_our_quadrature
from lsfock_gpu.adapter.patches import is_patched
from lsfock_gpu.properties import hessian
from lsfock_gpu.scf.carrying import Carried
from lsfock_gpu.terms.hamiltonian import Hamiltonian

Base = HessianBase if TYPE_CHECKING else object  # PySCF mixes the real base class in
_PARTS = "hess_elec", "partial_hess_elec", "make_h1", "solve_mo1", "get_hcore", "hcore_generator"


def _electronic(mf: Any) -> Hamiltonian:
    dms = np.reshape(mf.make_rdm1(), (-1, mf.mol.nao, mf.mol.nao))
    return translation.hamiltonian_of(mf, mf.lsfock_stores(mf.mol), mf.get_hcore(), dms, True)


def _lacks_analytic_hessian(mf: Any) -> str | None:
    return mf.lsfock_lead(lambda: _electronic(mf).lacks_hessian)


def _by_differences(mf: Any, cause: str) -> hessian.SecondDerivatives:
    """The whole Hessian."""
    carried, spin = (
        Carried(mf.mol.atom_coords(), translation.orbitals_of(mf)),
        translation.spin_of(mf),
    )

    def solved_at(mol: gto.Mole) -> np.ndarray | None:
        moved = translation.moved_copy(mf, mol)
        moved.set(verbose=0, chkfile=None, callback=None, level_shift=0)
        moved.conv_tol = min(mf.conv_tol, hessian.DISPLACED_ENERGY)
        moved.set(conv_tol_grad=hessian.DISPLACED_RESIDUAL, max_cycle=max(mf.max_cycle, 100))
        dms = carried.densities(spin, mol)
        if not moved.run(dms[0] if len(dms) == 1 else dms).converged:
            return None
        gradients = moved.nuc_grad_method().set(verbose=0)
        if isinstance(mf, hf.KohnShamDFT):
            gradients.grid_response = True
        return np.vstack([gradients.kernel(), moved.dip_moment(unit="au", verbose=0)])

    return hessian.hessian_by_differences(mf.mol, solved_at, cause, mf._reporter())


class FastHessian(Base):  # type: ignore[misc, valid-type]
    """The mixin. PySCF's `kernel` adds the nuclei, the dispersion and the solvent's own terms."""

    __name_mixin__ = "Stored"
    _keys = frozenset({"dipole_derivatives"})
    dipole_derivatives: np.ndarray | None = None  # [atom, axis, axis of the dipole]
    atmlst: Any

    def _is_changed(self) -> bool:
        """By a script, whose version we then leave to PySCF."""
        return is_patched(self, *_PARTS)

    def kernel(
        self, mo_energy: Any = None, mo_coeff: Any = None, mo_occ: Any = None, atmlst: Any = None
    ) -> np.ndarray:
        mf = self.base
        if mf.mo_energy is None:
            mf.run()
        self.atmlst = self.atmlst if atmlst is None else atmlst
        atoms = list(range(self.mol.natm) if self.atmlst is None else self.atmlst)
        if self._is_changed():
            return super().kernel(mo_energy, mo_coeff, mo_occ, atmlst=atmlst)
        if cause := _lacks_analytic_hessian(mf):
            whole, self.dipole_derivatives = mf.lsfock_lead(lambda: _by_differences(mf, cause))
            classes = type(self).__mro__
            if any(x.__name__ == "WithSolventHess" for x in classes[: classes.index(FastHessian)]):
                dms = np.reshape(mf.make_rdm1(), (-1, self.mol.nao, self.mol.nao))
                whole = whole - mf.with_solvent.hess(dms.sum(0))  # which the caller adds
        else:
            with lib.temporary_env(self, atmlst=range(self.mol.natm)):
                whole = super().kernel(mo_energy, mo_coeff, mo_occ)
        self.de = whole[np.ix_(atoms, atoms)]
        return self.de

    hess = kernel

    def hess_elec(
        self,
        mo_energy: Any = None,
        mo_coeff: Any = None,
        mo_occ: Any = None,
        *args: Any,
        atmlst: Any = None,
        **kwargs: Any,
    ) -> np.ndarray:
        given = {"mo_energy": mo_energy, "mo_coeff": mo_coeff, "mo_occ": mo_occ}
        orbitals = {name: getattr(self.base, name) if x is None else x for name, x in given.items()}
        self.base.lsfock_follow_molecule()
        mf, moves = self.base.copy().set(**orbitals), bool(getattr(self, "grid_response", False))
        whole = 2 / np.ndim(mf.mo_occ)
        if (
            any(x is not None for x in (*args, *map(kwargs.get, ("mo1", "mo_e1", "h1ao"))))
            or self._is_changed()
            or _lacks_analytic_hessian(mf)
            or np.iscomplexobj(mf.mo_coeff)
            or not np.isin(mf.mo_occ, (0, whole)).all()
            or (isinstance(mf, hf.KohnShamDFT) and not has_our_quadrature(mf, [mf.grids], moves))
        ):
            return super().hess_elec(*orbitals.values(), *args, atmlst=atmlst, **kwargs)
        found, self.dipole_derivatives = mf.lsfock_lead(
            lambda: hessian.analytic_hessian(_electronic(mf), translation.solution_of(mf), moves)
        )
        return found if atmlst is None else found[np.ix_(atmlst, atmlst)]


def our_hessian(mf: Any, plain: Any) -> Any:
    """`plain` is PySCF's own `Hessian` method."""
    found = HessianBase(mf) if isinstance(mf, rohf.ROHF) else plain()
    return (
        found
        if isinstance(found, FastHessian)
        else lib.set_class(found, (FastHessian, type(found)))
    )
