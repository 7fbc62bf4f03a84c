"""PySCF's gradient objects, with the electronic part from our engine and our quadrature."""

from typing import TYPE_CHECKING, Any

import numpy as np
from pyscf import gto, lib
from pyscf.scf import hf

from lsfock_gpu.gradients.electronic import from_rows, integral_gradients, sum_by_atom
from lsfock_gpu.gradients.repulsion import Operator

if TYPE_CHECKING:
    from pyscf.grad.rhf import Gradients
else:
    Gradients = object  # PySCF mixes the real base class in

_STOCK = {f"pyscf.grad.{name}" for name in ("rhf", "uhf", "rohf", "rks", "uks", "roks")}


def _is_stock(gradients: Any, *names: str) -> bool:
    """Whether these methods are PySCF's plain ones, which ours may stand in for."""
    classes = [cls for cls in type(gradients).__mro__ if cls is not FastGradients]
    owners = (next((cls for cls in classes if name in vars(cls)), object) for name in names)
    return not vars(gradients).keys() & set(names) and all(x.__module__ in _STOCK for x in owners)


def _operators(mf: Any, mol: gto.Mole) -> list[Operator]:
    own = float(mol.omega or 0)
    if not isinstance(mf, hf.KohnShamDFT):
        return [Operator(own, 1, 1)]
    omega, long_range, short_range = mf._numint.rsh_and_hybrid_coeff(mf.xc, spin=mol.spin)
    return [Operator(own, 1, short_range)] + [Operator(omega, 0, long_range - short_range)] * bool(
        omega
    )


def _core_gradient(
    gradients: Any, dm: np.ndarray, of_functions: np.ndarray, of_nuclei: np.ndarray
) -> np.ndarray:
    """Given our two parts of the nuclear attraction."""
    mol = gradients.mol
    if (
        vars(gradients.base).get("with_x2c")
        or mol.omega
        or not _is_stock(gradients, "hcore_generator")
    ):
        derivative = gradients.hcore_generator(mol)
        return np.array([np.einsum("xij,ij->x", derivative(atom), dm) for atom in range(mol.natm)])
    if _is_stock(gradients, "get_hcore") and not mol.has_ecp():
        total = of_nuclei + of_functions - from_rows(mol, mol.intor("int1e_ipkin"), dm)
    else:  # point charges, for one
        total = of_nuclei + from_rows(mol, gradients.get_hcore(mol), dm)
    for atom in set(mol._ecpbas[:, gto.ATOM_OF]) if mol.has_ecp() else ():
        with mol.with_rinv_at_nucleus(atom):
            total[atom] += 2 * np.einsum("xij,ij->x", mol.intor("ECPscalar_iprinv", comp=3), dm)
    return total


def _on_our_grids(mf: Any, mol: gto.Mole, grids: Any, nlcgrids: Any, dms: np.ndarray) -> np.ndarray:
    """[function, axis], VV10 included."""
    from lsfock_gpu.gradients.quadrature import functional_gradient, vv10_gradient

    numint, gradient = mf._numint, np.zeros((dms.shape[-1], 3))
    for each in (grids, nlcgrids)[: 1 + bool(mf.do_nlc())]:
        if each.coords is None:
            each.build()
    if numint.covers(mf.xc):
        gradient += functional_gradient(
            numint.integrator, mol, grids, numint.functional(mf.xc), dms
        )
    if mf.do_nlc():
        terms = numint.nlc_coeff(mf.xc if numint.is_nlc(mf.xc) else mf.nlc)
        gradient += vv10_gradient(numint.integrator, mol, nlcgrids, terms, dms.sum(0))
    return gradient


def _xc_gradient(gradients: Any, dms: np.ndarray, tagged: Any) -> tuple[np.ndarray, Any]:
    """Also PySCF's matrices, where its quadrature has to do the work."""
    from lsfock_gpu.adapter.numint import FastNumInt

    mf, mol = gradients.base, gradients.mol
    if type(mf._numint) is FastNumInt and mf._numint.covers("lda") and not gradients.grid_response:
        grids, nlcgrids = gradients.grids or mf.grids, gradients.nlcgrids or mf.nlcgrids
        return sum_by_atom(mol, _on_our_grids(mf, mol, grids, nlcgrids, dms)), None
    alone, shape = gradients.copy(), (*np.shape(tagged)[:-2], 3, *dms.shape[1:])
    alone.get_j = alone.get_k = lambda *_, **__: np.zeros(shape)
    alone.get_jk = lambda *_, **__: np.zeros((2, *shape))
    matrices = alone.get_veff(mol, tagged)
    of_spins = zip(np.reshape(matrices, (-1, *shape[-3:])), dms, strict=True)
    return np.sum([from_rows(mol, *spin) for spin in of_spins], axis=0), matrices


class FastGradients(Gradients):
    """The mixin. `get_jk` and `get_veff` stay: TDDFT and MP2 gradients need their matrices."""

    __name_mixin__ = "Stored"

    def grad_elec(
        self,
        mo_energy: Any = None,
        mo_coeff: Any = None,
        mo_occ: Any = None,
        atmlst: Any = None,
    ) -> np.ndarray:
        mf, mol = self.base, self.mol
        given = {"mo_energy": mo_energy, "mo_coeff": mo_coeff, "mo_occ": mo_occ}
        orbitals = {name: getattr(mf, name) if x is None else x for name, x in given.items()}
        if (
            not hasattr(mf, "lsfock_lead")
            or not _is_stock(self, "grad_elec", "get_veff", "get_jk", "get_j", "get_k")
            or np.iscomplexobj(orbitals["mo_coeff"])
            or getattr(mol, "_pseudo", None)
        ):
            return super().grad_elec(*orbitals.values(), atmlst)
        mf.lsfock_follow_molecule()
        return mf.lsfock_lead(lambda: _electronic_gradient(self, orbitals, atmlst))


def _electronic_gradient(gradients: Any, orbitals: dict[str, Any], atmlst: Any) -> np.ndarray:
    mf, mol = gradients.base, gradients.mol
    given = mf.make_rdm1(orbitals["mo_coeff"], orbitals["mo_occ"])
    dms = np.array(given).reshape(-1, mol.nao, mol.nao)
    dm, matrices = dms.sum(0), None
    total, *attraction = integral_gradients(mf.lsfock_team, mol, dms, _operators(mf, mol))
    total += _core_gradient(gradients, dm, *attraction)
    energy_weighted = gradients.make_rdm1e(*orbitals.values())
    total -= from_rows(
        mol, gradients.get_ovlp(mol), np.reshape(energy_weighted, (-1, *dm.shape)).sum(0)
    )
    if isinstance(mf, hf.KohnShamDFT):
        xc, matrices = _xc_gradient(gradients, dms, np.asarray(given))
        total += xc
    atoms = list(range(mol.natm) if atmlst is None else atmlst)
    log = lib.logger.new_logger(gradients)
    known = orbitals | {
        "mol": mol,
        "mf": mf,
        "dm0": given,
        "dme0": energy_weighted,
        "vhf": matrices,
        "log": log,
    }
    extra = [gradients.extra_force(atom, known) + np.zeros(3) for atom in atoms]
    return total[atoms] + np.reshape(extra, (-1, 3))


def with_our_forces(gradients: Any) -> Any:
    if isinstance(gradients, FastGradients):
        return gradients
    return lib.set_class(gradients, (FastGradients, type(gradients)))
