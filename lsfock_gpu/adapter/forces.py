"""PySCF's gradient objects, with the electronic part from our engine and our quadrature."""

from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np
from pyscf import lib
from pyscf.scf import hf

from lsfock_gpu.adapter.patches import is_patched
from lsfock_gpu.adapter.surroundings import qmmm
from lsfock_gpu.adapter.translation import exact_exchange, quadrature
from lsfock_gpu.gradients.electronic import FirstOrder, from_rows
from lsfock_gpu.terms.core import OtherCore, core_gradient
from lsfock_gpu.terms.embedding import Embedding

if TYPE_CHECKING:
    from pyscf.grad.rhf import Gradients
else:
    Gradients = object  # PySCF mixes the real base class in

_STOCK = {f"pyscf.grad.{name}" for name in ("rhf", "uhf", "rohf", "rks", "uks", "roks")}


def _is_stock(gradients: Any, *names: str, skipping: str = __name__) -> bool:
    """Whether these methods are PySCF's plain ones, which ours may stand in for."""
    classes = [cls for cls in type(gradients).__mro__ if cls.__module__ not in (__name__, skipping)]
    owners = (next((cls for cls in classes if name in vars(cls)), object) for name in names)
    return not is_patched(gradients, *names) and all(x.__module__ in _STOCK for x in owners)


def _embedding(gradients: Any, name: str) -> Embedding | None:
    """If that method is the one that PySCF's point charges bring."""
    mf, plain = gradients.base, getattr(super(FastGradients, gradients), name)
    charges = (
        hasattr(mf, "lsfock_team")
        and not is_patched(gradients, name)
        and qmmm.charges_of(mf, plain)
    )
    return Embedding(gradients.mol, charges, mf.lsfock_team.pool) if charges else None


def _core_gradient(gradients: Any, at: FirstOrder) -> np.ndarray:
    mol = gradients.mol
    is_other = vars(gradients.base).get("with_x2c") or mol.omega
    if is_other or not _is_stock(gradients, "hcore_generator"):
        return OtherCore("", np.zeros(0), lambda: gradients.hcore_generator(mol)).gradient(at)
    if (embedding := _embedding(gradients, "get_hcore")) and _is_stock(
        gradients, "get_hcore", skipping=qmmm.MODULE
    ):
        return core_gradient(mol, at) + at.among_charges(embedding.points, embedding.values)[0]
    return core_gradient(
        mol, at, None if _is_stock(gradients, "get_hcore") else gradients.get_hcore(mol)
    )


def has_our_quadrature(mf: Any, grids: list, moves: bool) -> bool:
    """Builds the grids. If they are to move, we must know how their weights are made."""
    from lsfock_gpu.adapter.grids import is_ours
    from lsfock_gpu.adapter.numint import FastNumInt
    from lsfock_gpu.xc.becke import can_move

    if type(mf._numint) is not FastNumInt or not mf._numint.covers("lda"):
        return False
    for each in grids:
        if each.coords is None:
            each.build()
    return not moves or all(is_ours(each) and can_move(each, mf.mol) for each in grids)


def _xc_gradient(gradients: Any, at: FirstOrder, tagged: Any) -> tuple[np.ndarray, Any]:
    """Also what PySCF's `extra_force` takes the grid's movement from."""
    mf, mol, dms, moves = gradients.base, gradients.mol, at.dms, at.moves
    grids = [gradients.grids or mf.grids, gradients.nlcgrids or mf.nlcgrids][
        : 1 + bool(mf.do_nlc())
    ]
    if has_our_quadrature(mf, grids, moves):
        included = SimpleNamespace(exc1_grid=np.zeros((mol.natm, 3)))
        terms = quadrature().terms_on(mf, mol, grids)
        return sum((x.gradient(at) for x in terms), np.zeros((mol.natm, 3))), included
    alone, shape = gradients.copy(), (*np.shape(tagged)[:-2], 3, *dms.shape[1:])
    alone.get_j = alone.get_k = lambda *_, **__: np.zeros(shape)
    alone.get_jk = lambda *_, **__: np.zeros((2, *shape))
    matrices = alone.get_veff(mol, tagged)
    of_spins = zip(np.reshape(matrices, (-1, *shape[-3:])), dms, strict=True)
    return np.sum([from_rows(mol, *spin) for spin in of_spins], axis=0), matrices


class FastGradients(Gradients):
    """The mixin. `get_jk` and `get_veff` stay: TDDFT and MP2 gradients need their matrices."""

    __name_mixin__ = "Stored"

    def grad_hcore_mm(self, dm: Any, mol: Any = None) -> np.ndarray:
        is_plain = mol in (None, self.mol) and np.ndim(dm) == 2 and np.isrealobj(dm)
        if is_plain and (embedding := _embedding(self, "grad_hcore_mm")):
            return embedding.charge_gradient((dm + dm.T) / 2, with_nuclei=False)
        return super().grad_hcore_mm(dm, mol)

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
    at = FirstOrder(
        mf.lsfock_team, mol, dms, moves=bool(getattr(gradients, "grid_response", False))
    )
    total = at.repulsion(exact_exchange(mf).operators(own=float(mol.omega or 0)))
    total += _core_gradient(gradients, at)
    energy_weighted = gradients.make_rdm1e(*orbitals.values())
    total -= from_rows(
        mol, gradients.get_ovlp(mol), np.reshape(energy_weighted, (-1, *dm.shape)).sum(0)
    )
    if isinstance(mf, hf.KohnShamDFT):
        xc, matrices = _xc_gradient(gradients, at, np.asarray(given))
        total += xc
    atoms = list(range(mol.natm) if atmlst is None else atmlst)
    known = _Locals(orbitals, mf_grad=gradients, mol=mol, mf=mf, dm0=given, dme0=energy_weighted)
    known.update(de=total[atoms], atmlst=atoms, aoslices=mol.aoslice_by_atom())
    known["log"] = lib.logger.new_logger(gradients)
    known["moved"] = isinstance(matrices, SimpleNamespace)
    if _is_stock(gradients, "extra_force"):
        known["vhf"] = matrices
    for k, atom in enumerate(atoms):
        known.update(k=k, ia=atom, p0=known["aoslices"][atom, 2], p1=known["aoslices"][atom, 3])
        known["de"][k] += gradients.extra_force(atom, known)
    return known["de"]


class _Locals(dict):
    """Those of PySCF's `grad_elec`, for `extra_force`. The dear ones are made if they are read."""

    def __missing__(self, name: str) -> Any:
        gradients, mol = self["mf_grad"], self["mol"]
        if name == "h1ao":
            return self["hcore_deriv"](self["ia"])
        self[name] = {
            "s1": lambda: gradients.get_ovlp(mol),
            "hcore_deriv": lambda: gradients.hcore_generator(mol),
            "vhf": lambda: self._potential(gradients.get_veff(mol, self["dm0"])),
        }[name]()
        return self[name]

    def _potential(self, matrices: Any) -> Any:
        if hasattr(matrices, "exc1_grid") and matrices.exc1_grid is not None and self["moved"]:
            matrices.exc1_grid = np.zeros_like(matrices.exc1_grid)  # or it would count twice
        return matrices


def with_our_forces(gradients: Any) -> Any:
    if isinstance(gradients, FastGradients):
        return gradients
    return lib.set_class(gradients, (FastGradients, type(gradients)))
