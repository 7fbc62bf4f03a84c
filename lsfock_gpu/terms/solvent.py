"""A continuum solvent, by one of PySCF's models or our faster form of it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lsfock_gpu.gradients.electronic import FirstOrder
from lsfock_gpu.hessians.skeleton import SecondOrder, Skeleton
from lsfock_gpu.terms.term import Potential, Response, Term, Trial


@dataclass(frozen=True, eq=False)
class Solvent(Term):
    continuum: Any
    electrons_alone: Callable[[], Any]  # the continuum at its optical dielectric constant
    adds_own_hessian: bool = True  # PySCF's Hessian objects add that part themselves
    name = "this solvent model"

    @cached_property
    def _other_energies(self) -> dict[str, float]:
        is_smd = getattr(self.continuum, "method", "").upper() == "SMD"
        return {"cavity": float(np.ravel(self.continuum.get_cds())[0])} if is_smd else {}

    @cached_property
    def _optical(self) -> Any:
        return self.electrons_alone()

    def potential(self, dms: np.ndarray) -> Potential:
        self.continuum.e, self.continuum.v = energy, matrix = self.continuum.kernel(dms.sum(0))
        return Potential({"solvent": float(energy)} | self._other_energies, matrix)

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
        getattr(self.continuum, "solved_for", lambda _: None)(dm)
        own = self.continuum.hess(dm).transpose(0, 2, 1, 3) if self.adds_own_hessian else 0.0
        whole = np.asarray(analytical_grad_vmat(self.continuum, dm))

        def add_matrices(atoms: range, halves: np.ndarray) -> float:
            halves += whole[atoms][:, :, None] / 2
            return 0.0

        return Skeleton(own, add_matrices)
