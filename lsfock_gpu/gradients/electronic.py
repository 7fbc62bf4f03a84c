"""PySCF's gradient objects, with the electronic part from our engine and our quadrature."""

from typing import Any

import numpy as np
from pyscf import gto, lib
from pyscf.scf import hf

from lsfock_gpu.gradients.attraction import attraction_gradient
from lsfock_gpu.gradients.repulsion import Operator, repulsion_gradient
from lsfock_gpu.integrals.pairs import pair_slopes
from lsfock_gpu.integrals.source import Source
from lsfock_gpu.runtime.workers import Worker

_CUTOFF = 5e-11  # of a block's share of the energy; forces are then good to about 1e-7
_STOCK = {f"pyscf.grad.{name}" for name in ("rhf", "uhf", "rohf", "rks", "uks", "roks")}


def _is_stock(gradients: Any, *names: str) -> bool:
    """Whether these methods are PySCF's plain ones, which ours may stand in for."""
    classes = [cls for cls in type(gradients).__mro__ if cls is not FastGradients]
    owners = (next((cls for cls in classes if name in vars(cls)), object) for name in names)
    return not vars(gradients).keys() & set(names) and all(x.__module__ in _STOCK for x in owners)


def _by_atom(mol: gto.Mole, of_functions: np.ndarray) -> np.ndarray:
    return np.array([of_functions[start:end].sum(0) for *_, start, end in mol.aoslice_by_atom()])


def _rows(mol: gto.Mole, derivative: np.ndarray, dm: np.ndarray) -> np.ndarray:
    """The gradient from matrices [axis, N, N] whose rows have been differentiated."""
    return 2 * _by_atom(mol, np.einsum("xij,ij->ix", derivative, dm))


def _operators(mf: Any, mol: gto.Mole) -> list[Operator]:
    own = float(mol.omega or 0)
    if not isinstance(mf, hf.KohnShamDFT):
        return [Operator(own, 1, 1)]
    omega, long_range, short_range = mf._numint.rsh_and_hybrid_coeff(mf.xc, spin=mol.spin)
    return [Operator(own, 1, short_range)] + [Operator(omega, 0, long_range - short_range)] * bool(
        omega
    )


def _from_integrals(
    worker: Worker, source: Source, dms: np.ndarray, operators: list[Operator], cutoff: float
) -> list[np.ndarray]:
    slopes = pair_slopes(source.sites, source.pairs, worker.pool)
    repulsion = repulsion_gradient(worker, source, slopes, dms, operators, cutoff)
    return [repulsion, *attraction_gradient(worker, source, slopes, dms.sum(0), cutoff / 100)]


def _core_gradient(
    gradients: Any, dm: np.ndarray, of_functions: np.ndarray, of_nuclei: np.ndarray
) -> np.ndarray:
    """Given our two parts of the nuclear attraction."""
    mol = gradients.mol
    if (
        getattr(gradients.base, "with_x2c", None)
        or mol.omega
        or not _is_stock(gradients, "hcore_generator")
    ):
        derivative = gradients.hcore_generator(mol)
        return np.array([np.einsum("xij,ij->x", derivative(atom), dm) for atom in range(mol.natm)])
    if _is_stock(gradients, "get_hcore") and not mol.has_ecp():
        total = of_nuclei + of_functions - _rows(mol, mol.intor("int1e_ipkin"), dm)
    else:  # point charges, for one
        total = of_nuclei + _rows(mol, gradients.get_hcore(mol), dm)
    for atom in set(mol._ecpbas[:, gto.ATOM_OF]) if mol.has_ecp() else ():
        with mol.with_rinv_at_nucleus(atom):
            total[atom] += 2 * np.einsum("xij,ij->x", mol.intor("ECPscalar_iprinv", comp=3), dm)
    return total


def _xc_gradient(gradients: Any, dms: np.ndarray, tagged: Any) -> tuple[np.ndarray, Any]:
    """Also PySCF's matrices, where its quadrature has to do the work."""
    from lsfock_gpu.gradients.grid import xc_gradient
    from lsfock_gpu.xc.numint import FastNumInt

    mf, mol = gradients.base, gradients.mol
    if type(mf._numint) is FastNumInt and mf._numint.covers("lda") and not gradients.grid_response:
        grids, nlcgrids = gradients.grids or mf.grids, gradients.nlcgrids or mf.nlcgrids
        return _by_atom(mol, xc_gradient(mf, mol, grids, nlcgrids, dms)), None
    alone, shape = gradients.copy(), (*np.shape(tagged)[:-2], 3, *dms.shape[1:])
    alone.get_j = alone.get_k = lambda *_, **__: np.zeros(shape)
    alone.get_jk = lambda *_, **__: np.zeros((2, *shape))
    matrices = alone.get_veff(mol, tagged)
    of_spins = zip(np.reshape(matrices, (-1, *shape[-3:])), dms, strict=True)
    return np.sum([_rows(mol, *spin) for spin in of_spins], axis=0), matrices


class FastGradients:
    """The mixin. `get_jk` and `get_veff` stay: TDDFT and MP2 gradients need their matrices."""

    __name_mixin__ = "Stored"

    def grad_elec(
        self: Any,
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
            return super().grad_elec(*orbitals.values(), atmlst)  # type: ignore[misc]
        mf.lsfock_follow_molecule()
        return mf.lsfock_lead(lambda: _electronic_gradient(self, orbitals, atmlst))


def _electronic_gradient(gradients: Any, orbitals: dict[str, Any], atmlst: Any) -> np.ndarray:
    mf, mol = gradients.base, gradients.mol
    given = mf.make_rdm1(orbitals["mo_coeff"], orbitals["mo_occ"])
    dms = np.array(given).reshape(-1, mol.nao, mol.nao)
    dm, matrices = dms.sum(0), None
    # Orbitals that lean on nearly dependent functions have large elements in D.
    cutoff = _CUTOFF / max(np.abs(dm).max() / 4, 1) ** 2
    source = Source.arrange(mol, cutoff, cutoff)
    total, *attraction = mf.lsfock_workers.add_up(
        _from_integrals, source, dms, _operators(mf, mol), _CUTOFF
    )
    total += _core_gradient(gradients, dm, *attraction)
    energy_weighted = gradients.make_rdm1e(*orbitals.values())
    total -= _rows(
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
