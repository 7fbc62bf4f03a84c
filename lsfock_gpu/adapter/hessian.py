"""PySCF's Hessian objects: analytic where we have every term, and else by differences of forces."""

import copy
from typing import TYPE_CHECKING, Any

import numpy as np
import pyscf.hessian  # noqa: F401  # only this gives PySCF's objects their `Hessian`
from pyscf import gto, lib
from pyscf.hessian.rhf import HessianBase
from pyscf.scf import hf, rohf

from lsfock_gpu.adapter.forces import has_our_quadrature, operators_of
from lsfock_gpu.adapter.patches import is_patched
from lsfock_gpu.errors import BreakdownError
from lsfock_gpu.hessians.differences import by_differences
from lsfock_gpu.integrals.source import is_within_engine
from lsfock_gpu.methods.dispersion import with_dispersion_hessian
from lsfock_gpu.scf.guess import carried_density
from lsfock_gpu.solvers.hessian import SecondDerivatives, electronic_hessian
from lsfock_gpu.solvers.singles import orbitals_of
from lsfock_gpu.spelling import option

Base = HessianBase if TYPE_CHECKING else object  # PySCF mixes the real base class in
_STEP = 5e-3  # bohr
_PARTS = "hess_elec", "partial_hess_elec", "make_h1", "solve_mo1", "get_hcore", "hcore_generator"


def _is_plain_core(mf: Any) -> bool:
    owners = (cls for cls in type(mf).__mro__ if "get_hcore" in vars(cls))
    own = (cls for cls in owners if not cls.__module__.startswith("lsfock_gpu."))
    return not is_patched(mf, "get_hcore") and next(own) is hf.SCF and not mf.mol._pseudo


def lacks_analytic_hessian(mf: Any) -> str | None:
    """What it is that we have no second derivatives of."""
    solvent, mol = getattr(mf, "with_solvent", None), mf.mol
    reasons = {
        "a restricted open shell": isinstance(mf, rohf.ROHF),
        "VV10": isinstance(mf, hf.KohnShamDFT) and mf.do_nlc(),
        "X2C": getattr(mf, "with_x2c", None),
        "this core Hamiltonian": not _is_plain_core(mf) or mol.omega,
        "this solvent model": solvent and not hasattr(solvent, "surface"),
        "functions above g": not is_within_engine(mol),
    }
    return next((name for name, holds in reasons.items() if holds), None)


def _by_differences(mf: Any, moves: bool) -> SecondDerivatives:
    """The whole Hessian."""
    moved, reporter, task, done = mf.copy(), mf._reporter(), "Displaced geometries", [0]
    for name in ("grids", "nlcgrids", "with_solvent", "with_x2c"):
        if vars(mf).get(name) is not None:
            setattr(moved, name, copy.copy(getattr(mf, name)))
    moved.set(verbose=0, chkfile=None, callback=None, scf_summary={}, level_shift=0)
    moved.set(
        conv_tol=min(mf.conv_tol, 1e-10), conv_tol_grad=1e-7, max_cycle=max(mf.max_cycle, 100)
    )

    def forces_and_dipole(mol: gto.Mole) -> np.ndarray:
        reporter.progress(task, done[0] / (6 * mol.natm))
        done[0] += 1
        moved.reset(mol).kernel(carried_density(mf, mol))
        if not moved.converged:
            raise BreakdownError(
                "the SCF of a displaced geometry did not converge. "
                f"Try more {option('max_cycles')}, or {option('stability', 'follow')}."
            )
        gradients = moved.nuc_grad_method().set(verbose=0)
        if isinstance(mf, hf.KohnShamDFT):
            gradients.grid_response = moves
        return np.vstack([gradients.kernel(), moved.dip_moment(unit="au", verbose=0)])

    with reporter.only(task):
        slopes = by_differences(mf.mol, forces_and_dipole, _STEP)
        reporter.progress(task, 1)
    hessian = slopes[:, :, :-1].transpose(0, 2, 1, 3)
    return SecondDerivatives((hessian + hessian.transpose(1, 0, 3, 2)) / 2, slopes[:, :, -1])


class FastHessian(Base):  # type: ignore[misc, valid-type]
    """The mixin. PySCF's `kernel` adds the nuclei, the dispersion and the solvent's own terms."""

    __name_mixin__ = "Stored"
    _keys = frozenset({"dipole_derivatives"})
    dipole_derivatives: np.ndarray | None = None  # [atom, axis, axis of the dipole]
    atmlst: Any
    _lsfock_looser = 1.0  # for a Hessian that only steers a search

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
        if reason := lacks_analytic_hessian(mf):
            mf._reporter().note(
                f"There is no analytic Hessian with {reason}, so it comes from differences of "
                f"{6 * self.mol.natm} gradients."
            )
            whole, self.dipole_derivatives = mf.lsfock_lead(lambda: _by_differences(mf, True))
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
            or lacks_analytic_hessian(mf)
            or np.iscomplexobj(mf.mo_coeff)
            or not np.isin(mf.mo_occ, (0, whole)).all()
            or (isinstance(mf, hf.KohnShamDFT) and not has_our_quadrature(mf, [mf.grids], moves))
        ):
            return super().hess_elec(*orbitals.values(), *args, atmlst=atmlst, **kwargs)
        spins, operators = orbitals_of(*orbitals.values()), operators_of(mf, mf.mol)
        found, self.dipole_derivatives = mf.lsfock_lead(
            lambda: electronic_hessian(
                mf, spins, operators, moves, self._lsfock_looser, mf._reporter()
            )
        )
        return found if atmlst is None else found[np.ix_(atmlst, atmlst)]


def our_hessian(mf: Any, plain: Any) -> Any:
    """`plain` is PySCF's own `Hessian` method."""
    hessian = HessianBase(mf) if isinstance(mf, rohf.ROHF) else plain()
    if isinstance(hessian, FastHessian):
        return with_dispersion_hessian(hessian)
    return with_dispersion_hessian(lib.set_class(hessian, (FastHessian, type(hessian))))
