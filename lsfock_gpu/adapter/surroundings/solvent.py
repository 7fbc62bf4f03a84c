"""The solvent of a PySCF object, as a term."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import gto

from lsfock_gpu.adapter.patches import is_patched
from lsfock_gpu.fock.accuracy import SHORTCUTS_FROM, Accuracy
from lsfock_gpu.fock.integrals import Integrals
from lsfock_gpu.gradients.electronic import FirstOrder
from lsfock_gpu.hessians.skeleton import SecondOrder, Skeleton
from lsfock_gpu.methods.environment import optical_constant
from lsfock_gpu.runtime.compatibility import SOLVENT_NAMES, require_names
from lsfock_gpu.solvation.surface import real_atoms
from lsfock_gpu.terms.solvent import COARSE, Continuum, Solvent
from lsfock_gpu.terms.term import Model, Potential, Response, Stage, Term, Trial


def _as_continuum(own: Any) -> Continuum | None:
    """If it is one of the models that we have, as PySCF makes it."""
    from pyscf.data.nist import BOHR
    from pyscf.solvent import pcm, smd

    if type(own) not in (pcm.PCM, smd.SMD):
        return None
    require_names(own, SOLVENT_NAMES)
    if (
        own._intermediates  # a script may have edited those
        or is_patched(own, "kernel", "build", "_get_vind", "_get_v", "_get_vmat")
        or len(real_atoms(own.mol)) < own.mol.natm
        or own.surface_discretization_method.upper() != "SWIG"
        or own.mol.nao < SHORTCUTS_FROM
        or own.mol.nucmod
    ):
        return None
    if type(own) is smd.SMD:
        described = own.solvent_descriptors or smd.solvent_db[own.solvent]
        radii, count, eps = smd.smd_radii(described[2]), own.sasa_ng, own.eps or described[5]
    else:
        radii = own.vdw_scale * pcm.modified_Bondi + own.r_probe / BOHR
        count, eps = pcm.gen_grid.LEBEDEV_ORDER[own.lebedev_order], own.eps
    kind = own.method.upper().replace("-", "")
    if kind not in ("CPCM", "IEFPCM", "SMD") or count <= COARSE:
        return None
    radii = radii if own.radii_table is None else np.asarray(own.radii_table, float)
    return Continuum(radii, count, kind == "CPCM", eps, eps)


class _Cavity(Model):
    term: "PyscfSolvent"

    def at(self, dms: np.ndarray, stage: Stage) -> Potential:
        return Potential(self.term.other_energies)


@dataclass(frozen=True, eq=False)
class PyscfSolvent(Term):
    continuum: Any
    integrals: Integrals
    adds_own_hessian: bool = True  # PySCF's Hessian objects add that part themselves
    name, is_solvent = "this solvent model", True

    @cached_property
    def other_energies(self) -> dict[str, float]:
        is_smd = getattr(self.continuum, "method", "").upper() == "SMD"
        return {"cavity": float(np.ravel(self.continuum.get_cds())[0])} if is_smd else {}

    @cached_property
    def _optical(self) -> Any:
        """The continuum at its optical dielectric constant."""
        own = self.continuum
        is_known = own.eps_optical is not None or own.solvent
        eps = (
            own.get_eps_optical()
            if is_known
            else optical_constant(own.eps, self.integrals.reporter)
        )
        return own.copy().set(eps=eps).reset()

    def potential(self, dms: np.ndarray) -> Potential:
        self.continuum.e, self.continuum.v = energy, matrix = self.continuum.kernel(dms.sum(0))
        return Potential({"solvent": float(energy)} | self.other_energies, matrix)

    @cached_property
    def _ours(self) -> Solvent | None:
        mol, integrals = self.continuum.mol, self.integrals
        known = _as_continuum(self.continuum)
        return Solvent(mol, known, integrals.team.pool, integrals.plan.smallest) if known else None

    def models(self, accuracy: Accuracy) -> list[Model]:
        return [*self._ours.models(accuracy), _Cavity(self)] if self._ours else [Model(self)]

    def reaction(self, charges: gto.Mole) -> np.ndarray | None:
        return self._ours.reaction(charges) if self._ours else None

    def leave_solution(self, dms: np.ndarray) -> None:
        """Scripts read the surface and its charges after an SCF, which our models did not set."""
        if self._ours:
            self.potential(dms)

    def response(self, dms: np.ndarray, trial: Trial) -> Response | None:
        if trial.triplet:
            return None
        continuum = self._optical if trial.vertical else self.continuum
        return lambda changes, _: continuum._B_dot_x(changes.sum(0))

    def gradient(self, at: FirstOrder) -> np.ndarray:
        return self.continuum.grad(at.dms.sum(0))

    @property
    def has_hessian(self) -> bool:
        return hasattr(self.continuum, "surface")

    def hessian(self, at: SecondOrder) -> Skeleton:
        from pyscf.solvent.hessian.pcm import analytical_grad_vmat

        if not self.has_hessian:
            raise self.refusal("Hessian")
        dm = at.dms.sum(0)
        own = self.continuum.hess(dm).transpose(0, 2, 1, 3) if self.adds_own_hessian else 0.0
        whole = np.asarray(analytical_grad_vmat(self.continuum, dm))

        def add_matrices(atoms: range, halves: np.ndarray) -> float:
            halves += whole[atoms][:, :, None] / 2
            return 0.0

        return Skeleton(own, add_matrices)
